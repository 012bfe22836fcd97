/* The flux densities F of a field, as a sum of uniform cubic B-splines in (x, y, angle). */

#include <math.h>
#include <stdint.h>

#define FIELD_INLINE static inline __attribute__((always_inline))

/* The coefficients are indexed by x, y, angle and component. An axis has three more than it has
   cells, so a periodic one repeats its first three. An axisymmetric table has one angle. */
typedef struct {
    const double *coefficients;
    double start[3], density[3]; /* the latter: cells to a unit of length or angle */
    int cells[3];
    int is_potential, is_axisymmetric, y_is_periodic;
} FieldTable;

typedef struct {
    int count;
    FieldTable tables[8];
} Field;

typedef double FieldLanes __attribute__((vector_size(32), aligned(8), may_alias));

/* The four splines of an axis that reach a point. */
typedef struct FieldBasis {
    FieldLanes value, slope;
    int64_t first;
} FieldBasis;

/* Three components at four successive nodes of a table's last axis. */
typedef union FieldRow {
    FieldLanes lanes[3];
    double at[4][3];
} FieldRow;

/* The outermost cells continue for one more, so that a step across the box's edge stays smooth. */
FIELD_INLINE FieldBasis field_basis(const FieldTable *table, int axis, int is_periodic,
                                    const double point[3]) {
    const int cells = table->cells[axis];
    double u = (point[axis] - table->start[axis]) * table->density[axis];
    if (is_periodic && (u < 0 || u >= cells)) u -= cells * floor(u / cells);
    u = u > -1 ? u : -1; /* which also catches a NaN */
    u = u < cells + 1 ? u : cells + 1;
    const int cell = (int)u < 0 ? 0 : (int)u < cells ? (int)u : cells - 1;
    const double t = u - cell;
    const FieldLanes cubic = {-1. / 6, 0.5, -0.5, 1. / 6}, square = {0.5, -1, 0.5, 0};
    const FieldLanes linear = {-0.5, 0, 0.5, 0}, constant = {1. / 6, 2. / 3, 1. / 6, 0};
    return (FieldBasis){((cubic * t + square) * t + linear) * t + constant,
                        ((3 * cubic * t + 2 * square) * t + linear) * table->density[axis], cell};
}

/* Sum four rows, `stride` apart, with these weights. */
FIELD_INLINE FieldRow field_rows(const double *rows, int64_t stride, FieldLanes weights) {
    FieldRow sum;
    for (int k = 0; k < 3; k++) {
        sum.lanes[k] = weights[0] * *(const FieldLanes *)(rows + 4 * k);
        for (int i = 1; i < 4; i++)
            sum.lanes[k] += weights[i] * *(const FieldLanes *)(rows + i * stride + 4 * k);
    }
    return sum;
}

FIELD_INLINE double field_dot(const FieldRow *row, int component, FieldLanes weights) {
    return (row->at[0][component] * weights[0] + row->at[1][component] * weights[1]) +
           (row->at[2][component] * weights[2] + row->at[3][component] * weights[3]);
}

FIELD_INLINE void field_add_axisymmetric(const FieldTable *table, const FieldBasis *x,
                                         const FieldBasis *y, double F[3]) {
    const int64_t stride = 3 * (table->cells[1] + 3);
    const double *rows = table->coefficients + x->first * stride + 3 * y->first;
    const FieldRow A = field_rows(rows, stride, x->value);
    if (!table->is_potential) {
        for (int c = 0; c < 3; c++) F[c] += field_dot(&A, c, y->value);
        return;
    }
    const FieldRow A_x = field_rows(rows, stride, x->slope);
    F[0] += field_dot(&A, 2, y->slope);
    F[1] -= field_dot(&A_x, 2, y->value);
    F[2] += field_dot(&A_x, 1, y->value) - field_dot(&A, 0, y->slope);
}

FIELD_INLINE void field_add_periodic(const FieldTable *table, const FieldBasis *x,
                                     const FieldBasis *y, const FieldBasis *angle, double F[3]) {
    const int64_t y_stride = 3 * (table->cells[2] + 3), x_stride = y_stride * (table->cells[1] + 3);
    const double *rows = table->coefficients + x->first * x_stride + y->first * y_stride;
    rows += 3 * angle->first;
    FieldRow A = {0}, A_x = {0}, A_y = {0}; /* the table, and its derivatives by x and y */
    for (int i = 0; i < 4; i++) {
        const FieldRow value = field_rows(rows + i * x_stride, y_stride, y->value);
        const FieldRow slope = field_rows(rows + i * x_stride, y_stride, y->slope);
        for (int k = 0; k < 3; k++) {
            A.lanes[k] += x->value[i] * value.lanes[k];
            A_x.lanes[k] += x->slope[i] * value.lanes[k];
            A_y.lanes[k] += x->value[i] * slope.lanes[k];
        }
    }
    if (!table->is_potential) {
        for (int c = 0; c < 3; c++) F[c] += field_dot(&A, c, angle->value);
        return;
    }
    F[0] += field_dot(&A_y, 2, angle->value) - field_dot(&A, 1, angle->slope);
    F[1] += field_dot(&A, 0, angle->slope) - field_dot(&A_x, 2, angle->value);
    F[2] += field_dot(&A_x, 1, angle->value) - field_dot(&A_y, 0, angle->value);
}

static inline void field_at(const Field *field, const double point[3], double F[3]) {
    double sum[3] = {0, 0, 0};
    for (int i = 0; i < field->count; i++) {
        const FieldTable *table = field->tables + i;
        const FieldBasis x = field_basis(table, 0, 0, point);
        const FieldBasis y = field_basis(table, 1, table->y_is_periodic, point);
        if (table->is_axisymmetric) {
            field_add_axisymmetric(table, &x, &y, sum);
        } else {
            const FieldBasis angle = field_basis(table, 2, 1, point);
            field_add_periodic(table, &x, &y, &angle, sum);
        }
    }
    for (int c = 0; c < 3; c++) F[c] = sum[c];
}

void field_at_points(const Field *field, int64_t count, const double *points, double *F) {
    for (int64_t i = 0; i < count; i++) field_at(field, points + 3 * i, F + 3 * i);
}

/* Integrals over the cells of a grid, added straight to bands along its lines. A column is the row
   of cells along the lines, and `slots` has the entry for each pair of a column's lines. */

#include <stdint.h>
#include <string.h>

/* Of a cell along a line: how many of its nodes have test and trial functions, how far one cell's
   first node is from the next's, and the width of the bands. A load has one trial function. */
typedef struct {
    int tests, trials, degree, width, cells, n;
} Layers;

typedef void Kernel(double *, const double *, const double *, const double *, const int *,
                    const uint8_t *, void *);

/* One term's integral along a line, from its factor at the points (point in a cell, cell). */
static void integrate_along(const Layers *l, int points, const double *weights,
                            const double *restrict factor, double *restrict sum, double *bands) {
    const int64_t cells = l->cells, n = l->n;
    memset(bands, 0, (2 * l->width + 1) * n * sizeof(double));
    for (int i = 0; i < l->tests; i++)
        for (int j = 0; j < l->trials; j++, weights += points) {
            for (int64_t c = 0; c < cells; c++) sum[c] = weights[0] * factor[c];
            for (int q = 1; q < points; q++)
                for (int64_t c = 0; c < cells; c++) sum[c] += weights[q] * factor[q * cells + c];
            double *restrict band = bands + (l->trials > 1 ? l->width + j - i : 0) * n;
            const int64_t last = (cells - 1) * l->degree + i;
            if (l->degree == 1)
                for (int64_t c = 0; c < cells - 1; c++) band[c + i] += sum[c];
            else
                for (int64_t c = 0; c < cells - 1; c++) band[c * l->degree + i] += sum[c];
            band[last == n ? 0 : last] += sum[cells - 1];
        }
}

/* Sum factorisation: integrate each term along the lines through a column's Gauss points, and then
   weigh those lines for each pair of the column's own. `factors` has the axes (term, column, line,
   point, cell), `along` (term, test, trial, point), and `across` (pair, term, line). */
void integrate(const Layers *l, int terms, int columns, int lines, int points, int pairs,
               const double *factors, const double *along, const double *across,
               const int32_t *slots, double *work, double *bands) {
    const int64_t size = (2 * l->width + 1) * (int64_t)l->n, count = terms * lines;
    for (int64_t column = 0; column < columns; column++) {
        for (int64_t i = 0; i < count; i++) {
            const int64_t term = i / lines, line = (term * columns + column) * lines + i % lines;
            integrate_along(l, points, along + term * l->tests * l->trials * points,
                            factors + line * points * l->cells, work + count * size,
                            work + i * size);
        }
        for (int pair = 0; pair < pairs; pair++) {
            const int64_t slot = slots[column * pairs + pair];
            if (slot < 0) continue;
            double *restrict y = bands + slot * size;
            const double *restrict w = across + pair * count, *restrict x = work;
            int64_t left = count;
            for (; left >= 4; left -= 4, w += 4, x += 4 * size)
                for (int64_t k = 0; k < size; k++)
                    y[k] += (w[0] * x[k] + w[1] * x[size + k]) +
                            (w[2] * x[2 * size + k] + w[3] * x[3 * size + k]);
            for (; left; left--, w++, x += size)
                for (int64_t k = 0; k < size; k++) y[k] += w[0] * x[k];
        }
    }
}

static void gather(const double *x, const int32_t *vertices, int corners, double *coordinates) {
    for (int i = 0; i < corners; i++)
        memcpy(coordinates + 3 * i, x + 3 * (int64_t)vertices[i], 3 * sizeof(double));
}

/* Add the element matrices of an FFCx kernel for facets. `line_of` and `layer_of` place each of the
   element's unknowns in its column. */
void assemble_facets(Kernel *kernel, int64_t count, const int32_t *cells, const int32_t *facets,
                     const double *coefficients, int stride, const double *constants,
                     const double *x, const int32_t *vertices, int corners, const Layers *l,
                     int lines, const int32_t *line_of, const int32_t *layer_of,
                     const int32_t *slots, double *bands) {
    const int size = lines * l->tests;
    double local[size * size], coordinates[3 * corners];
    const uint8_t in_order = 0;
    for (int64_t e = 0; e < count; e++) {
        const int64_t cell = cells[e];
        const int32_t *slot = slots + cell / l->cells * lines * lines;
        const int first = cell % l->cells * l->degree;
        gather(x, vertices + cell * corners, corners, coordinates);
        memset(local, 0, sizeof local);
        kernel(local, coefficients + e * stride, constants, coordinates, facets + e, &in_order, 0);
        for (int i = 0; i < size; i++) {
            const int k = first + layer_of[i] == l->n ? 0 : first + layer_of[i];
            for (int j = 0; j < size; j++) {
                const int64_t entry = slot[line_of[i] * lines + line_of[j]];
                const int band = l->width + layer_of[j] - layer_of[i];
                if (entry >= 0)
                    bands[(entry * (2 * l->width + 1) + band) * l->n + k] += local[i * size + j];
            }
        }
    }
}

/* Write the element vectors of an FFCx kernel for facets, each into a row of its own. */
void tabulate_facets(Kernel *kernel, int64_t count, const int32_t *cells, const int32_t *facets,
                     const double *coefficients, int stride, const double *constants,
                     const double *x, const int32_t *vertices, int corners, int size,
                     double *rows) {
    double coordinates[3 * corners];
    const uint8_t in_order = 0;
    for (int64_t e = 0; e < count; e++) {
        gather(x, vertices + (int64_t)cells[e] * corners, corners, coordinates);
        kernel(rows + e * size, coefficients + e * stride, constants, coordinates, facets + e,
               &in_order, 0);
    }
}

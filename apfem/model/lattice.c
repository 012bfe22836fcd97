/* Multilinear interpolation in an array, for the points that need no special care. */

#include <math.h>
#include <stdint.h>

/* `nodes` rise, and `offsets` has the place of each in the flat array. The axis covers from `low`
   to `high`. If it has a period, points are first brought into the turn from `start`. */
typedef struct {
    int64_t count;
    const double *nodes;
    const int32_t *offsets;
    double low, high, period, start;
} LatticeAxis;

/* Where a coordinate lies: the offsets of the nodes beside it, and the share of the second. */
typedef struct {
    double x, share;
    int64_t before, after;
} Interval;

/* The share is NaN for an x that is outside, or on the seam of a period. */
static Interval interval_of(const LatticeAxis *axis, double given) {
    double x = given;
    if (axis->period && (x < axis->start || x > axis->start + axis->period)) {
        const double turns = (x - axis->start) / axis->period;
        x = fabs(turns - 0.5) < 0.5 + 2e-9 ? NAN : x - axis->period * floor(turns);
    }
    int64_t low = 0;
    for (int64_t left = axis->count - 1; left > 1; left -= left / 2)
        low += axis->nodes[low + left / 2] <= x ? left / 2 : 0;
    const double share = (x - axis->nodes[low]) / (axis->nodes[low + 1] - axis->nodes[low]);
    const int is_inside = x >= axis->low && x <= axis->high;
    return (Interval){given, is_inside ? share : NAN, axis->offsets[low], axis->offsets[low + 1]};
}

static inline double blended(int dim, const Interval *at, const double *values, int is_log) {
    if (dim == 0) return is_log ? log(*values) : *values;
    const double before = blended(dim - 1, at + 1, values + at->before, is_log);
    const double after = blended(dim - 1, at + 1, values + at->after, is_log);
    return (1 - at->share) * before + at->share * after;
}

/* NaN for a point that is outside, on a seam, or beside a value that is missing. */
void interpolate(int64_t dim, LatticeAxis **axes, const double *values, int64_t is_log,
                 int64_t count, const double *points, double *result) {
    Interval at[dim];
    for (int64_t p = 0; p < count; p++) {
        for (int d = 0; d < dim; d++) /* on a grid, most coordinates are the last point's */
            if (p == 0 || at[d].x != points[dim * p + d])
                at[d] = interval_of(axes[d], points[dim * p + d]);
        /* With a constant depth, the compiler unrolls the recursion. */
        const double value = dim == 3 && !is_log ? blended(3, at, values, 0)
                                                 : blended(dim, at, values, is_log);
        result[p] = !isfinite(value) ? NAN : is_log ? exp(value) : value;
    }
}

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

/* The last node at or below x, but not the very last. Neighbouring points mostly share it. */
static inline int64_t node_below(const LatticeAxis *axis, double x, int64_t guess) {
    const double *nodes = axis->nodes;
    if (nodes[guess] <= x && x <= nodes[guess + 1]) return guess;
    int64_t low = 0, high = axis->count - 1;
    while (high - low > 1) {
        const int64_t middle = (low + high) / 2;
        if (nodes[middle] <= x) low = middle;
        else high = middle;
    }
    return low;
}

/* NaN for a point that is outside, on the seam of a period, or beside a value that is missing. */
void interpolate(int64_t dim, LatticeAxis **axes, const double *values, int64_t is_log,
                 int64_t count, const double *points, double *result) {
    int64_t below[dim], places[1 << dim];
    double shares[dim], corners[1 << dim];
    for (int d = 0; d < dim; d++) below[d] = 0;
    for (int64_t p = 0; p < count; p++) {
        int is_inside = 1;
        places[0] = 0;
        for (int d = 0; d < dim && is_inside; d++) {
            const LatticeAxis *axis = axes[d];
            double x = points[dim * p + d];
            if (axis->period && (x < axis->start || x > axis->start + axis->period)) {
                const double turns = (x - axis->start) / axis->period;
                x = fabs(turns - 0.5) < 0.5 + 2e-9 ? NAN : x - axis->period * floor(turns);
            }
            is_inside = x >= axis->low && x <= axis->high;
            const int64_t i = below[d] = node_below(axis, x, below[d]);
            shares[d] = (x - axis->nodes[i]) / (axis->nodes[i + 1] - axis->nodes[i]);
            for (int c = 0; c < 1 << d; c++) {
                places[c + (1 << d)] = places[c] + axis->offsets[i + 1];
                places[c] += axis->offsets[i];
            }
        }
        result[p] = NAN;
        if (!is_inside) continue;
        for (int c = 0; c < 1 << dim; c++)
            corners[c] = is_log ? log(values[places[c]]) : values[places[c]];
        for (int d = dim - 1; d >= 0; d--)
            for (int c = 0; c < 1 << d; c++)
                corners[c] = (1 - shares[d]) * corners[c] + shares[d] * corners[c + (1 << d)];
        if (isfinite(corners[0])) result[p] = is_log ? exp(corners[0]) : corners[0];
    }
}

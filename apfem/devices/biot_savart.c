/* The vector potential of straight filaments (Hanson and Hirshman, Phys. Plasmas 9, 4410, 2002). */

#include <math.h>
#include <stdint.h>

#define BLOCK 64    /* points, which the compiler takes in vector lanes */
#define SERIES 0.1  /* up to here the series for atanh is good to 1e-13 */
#define CORE 1e-10  /* a filament's squared radius in m², which keeps its potential finite */

typedef double Block[3][BLOCK];

static inline void distances(Block at, const double *corner, double *restrict out) {
    for (int i = 0; i < BLOCK; i++) {
        const double x = at[0][i] - corner[0], y = at[1][i] - corner[1], z = at[2][i] - corner[2];
        out[i] = sqrt(x * x + y * y + z * z + CORE);
    }
}

/* A filament adds 2 atanh(e) along itself, where e is its length over the sum of the distances
   to its ends. */
static inline void add_filament(const double *start, double current, const double *restrict before,
                                const double *restrict after, Block A) {
    const double step[3] = {start[3] - start[0], start[4] - start[1], start[5] - start[2]};
    const double length = sqrt(step[0] * step[0] + step[1] * step[1] + step[2] * step[2]);
    double weight[BLOCK]; /* atanh(e) over the length */
    int64_t near = 0;
    for (int i = 0; i < BLOCK; i++) {
        const double inverse = 1 / (before[i] + after[i]), e = length * inverse, s = e * e;
        const double tail = 1. / 7 + s * (1. / 9 + s * (1. / 11));
        weight[i] = inverse * (1 + s * (1. / 3 + s * (1. / 5 + s * tail)));
        near += e > SERIES;
    }
    for (int i = 0; near && i < BLOCK; i++) {
        const double sum = before[i] + after[i];
        if (length > SERIES * sum)
            weight[i] = log((sum + length) / fmax(sum - length, 1e-16 * sum)) / (2 * length);
    }
    for (int c = 0; c < 3; c++)
        for (int i = 0; i < BLOCK; i++) A[c][i] += 2 * current * step[c] * weight[i];
}

/* Over μ₀ / 4π. The filament from each corner to the next carries that corner's current. */
void filaments_potential(int64_t corner_count, const double *corners, const double *currents,
                         int64_t count, const double *points, double *potential) {
    for (int64_t first = 0; first < count; first += BLOCK) {
        const int64_t used = count - first < BLOCK ? count - first : BLOCK;
        Block at, A = {{0}};
        double ends[2][BLOCK];
        for (int i = 0; i < BLOCK; i++)
            for (int c = 0; c < 3; c++) at[c][i] = points[3 * (first + i % used) + c];
        for (int64_t k = 0; k < corner_count; k++) {
            distances(at, corners + 3 * k, ends[k % 2]);
            if (k && currents[k - 1])
                add_filament(corners + 3 * (k - 1), currents[k - 1], ends[0], ends[1], A);
        }
        for (int i = 0; i < used; i++)
            for (int c = 0; c < 3; c++) potential[3 * (first + i) + c] = A[c][i];
    }
}

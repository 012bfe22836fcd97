/* The sums in Biot and Savart's law. */

#include <math.h>
#include <stdint.h>

#define LANES 64 /* partial sums, which the compiler keeps in vectors */

static inline double dot(const double *a, const double *b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

/* For each line, the field at a point of a unit current from its first corner to its last, over
   μ₀ / 4π, and the line's distance from that point (Hanson and Hirshman, Phys. Plasmas 9, 4410). */
void fields_of_lines(const double *point, int64_t lines, int64_t count, const double *corners,
                     double *fields, double *distances) {
    for (int64_t line = 0; line < lines; line++) {
        const double *corner = corners + 3 * count * line;
        double B[3] = {0}, a[3], b[3], step[3], least = INFINITY;
        for (int c = 0; c < 3; c++) b[c] = corner[c] - point[c];
        double to_b = sqrt(dot(b, b));
        for (int64_t k = 1; k < count; k++) {
            const double to_a = to_b;
            for (int c = 0; c < 3; c++) {
                a[c] = b[c];
                b[c] = corner[3 * k + c] - point[c];
                step[c] = b[c] - a[c];
            }
            to_b = sqrt(dot(b, b));
            const double size = (to_a + to_b) / (to_a * to_b * (to_a * to_b + dot(a, b)));
            B[0] += size * (a[1] * b[2] - a[2] * b[1]);
            B[1] += size * (a[2] * b[0] - a[0] * b[2]);
            B[2] += size * (a[0] * b[1] - a[1] * b[0]);

            const double before = dot(a, step), after = dot(b, step);
            double square = to_a < to_b ? to_a * to_a : to_b * to_b;
            if (before < 0 && after > 0) square = to_a * to_a - before * before / (after - before);
            if (square < least) least = square;
        }
        for (int c = 0; c < 3; c++) fields[3 * line + c] = B[c];
        distances[line] = least > 0 ? sqrt(least) : 0;
    }
}

/* Three rows of weights, times a blend of four copies of the sources that lie `stride` apart. */
void sum_between(int64_t count, const double *weights, const double *sources, int64_t stride,
                 const double *blend, double *field) {
    double sums[3][LANES] = {{0}};
    for (int64_t first = 0; first < count; first += LANES) {
        const int used = count - first < LANES ? count - first : LANES;
        const double *x = sources + first, *w = weights + first;
        for (int i = 0; i < used; i++) {
            const double source = blend[0] * x[i] + blend[1] * x[stride + i] +
                                  blend[2] * x[2 * stride + i] + blend[3] * x[3 * stride + i];
            for (int c = 0; c < 3; c++) sums[c][i] += w[c * count + i] * source;
        }
    }
    for (int c = 0; c < 3; c++)
        for (int i = 0; i < LANES; i++) field[c] += sums[c][i];
}

/* Matrices on field lines. Arrays hold one line after another, each of n nodes, and a pair holds
   all its values and then all its differences. The compiler vectorises along the lines. */

#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* A matrix whose entries join lines, and are banded along them. Band b of an entry joins node k
   to node k + b - width, round the end of the line if need be. A negative entry stands for the
   transpose of its complement, and a column past `lines` is a ghost's. */
typedef struct {
    const int32_t *starts, *columns, *entries;
    const double *bands;
    int width, lines, ghosts, n, stored; /* the last: entries to a line, on average */
} Bands;

INLINE int64_t wrapped(int64_t k, int64_t n) { return k < 0 ? k + n : k >= n ? k - n : k; }

INLINE void add(double *restrict y, double weight, const double *restrict x, int64_t n) {
    for (int64_t k = 0; k < n; k++) y[k] += weight * x[k];
}

INLINE void prefetch(const double *start, int64_t count) {
    for (int64_t k = 0; k < count; k += 8) __builtin_prefetch(start + k);
}

typedef double Lanes __attribute__((vector_size(32), aligned(8), may_alias));
#define FOUR(address) (*(Lanes *)(address))

/* y += weight * entry x. With a constant width, all its bands go in one loop. They are too short
   for the processor to foresee, so it is told of the entry `ahead`. */
INLINE void add_entry(const Bands *m, const int width, int64_t entry, int64_t ahead, double weight,
                      const double *restrict x, double *restrict y) {
    const int64_t n = m->n, flipped = entry < 0, step = flipped ? 1 - n : n;
    const int64_t stored = flipped ? ~entry : entry;
    const double *restrict band = m->bands + (stored * (2 * width + 1) + width) * n;
    const double *next = band + (ahead * (2 * width + 1) - width) * n;
    int64_t k = width;
    for (;; k += 8) {
        for (int s = -width; s <= width; s++, next += 8) __builtin_prefetch(next);
        if (k + 8 > n - width) break;
        for (int64_t i = k; i < k + 8; i += 4) {
            Lanes sum = FOUR(band + i) * FOUR(x + i);
            for (int s = 1; s <= width; s++)
                sum += FOUR(band + i + s * step) * FOUR(x + i + s) +
                       FOUR(band + i - s * step) * FOUR(x + i - s);
            FOUR(y + i) += weight * sum;
        }
    }
    for (; k < n - width; k++) {
        double sum = band[k] * x[k];
        for (int s = 1; s <= width; s++)
            sum += band[k + s * step] * x[k + s] + band[k - s * step] * x[k - s];
        y[k] += weight * sum;
    }
    for (int end = 0; end < 2 * width && end < n; end++) {
        double sum = 0;
        k = end % 2 ? n - 1 - end / 2 : end / 2;
        for (int s = -width; s <= width; s++) {
            const int64_t other = wrapped(k + s, n);
            sum += band[flipped ? other - s * n : k + s * n] * x[other];
        }
        y[k] += weight * sum;
    }
}

/* y += (a row of the matrix) x, with one weight for the lines before its own, one for its own,
   and one for those after it and the ghosts. `way` is the sign of the step to the next row. */
static void add_row(const Bands *m, int line, int way, double before, double own, double after,
                    const double *x, const double *ghosts, double *y) {
    const int64_t n = m->n, ahead = way * m->stored;
    const int32_t leading = way > 0 ? m->starts[line + 1] - 1 : m->starts[line];
    for (int32_t i = m->starts[line]; i < m->starts[line + 1]; i++) {
        const int column = m->columns[i];
        const double weight = column < line ? before : column == line ? own : after;
        if (weight == 0) continue;
        const double *other = column < m->lines ? x + column * n : ghosts + (column - m->lines) * n;
        if (i == leading) prefetch(other + way * n, n);
        if (m->width == 0) add_entry(m, 0, m->entries[i], ahead, weight, other, y);
        else if (m->width == 1) add_entry(m, 1, m->entries[i], ahead, weight, other, y);
        else add_entry(m, 2, m->entries[i], ahead, weight, other, y);
    }
}

/* The same for both parts of a pair, into r and j. */
static void add_rows(const Bands *A, const Bands *C, int line, int way, double before, double own,
                     double after, const double *x, const double *ghosts, double *r, double *j) {
    const int64_t n = A->n;
    add_row(A, line, way, before, own, after, x, ghosts, r);
    add_row(C, line, way, before, own, after, x + A->lines * n, ghosts + A->ghosts * n, j);
}

/* y = load + sign * matrix x, where a null load is zero. */
void multiply(const Bands *m, double sign, const double *x, const double *ghosts,
              const double *load, double *y) {
    const int64_t n = m->n;
    for (int line = 0; line < m->lines; line++) {
        if (load) memcpy(y + line * n, load + line * n, n * sizeof(double));
        else memset(y + line * n, 0, n * sizeof(double));
        add_row(m, line, 1, sign, sign, sign, x, ghosts, y + line * n);
    }
}

/* Add weighted entries of one matrix to those of another. */
void coarsen(int64_t count, const int32_t *targets, const int32_t *entries, const double *weights,
             const double *fine, int width, int64_t n, double *coarse) {
    const int64_t size = (2 * width + 1) * n;
    for (int64_t i = 0; i < count; i++) {
        double *y = coarse + targets[i] * size;
        if (entries[i] >= 0) add(y, weights[i], fine + entries[i] * size, size);
        for (int s = -width; entries[i] < 0 && s <= width; s++, y += n) {
            const double *band = fine + ~entries[i] * size + (width - s) * n;
            const int64_t cut = wrapped(s, n);
            add(y, weights[i], band + cut, n - cut);
            add(y + n - cut, weights[i], band, cut);
        }
    }
}

/* Add to `bands`, the matrix's or a copy, the diffusion that brings the skew part of each
   coupling within what both its lines allow. The mirrors past this rank's entries are `ghosts`. */
void upwind(const Bands *m, const int32_t *mirrors, const double *ghosts, const int32_t *diagonal,
            const double *allowed, double *bands) {
    const int64_t n = m->n, size = (2 * m->width + 1) * n, middle = m->width * n;
    for (int64_t line = 0; line < m->lines; line++)
        for (int64_t i = m->starts[line]; i < m->starts[line + 1]; i++) {
            const int64_t other = m->columns[i], ghost = mirrors[i] - m->starts[m->lines];
            if (other <= line) continue;
            const double *mirror = ghost < 0 ? bands + mirrors[i] * size : ghosts + ghost * size;
            for (int64_t k = 0; k < n; k++) {
                const double own = allowed[line * n + k], others = allowed[other * n + k];
                double skew = 0;
                for (int64_t b = k; b < size; b += n) skew += bands[i * size + b] - mirror[b];
                const double excess = __builtin_fabs(skew) / 2 - (own < others ? own : others);
                if (excess <= 0) continue;
                bands[i * size + middle + k] -= excess;
                bands[diagonal[line] * size + middle + k] += excess;
                if (ghost >= 0) continue;
                bands[mirrors[i] * size + middle + k] -= excess;
                bands[diagonal[other] * size + middle + k] += excess;
            }
        }
}

/* The loops along field lines. Arrays hold one line after another, each of n nodes, and a pair
   holds all its values and then all its differences. The compiler vectorises along the lines. */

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

/* For each fine line, the weights of some coarse lines, of which `lines` are owned. */
typedef struct {
    const int32_t *starts, *columns;
    const double *weights;
    int lines, ghosts;
} Weights;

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

/* Add to `bands`, a copy of the matrix's or its own, the diffusion that brings the skew part of each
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

/* A line's own block, as conductances from a node to ground, to the next node and, at degree 2,
   to the one after. Factoring turns them into the shares of the node's load that go each way. */
enum { INVERSE, GROUND, NEXT, SECOND };

/* The symmetric part of a line's own block, from node k to node k + s. */
INLINE double own(const Bands *m, const double *block, int s, int64_t k) {
    const int64_t n = m->n, w = m->width, from = wrapped(k, n);
    return (block[(w + s) * n + from] + block[(w - s) * n + wrapped(from + s, n)]) / 2;
}

/* Those of A + D'CD. `diagonal` has each line's own entry. */
void conductances(const Bands *A, const Bands *C, const int32_t *diagonal, int length,
                  double *nodes) {
    const int64_t n = A->n, degree = A->width;
    for (int64_t line = 0; line < A->lines; line++) {
        const double *a = A->bands + diagonal[line] * (2 * degree + 1) * n;
        const double *c = C->bands + diagonal[line] * (2 * degree - 1) * n;
        double *node = nodes + line * length * (2 + degree);
        for (int64_t k = 0; k < n; k++, node += 2 + degree) {
            node[GROUND] = a[degree * n + k] + (own(A, a, 1, k) + own(A, a, 1, k - 1));
            node[NEXT] = c[(degree - 1) * n + k] - own(A, a, 1, k);
            if (degree == 1) continue;
            node[GROUND] += own(A, a, 2, k) + own(A, a, 2, k - 2);
            node[NEXT] = node[NEXT] - own(C, c, 1, k) - own(C, c, 1, k - 1);
            node[SECOND] = own(C, c, 1, k) - own(A, a, 2, k);
        }
    }
}

/* Eliminate each line from its start. As in the method of Grassmann, Taksar and Heyman this only
   ever adds conductances, so that none is lost beside another that is 1e30 times larger. */
void factor(double *node, int64_t lines, int length, int degree, int fixed_first, int fixed_last) {
    const int size = 2 + degree;
    while (lines--)
        for (int k = 0; k < length; k++, node += size) {
            const double next = node[NEXT], second = degree == 2 ? node[SECOND] : 0;
            const int fixed = (k == 0 && fixed_first) || (k == length - 1 && fixed_last);
            const double inverse = fixed ? 0 : 1 / (node[GROUND] + next + second);
            const double ground = fixed ? 1 : node[GROUND] * inverse;
            node[INVERSE] = inverse, node[GROUND] = ground, node[NEXT] = next * inverse;
            if (k + 1 < length) node[size + GROUND] += next * ground;
            if (degree == 1) continue;
            node[SECOND] = second * inverse;
            if (k + 1 < length) node[size + NEXT] += next * inverse * second;
            if (k + 2 < length) node[2 * size + GROUND] += second * ground;
        }
}

/* At degree 1 each step waits for only one operation of the step before. */
INLINE void solve_line(const double *restrict node, const int degree, int length,
                       double *restrict r, double *restrict j) {
    double passed = 0, passed_further = 0, flow = 0;
    for (int k = 0; k < length; k++, node += 2 + degree) {
        const double load = r[k] + passed;
        flow = degree == 2 ? flow - j[k] : -j[k];
        if (degree == 2) passed = (passed_further - node[GROUND] * flow) + node[NEXT] * load;
        else passed = (node[NEXT] * r[k] - node[GROUND] * flow) + node[NEXT] * passed;
        r[k] = (load + flow) * node[INVERSE];
        if (degree == 2) passed_further = node[SECOND] * load, flow *= -node[SECOND];
    }
    double value = 0, further = 0, difference = 0;
    for (int k = length - 1; k >= 0; k--) {
        node -= 2 + degree;
        const double rise = node[GROUND] * value - r[k];
        const double own = degree == 2 ? r[k] + node[SECOND] * further : r[k];
        j[k] = difference = degree == 2 ? rise - node[SECOND] * difference : rise;
        further = value;
        r[k] = value = own + node[NEXT] * value;
    }
    j[length - 1] = 0;
}

/* Solve factored lines for the loads r + D'j, leaving the values in r and the differences in j. */
void substitute(const double *nodes, int64_t lines, int length, int degree, double *r, double *j) {
    for (; lines--; nodes += length * (2 + degree), r += length, j += length)
        if (degree == 1) solve_line(nodes, 1, length, r, j);
        else solve_line(nodes, 2, length, r, j);
}

/* One Gauss-Seidel sweep over the lines, for a load (r, j). With null ghosts it goes forwards and
   makes a state from nothing; else it goes backwards and improves one. A closed line is cut open at
   its first node, and `rings` has its conductances to ground and its response to a load there. */
void sweep(const Bands *A, const Bands *C, const double *nodes, int length, const double *rings,
           const double *damping, const double *load, double *state, const double *ghosts,
           double *work) {
    const int64_t n = A->n, half = A->lines * n, size = n * sizeof(double);
    const int64_t factors = length * (2 + A->width);
    double *r = work, *j = work + length;
    for (int turn = 0; turn < A->lines; turn++) {
        const int64_t line = ghosts ? A->lines - 1 - turn : turn;
        double *values = state + line * n, *differences = values + half;
        const double share = damping[line];
        if (share == 0 && !ghosts) memset(values, 0, size), memset(differences, 0, size);
        if (share == 0) continue;
        r[length - 1] = j[length - 1] = 0;
        memcpy(r, load + line * n, size);
        memcpy(j, load + half + line * n, size);
        add_rows(A, C, line, ghosts ? -1 : 1, -1, 0, ghosts ? -1 : 0, state, ghosts, r, j);

        /* The solve waits on its own recurrence, and meanwhile the next line can arrive. */
        const int64_t coming = line + (ghosts ? -1 : 1);
        prefetch(nodes + coming * factors, factors);
        for (int64_t k = coming * n; k < coming * n + 2 * half; k += half)
            prefetch(load + k, n), prefetch(state + k, n);

        /* The value at the cut follows from the balance of the whole line, in which j cancels. */
        double cut = 0;
        for (int k = 0; rings && k < n; k++) cut += r[k];
        substitute(nodes + line * factors, 1, length, A->width, r, j);
        if (rings) {
            const double *ground = rings + 3 * n * line, *response = ground + n;
            for (int k = 0; k < n; k++) cut -= ground[k] * r[k];
            add(r, cut, response, n);
            add(j, cut, response + n, n);
        }
        if (ghosts && share < 1) {
            add(r, 1 / share - 1, values, n);
            add(j, 1 / share - 1, differences, n);
        }
        for (int k = 0; k < n; k++) values[k] = share * r[k], differences[k] = share * j[k];
    }
}

INLINE double *coarse_line(const Weights *P, int32_t i, int part, int64_t n, double *owned,
                           double *ghosts) {
    const int64_t line = P->columns[i];
    return line < P->lines ? owned + (part * P->lines + line) * n
                           : ghosts + (part * P->ghosts + line - P->lines) * n;
}

/* Add the residual of a forward sweep to a coarse load. A line met its equations when it was
   solved, so only its damping and the lines that came after it leave any. */
void restrict_residual(const Bands *A, const Bands *C, const double *damping, const double *state,
                       const double *ghosts, const Weights *P, double *coarse,
                       double *coarse_ghosts, double *work) {
    const int64_t n = A->n;
    for (int line = 0; line < A->lines; line++) {
        if (damping[line] == 0) continue;
        memset(work, 0, 2 * n * sizeof(double));
        add_rows(A, C, line, 1, 0, 1 / damping[line] - 1, -1, state, ghosts, work, work + n);
        for (int32_t i = P->starts[line]; i < P->starts[line + 1]; i++)
            for (int part = 0; part < 2; part++)
                add(coarse_line(P, i, part, n, coarse, coarse_ghosts), P->weights[i],
                    work + part * n, n);
    }
}

/* Add a coarse state to a fine one. */
void interpolate(const Weights *P, int64_t lines, int64_t n, double *coarse, double *ghosts,
                 double *state) {
    for (int part = 0; part < 2; part++)
        for (int line = 0; line < lines; line++, state += n)
            for (int32_t i = P->starts[line]; i < P->starts[line + 1]; i++)
                add(state, P->weights[i], coarse_line(P, i, part, n, coarse, ghosts), n);
}

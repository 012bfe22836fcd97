/* The loops along field lines. Arrays hold one line after another, each of n nodes. */

#include <stdint.h>
#include <string.h>

/* A matrix whose entries join lines, and are banded along them. Band b of an entry joins node k
   to node k + b - width, round the end of the line if need be. */
typedef struct {
    const int32_t *starts, *columns; /* compressed rows; a column past `lines` is a ghost's */
    const double *bands;
    int width, lines, n;
} Bands;

typedef void Kernel(double *, const double *, const double *, const double *, const int *,
                    const uint8_t *, void *);

/* A line's own block, as conductances from a node to ground, to the next node and to the one
   after. Factoring turns them into the shares of the node's load that go each way. */
typedef struct {
    double ground, next, second, inverse;
} Node;

/* y += sign * (row `line` of the matrix, up to column `before`) x. */
static void add_row(const Bands *m, int line, int before, double sign, const double *x,
                    const double *ghosts, double *restrict y) {
    const int64_t n = m->n;
    for (int64_t entry = m->starts[line]; entry < m->starts[line + 1]; entry++) {
        const int column = m->columns[entry];
        if (column >= before) continue;
        const double *restrict other =
            column < m->lines ? x + column * n : ghosts + (column - m->lines) * n;
        for (int shift = -m->width; shift <= m->width; shift++) {
            const double *restrict band =
                m->bands + (entry * (2 * m->width + 1) + shift + m->width) * n;
            const int64_t first = shift < 0 ? -shift : 0, end = shift > 0 ? n - shift : n;
            for (int64_t k = 0; k < first; k++) y[k] += sign * band[k] * other[k + shift + n];
            for (int64_t k = first; k < end; k++) y[k] += sign * band[k] * other[k + shift];
            for (int64_t k = end; k < n; k++) y[k] += sign * band[k] * other[k + shift - n];
        }
    }
}

/* y = load + sign * matrix x, where a null load is zero. */
void multiply(const Bands *m, double sign, const double *x, const double *ghosts,
              const double *load, double *y) {
    const int64_t n = m->n;
    for (int line = 0; line < m->lines; line++) {
        if (load) memcpy(y + line * n, load + line * n, n * sizeof(double));
        else memset(y + line * n, 0, n * sizeof(double));
        add_row(m, line, INT32_MAX, sign, x, ghosts, y + line * n);
    }
}

/* Add the element matrices of one FFCx kernel. `facets` is null for an integral over cells.
   `slots` has the entry for each pair of a column's lines, and `line_of` and `layer_of` place
   each of the element's unknowns. */
void assemble(Kernel *kernel, int64_t count, const int32_t *cells, const int32_t *facets,
              const double *coefficients, int stride, const double *constants, const double *x,
              const int32_t *vertices, int corners, int size, const int32_t *line_of,
              const int32_t *layer_of, const int32_t *slots, int lines, int layers, int degree,
              int width, int n, double *bands) {
    double local[size * size], coordinates[3 * corners];
    const uint8_t unpermuted = 0;
    for (int64_t e = 0; e < count; e++) {
        const int64_t cell = cells[e];
        const int32_t *slot = slots + cell / layers * lines * lines;
        const int first = cell % layers * degree;
        for (int i = 0; i < corners; i++)
            memcpy(coordinates + 3 * i, x + 3 * (int64_t)vertices[cell * corners + i], 24);
        memset(local, 0, sizeof local);
        kernel(local, coefficients + e * stride, constants, coordinates, facets ? facets + e : 0,
               &unpermuted, 0);
        for (int i = 0; i < size; i++) {
            const int k = first + layer_of[i] == n ? 0 : first + layer_of[i];
            for (int j = 0; j < size; j++) {
                const int64_t entry = slot[line_of[i] * lines + line_of[j]];
                const int band = width + layer_of[j] - layer_of[i];
                bands[(entry * (2 * width + 1) + band) * n + k] += local[i * size + j];
            }
        }
    }
}

/* Eliminate each line from its start. As in the method of Grassmann, Taksar and Heyman this only
   ever adds conductances, so that none is lost beside another that is 1e30 times larger. */
void factor(Node *nodes, int64_t lines, int length, int fixed_first, int fixed_last) {
    for (Node *line = nodes; line < nodes + lines * length; line += length)
        for (int k = 0; k < length; k++) {
            const Node w = line[k];
            const int fixed = (k == 0 && fixed_first) || (k == length - 1 && fixed_last);
            const double inverse = fixed ? 0 : 1 / (w.ground + w.next + w.second);
            const double ground = fixed ? 1 : w.ground * inverse;
            line[k] = (Node){ground, w.next * inverse, w.second * inverse, inverse};
            if (k + 1 < length) line[k + 1].ground += w.next * ground;
            if (k + 1 < length) line[k + 1].next += w.next * inverse * w.second;
            if (k + 2 < length) line[k + 2].ground += w.second * ground;
        }
}

/* Solve factored lines for the loads r + D'j, leaving the values in r and the differences in j. */
void substitute(const Node *line, int64_t lines, int length, double *restrict r,
                double *restrict j) {
    for (; lines--; line += length, r += length, j += length) {
        double passed = 0, passed_further = 0, flow = 0;
        for (int k = 0; k < length; k++) {
            const double load = r[k] + passed;
            flow -= j[k];
            r[k] = (load + flow) * line[k].inverse;
            passed = (passed_further - line[k].ground * flow) + line[k].next * load;
            passed_further = line[k].second * load;
            flow *= -line[k].second;
        }
        double value = 0, further = 0, difference = 0;
        for (int k = length - 1; k >= 0; k--) {
            const double here = (r[k] + line[k].second * further) + line[k].next * value;
            j[k] = difference = (line[k].ground * value - r[k]) - line[k].second * difference;
            further = value;
            r[k] = value = here;
        }
        j[length - 1] = 0;
    }
}

/* One Gauss-Seidel sweep over the lines, on a state (values, differences) and a load (r, j). Null
   ghosts mean that the state is zero so far. A closed line is cut open at its first node, and
   `rings` has its conductances to ground and its response to a unit load at the cut. */
void sweep(const Bands *A, const Bands *C, const Node *nodes, int length, const double *rings,
           const double *damping, const double *load, double *state, const double *ghost_values,
           const double *ghost_differences, int backwards, double *work) {
    const int64_t n = A->n, half = A->lines * n;
    double *r = work, *j = work + length;
    for (int turn = 0; turn < A->lines; turn++) {
        const int line = backwards ? A->lines - 1 - turn : turn;
        if (damping[line] == 0) continue;
        const int before = ghost_values ? INT32_MAX : line;
        r[length - 1] = j[length - 1] = 0;
        memcpy(r, load + line * n, n * sizeof(double));
        memcpy(j, load + half + line * n, n * sizeof(double));
        add_row(A, line, before, -1, state, ghost_values, r);
        add_row(C, line, before, -1, state + half, ghost_differences, j);

        /* The value at the cut follows from the balance of the whole line, in which j cancels. */
        double cut = 0;
        for (int k = 0; rings && k < n; k++) cut += r[k];
        substitute(nodes + (int64_t)line * length, 1, length, r, j);
        if (rings) {
            const double *ground = rings + 3 * n * line, *response = ground + n;
            for (int k = 0; k < n; k++) cut -= ground[k] * r[k];
            for (int k = 0; k < n; k++) r[k] += cut * response[k], j[k] += cut * response[n + k];
        }
        for (int k = 0; k < n; k++) state[line * n + k] += damping[line] * r[k];
        for (int k = 0; k < n; k++) state[half + line * n + k] += damping[line] * j[k];
    }
}

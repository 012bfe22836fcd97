/* The exact solve of one field line, for its values and differences. It follows bands.c. */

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

/* Each step of these recurrences would wait for the one before, so they take two at a time. */
static void solve_linear(const double (*restrict node)[3], int length, double *restrict r,
                         double *restrict j) {
    double passed = 0, value = 0;
    int k = 0;
    for (; k + 1 < length; k += 2) {
        const double *a = node[k], *b = node[k + 1];
        const double first = a[NEXT] * r[k] + a[GROUND] * j[k];
        const double second = b[NEXT] * (r[k + 1] + first) + b[GROUND] * j[k + 1];
        r[k] = (r[k] + passed - j[k]) * a[INVERSE];
        r[k + 1] = (r[k + 1] + (first + a[NEXT] * passed) - j[k + 1]) * b[INVERSE];
        passed = second + (a[NEXT] * b[NEXT]) * passed;
    }
    if (k < length) r[k] = value = (r[k] + passed - j[k]) * node[k][INVERSE];
    for (k -= 2; k >= 0; k -= 2) {
        const double *a = node[k], *b = node[k + 1], own = r[k], next = r[k + 1];
        r[k + 1] = next + b[NEXT] * value;
        j[k + 1] = b[GROUND] * value - next;
        j[k] = a[GROUND] * r[k + 1] - own;
        r[k] = value = (own + a[NEXT] * next) + (a[NEXT] * b[NEXT]) * value;
    }
    j[length - 1] = 0;
}

static void solve_quadratic(const double (*restrict node)[4], int length, double *restrict r,
                            double *restrict j) {
    double passed = 0, passed_further = 0, flow = 0;
    for (int k = 0; k < length; k++) {
        const double load = r[k] + passed, *a = node[k];
        flow -= j[k];
        passed = (passed_further - a[GROUND] * flow) + a[NEXT] * load;
        r[k] = (load + flow) * a[INVERSE];
        passed_further = a[SECOND] * load, flow *= -a[SECOND];
    }
    double value = 0, further = 0, difference = 0;
    for (int k = length - 1; k >= 0; k--) {
        const double *a = node[k], own = r[k] + a[SECOND] * further;
        j[k] = difference = (a[GROUND] * value - r[k]) - a[SECOND] * difference;
        further = value;
        r[k] = value = own + a[NEXT] * value;
    }
    j[length - 1] = 0;
}

/* Solve factored lines for the loads r + D'j, leaving the values in r and the differences in j. */
void substitute(const double *nodes, int64_t lines, int length, int degree, double *r, double *j) {
    for (; lines--; nodes += length * (2 + degree), r += length, j += length)
        if (degree == 1) solve_linear((const void *)nodes, length, r, j);
        else solve_quadratic((const void *)nodes, length, r, j);
}

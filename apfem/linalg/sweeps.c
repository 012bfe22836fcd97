/* The steps of a multigrid cycle. It follows bands.c and lines.c. */

/* For each fine line, the weights of some coarse lines, of which `lines` are owned. */
typedef struct {
    const int32_t *starts, *columns;
    const double *weights;
    int lines, ghosts;
} Weights;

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

/* Conductances in chains, of which each node also has one to ground; see chains.py. Only positive
   numbers are added, so none is lost beside another that is 1e30 times larger. */

/* `seen` is each node's conductance to ground through itself and the nodes before it. */
void chains_factor(int64_t n, const double *ground, const double *link, double *seen) {
    double passed = 0;
    for (int64_t i = 0; i < n; i++) {
        seen[i] = ground[i] + passed;
        passed = link[i] ? link[i] * (seen[i] / (seen[i] + link[i])) : 0;
    }
}

/* The loads become the values. `flux` is that from each node to the next. */
void chains_solve(int64_t n, const double *seen, const double *link, double *x, double *flux) {
    double passed = 0, next = 0;
    for (int64_t i = 0; i < n; i++) {
        x[i] += passed;
        passed = x[i] * (link[i] / (seen[i] + link[i]));
    }
    for (int64_t i = n; i--;) {
        const double inverse = 1 / (seen[i] + link[i]);
        flux[i] = (x[i] - seen[i] * next) * (link[i] * inverse);
        next = x[i] = x[i] * inverse + next * (link[i] * inverse);
    }
}

/* At each node, the sum of the values at the earlier nodes of its chain. */
void chains_sums(int64_t n, const double *link, const double *values, double *sums) {
    double sum = 0;
    for (int64_t i = 0; i < n; i++) sums[i] = sum, sum = link[i] ? sum + values[i] : 0;
}

/* Delaunay's triangles of a plane, in a metric that varies from point to point.

   Half-edge 3 t + i runs from corner i of triangle t to its next corner, anticlockwise. */

typedef struct {
    const double *places;     /* x and y */
    const double *conduction; /* a 2 by 2 tensor at each place, or none for the plain metric */
    int32_t *corners, *twins, *stack;
    int64_t room; /* in the stack */
} Triangles;

static const double TIE = 1e-9; /* of a conductance, below which it is not negative */

static inline int32_t edge_after(int32_t e) { return e % 3 == 2 ? e - 2 : e + 1; }
static inline int32_t edge_before(int32_t e) { return e % 3 == 0 ? e + 2 : e - 1; }

/* Twice the area of (a, b, c), which is positive if they are anticlockwise. */
static inline double turning(const Triangles *mesh, int32_t a, int32_t b, int32_t c) {
    const double *p = mesh->places + 2 * a, *q = mesh->places + 2 * b, *r = mesh->places + 2 * c;
    return (p[0] - r[0]) * (q[1] - r[1]) - (p[1] - r[1]) * (q[0] - r[0]);
}

/* Of the sides from c to a and to b, in the metric by which K conducts. */
static inline double product(const Triangles *mesh, const double K[4], int32_t a, int32_t b, int32_t c) {
    const double *p = mesh->places + 2 * a, *q = mesh->places + 2 * b, *r = mesh->places + 2 * c;
    const double u[2] = {p[0] - r[0], p[1] - r[1]}, v[2] = {q[0] - r[0], q[1] - r[1]};
    return K[3] * u[0] * v[0] - K[1] * (u[0] * v[1] + u[1] * v[0]) + K[0] * u[1] * v[1];
}

/* Whether the conductance from a to b is negative: the sum of the cotangents at c and d. */
static int is_negative(const Triangles *mesh, int32_t a, int32_t b, int32_t c, int32_t d) {
    double K[4] = {1, 0, 0, 1};
    for (int i = 0; i < 4 && mesh->conduction; i++) {
        const double *k = mesh->conduction + i;
        K[i] = k[4 * a] + k[4 * b] + k[4 * c] + k[4 * d];
    }
    const double at_c = turning(mesh, a, b, c), at_d = turning(mesh, b, a, d);
    const double sum = product(mesh, K, a, b, c) * at_d + product(mesh, K, a, b, d) * at_c;
    const int is_convex = turning(mesh, a, d, c) > 0 && turning(mesh, b, c, d) > 0;
    return is_convex && sum < -TIE * (K[0] + K[3]) * at_c * at_d;
}

static inline void join(Triangles *mesh, int32_t e, int32_t twin) {
    mesh->twins[e] = twin;
    if (twin >= 0) mesh->twins[twin] = e;
}

/* Turn each negative edge on the stack into its quadrilateral's other diagonal, and look at that
   quadrilateral's sides. In a metric that varies this may go round in circles, so it is bounded. */
static void flip_stacked(Triangles *mesh, int64_t size) {
    int32_t *corners = mesh->corners, *twins = mesh->twins;
    for (int64_t flips = 0; size && flips < mesh->room / 4 - 1;) {
        const int32_t e = mesh->stack[--size], f = twins[e];
        if (f < 0) continue;
        const int32_t ca = edge_before(e), db = edge_before(f);
        if (!is_negative(mesh, corners[e], corners[f], corners[ca], corners[db])) continue;
        corners[e] = corners[db], corners[f] = corners[ca];
        const int32_t beyond_ca = twins[ca];
        join(mesh, e, twins[db]), join(mesh, f, beyond_ca), join(mesh, ca, db);
        const int32_t sides[4] = {e, edge_after(e), f, edge_after(f)};
        for (int i = 0; i < 4; i++) mesh->stack[size++] = sides[i];
        flips++;
    }
}

/* The triangle that holds a point, by a walk from triangle t. It ends, since they are Delaunay's. */
static int32_t triangle_at(const Triangles *mesh, int32_t point, int32_t t, int32_t most) {
    for (int32_t e = 3 * t, passed = 0; passed < 3 && most; e = edge_after(e), passed++)
        if (turning(mesh, mesh->corners[e], mesh->corners[edge_after(e)], point) < 0)
            e = mesh->twins[e], t = e / 3, passed = 0, most--;
    return t;
}

/* The first three places enclose the rest, which are put in one by one, in the plain metric.
   There are then 2 count - 5 triangles. */
void triangles_build(Triangles *mesh, int32_t count) {
    int32_t *corners = mesh->corners, t = 0, made = 1;
    for (int i = 0; i < 3; i++) corners[i] = i, mesh->twins[i] = -1;
    for (int32_t point = 3; point < count; point++, made += 2) {
        t = triangle_at(mesh, point, t, made);
        const int32_t outer[3] = {3 * t, 3 * made, 3 * made + 3};
        const int32_t old[3] = {corners[3 * t], corners[3 * t + 1], corners[3 * t + 2]};
        const int32_t beyond[3] = {mesh->twins[3 * t], mesh->twins[3 * t + 1], mesh->twins[3 * t + 2]};
        for (int i = 0; i < 3; i++) {
            const int32_t e = mesh->stack[i] = outer[i];
            corners[e] = old[i], corners[e + 1] = old[(i + 1) % 3], corners[e + 2] = point;
            join(mesh, e, beyond[i]), join(mesh, e + 1, outer[(i + 1) % 3] + 2);
        }
        flip_stacked(mesh, 3);
    }
}

/* Flip them into the metric of `conduction`. */
void triangles_flip(Triangles *mesh, int32_t count) {
    for (int32_t e = 0; e < 3 * count; e++) mesh->stack[0] = e, flip_stacked(mesh, 1);
}

/* Follow field lines from plane to plane, and keep those whose seeds are not yet covered. */

typedef struct {
    const Field *field;
    const Wall *wall;
    double step; /* the longest, in the angle */
} Tracer;

/* A seed has no line within its ellipse, whose half axes are hx and hy. */
typedef struct {
    double x, y, plane, hx, hy;
} Seed;

/* `gap` is the angle to the line's next node, or 0. A node on the wall has a face, and no plane. */
typedef struct {
    double x, y, angle, gap, plane, face;
} Node;

/* The nodes so far, in a list for each bin of each plane. */
typedef struct {
    int32_t *first, *next;
    double *rows; /* of `Node` */
    int nx, ny;
    double x0, y0, bins_per_x, bins_per_y, height; /* the period of y, or 0 */
} Cover;

enum { CHORDS = 8 };                 /* to a step near the wall */
static const double CLOSING = 0.25; /* of a seed's ellipse, within which its line is closed */

static inline void line_slope(const Tracer *tracer, double x, double y, double angle, double k[2]) {
    double F[3];
    field_at(tracer->field, (double[]){x, y, angle}, F);
    k[0] = F[0] / F[2], k[1] = F[1] / F[2];
}

/* The face that the cubic from p to q meets first, or -1. If it meets one, q is moved there. */
static int32_t line_meet(const Wall *wall, const double p[3], const double kp[2], double q[3],
                         const double kq[2]) {
    const double d = q[2] - p[2];
    const double bend = fabs(d) * (fabs(kq[0] - kp[0]) + fabs(kq[1] - kp[1]));
    const double twist = fabs(q[0] - p[0] - d * kp[0]) + fabs(q[1] - p[1] - d * kp[1]);
    if (!wall_is_near(wall, p, q, bend / 4 + twist / 2)) return -1;
    double from[3] = {p[0], p[1], p[2]}, to[3];
    for (int chord = 1; chord <= CHORDS; chord++) {
        const double t = (double)chord / CHORDS, s = 1 - t;
        for (int i = 0; i < 2; i++)
            to[i] = p[i] + t * t * (3 - 2 * t) * (q[i] - p[i]) + d * t * s * (s * kp[i] - t * kq[i]);
        to[2] = p[2] + t * d;
        int32_t face;
        const double share = wall_crossing(wall, from, to, &face);
        for (int i = 0; i < 3; i++) from[i] += (share < 1 ? share : 1) * (to[i] - from[i]);
        if (share > 1) continue;
        for (int i = 0; i < 3; i++) q[i] = from[i];
        return face;
    }
    return -1;
}

/* Move p through a signed angle by Runge and Kutta's steps, or to the face that is returned. */
static int32_t line_advance(const Tracer *tracer, double p[3], double angle) {
    const int steps = (int)ceil(fabs(angle) / tracer->step * (1 - 1e-12));
    const double d = angle / (steps ? steps : 1);
    double k1[2], k2[2], k3[2], k4[2], last[2];
    line_slope(tracer, p[0], p[1], p[2], k1);
    for (int step = 0; step < steps; step++) {
        line_slope(tracer, p[0] + d / 2 * k1[0], p[1] + d / 2 * k1[1], p[2] + d / 2, k2);
        line_slope(tracer, p[0] + d / 2 * k2[0], p[1] + d / 2 * k2[1], p[2] + d / 2, k3);
        line_slope(tracer, p[0] + d * k3[0], p[1] + d * k3[1], p[2] + d, k4);
        double q[3] = {0, 0, p[2] + d};
        for (int i = 0; i < 2; i++) q[i] = p[i] + d / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]);
        line_slope(tracer, q[0], q[1], q[2], last);
        const int32_t face = tracer->wall ? line_meet(tracer->wall, p, k1, q, last) : -1;
        for (int i = 0; i < 3; i++) p[i] = q[i];
        if (face >= 0) return face;
        k1[0] = last[0], k1[1] = last[1];
    }
    return -1;
}

void lines_advance(const Tracer *tracer, int64_t count, double *points, const double *angles,
                   int32_t *faces) {
    for (int64_t i = 0; i < count; i++) faces[i] = line_advance(tracer, points + 3 * i, angles[i]);
}

static inline double wrapped_y(const Cover *cover, double y) {
    return cover->height ? y - cover->height * floor((y - cover->y0) / cover->height) : y;
}

/* The square of the distance from a seed, in units of its ellipse. */
static inline double seed_distance(const Cover *cover, const Seed *seed, double x, double y) {
    double dy = y - seed->y;
    if (cover->height) dy -= cover->height * round(dy / cover->height);
    const double u = (x - seed->x) / seed->hx, v = dy / seed->hy;
    return u * u + v * v;
}

/* The nodes beyond a seed, one way. Each has the gap that leads to it. `closed` is set if so. */
static int line_follow(const Tracer *tracer, const Cover *cover, const Seed *seed, int planes,
                       int most, int way, Node *nodes, int *closed) {
    const double period = tracer->wall->period, gap = period / planes;
    double p[3] = {seed->x, seed->y, 0};
    int plane = (int)seed->plane, count = 0;
    while (count < most) {
        p[2] = plane * gap;
        const int32_t face = line_advance(tracer, p, way * gap);
        p[1] = wrapped_y(cover, p[1]);
        if (face >= 0) {
            const double moved = fmax(fabs(p[2] - plane * gap), 1e-9 * gap);
            nodes[count++] = (Node){p[0], p[1], p[2] - period * floor(p[2] / period), moved, -1, face};
            break;
        }
        plane = (plane + way + planes) % planes;
        *closed = way > 0 && plane == seed->plane &&
                  seed_distance(cover, seed, p[0], p[1]) < CLOSING * CLOSING;
        if (*closed) break;
        nodes[count++] = (Node){p[0], p[1], plane * gap, gap, plane, -1};
    }
    return count;
}

/* Lines in order of the angle, each with at most `most` nodes on either side of its seed. It stops
   when the next might not fit, and leaves the counts of the others as they are. */
void lines_follow(const Tracer *tracer, const Cover *cover, int64_t count, const double *seeds,
                  int planes, int most, int64_t room, double *found, double *work, int32_t *counts) {
    Node *nodes = (Node *)found, *ahead = (Node *)work, *behind = ahead + most;
    const double gap = tracer->wall->period / planes;
    for (int64_t line = 0; line < count && room > 2 * most; line++) {
        const Seed *seed = (const Seed *)seeds + line;
        int closed = 0;
        const int after = line_follow(tracer, cover, seed, planes, most, 1, ahead, &closed);
        const int before = closed ? 0 : line_follow(tracer, cover, seed, planes, most, -1, behind, &closed);
        for (int i = before; i--;) *nodes++ = behind[i];
        *nodes = (Node){seed->x, seed->y, seed->plane * gap, 0, seed->plane, -1};
        for (int i = 0; i < after; i++) nodes->gap = ahead[i].gap, *++nodes = ahead[i];
        nodes++->gap = closed ? gap : 0;
        room -= counts[line] = before + 1 + after;
    }
}

static inline int32_t *cover_bin(const Cover *cover, int plane, int i, int j) {
    j = cover->height ? (j % cover->ny + cover->ny) % cover->ny : j;
    if (i < 0 || i >= cover->nx || j < 0 || j >= cover->ny) return 0;
    return cover->first + ((int64_t)plane * cover->nx + i) * cover->ny + j;
}

static inline int cover_i(const Cover *cover, double x) {
    return (int)floor((x - cover->x0) * cover->bins_per_x);
}

static inline int cover_j(const Cover *cover, double y) {
    return (int)floor((y - cover->y0) * cover->bins_per_y);
}

static int is_covered(const Cover *cover, const Seed *seed) {
    const Node *nodes = (const Node *)cover->rows;
    for (int i = cover_i(cover, seed->x - seed->hx); i <= cover_i(cover, seed->x + seed->hx); i++)
        for (int j = cover_j(cover, seed->y - seed->hy); j <= cover_j(cover, seed->y + seed->hy); j++) {
            const int32_t *bin = cover_bin(cover, (int)seed->plane, i, j);
            for (int32_t n = bin ? *bin : -1; n >= 0; n = cover->next[n])
                if (seed_distance(cover, seed, nodes[n].x, nodes[n].y) < 1) return 1;
        }
    return 0;
}

/* The first `wanted` seeds that are not covered. The rest of `found` stays as it is. */
void seeds_uncovered(const Cover *cover, int64_t count, const double *seeds, int wanted,
                     int32_t *found) {
    for (int64_t i = 0; i < count && wanted; i++)
        if (!is_covered(cover, (const Seed *)seeds + i)) *found++ = i, wanted--;
}

/* Append each line in turn to the `size` nodes, unless its seed is covered. Then its count is 0. */
void lines_keep(Cover *cover, int64_t size, int64_t count, const double *seeds, const double *lines,
                int32_t *counts) {
    const Node *from = (const Node *)lines;
    Node *nodes = (Node *)cover->rows;
    for (int64_t line = 0; line < count; line++) {
        const Node *end = from + counts[line];
        if (is_covered(cover, (const Seed *)seeds + line)) counts[line] = 0, from = end;
        for (; from < end; from++, size++) {
            nodes[size] = *from;
            const int i = cover_i(cover, from->x), j = cover_j(cover, from->y);
            int32_t *bin = from->plane < 0 ? 0 : cover_bin(cover, (int)from->plane, i, j);
            if (bin) cover->next[size] = *bin, *bin = size;
        }
    }
}

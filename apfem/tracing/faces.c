/* Where straight chords in (x, y, angle) meet a wall; see faces.py.

   A face counts as met when a chord comes within a tolerance of it. So neighbours overlap, and
   rounding opens no gap between them. */

#include <math.h>
#include <stdint.h>

typedef struct {
    const double *faces;         /* two angles, then (x, y) of two ends at each of them */
    const int32_t *labels;       /* each face's kind and prism */
    const int32_t *prisms;       /* first strip, number of strips, and whether it is solid */
    const double *prism_boxes;   /* x0, y0, x1, y1 */
    const int32_t *layer_starts; /* into `layer_prisms`, for each layer of bins */
    const int32_t *layer_prisms;
    const int32_t *bin_starts;   /* into `bin_faces`, by [layer][x][y] */
    const int32_t *bin_faces;
    const int32_t *bins_before;  /* by [layer][x + 1][y + 1]: bins with faces, up to x and y */
    int layers, nx, ny, is_y_periodic;
    double x0, y0, bins_per_x, bins_per_y, period, tolerance, angle_tolerance;
} Wall;

enum { FACE_FRONT, FACE_BACK, FACE_SIDE, FACE_CAP, FACE_OPEN };
static const double WALL_MISSED = 2;

static inline double wall_min(double a, double b) { return a < b ? a : b; }
static inline double wall_max(double a, double b) { return a > b ? a : b; }
static inline double wall_clip(double a) { return wall_min(wall_max(a, 0), 1); }
static inline double wall_mix(double a, double b, double s) { return a + s * (b - a); }

static inline int wall_bin(double place, int count) {
    return (int)wall_min(wall_max(place, 0), count - 1);
}

static inline int wall_bin_x(const Wall *wall, double x) {
    return wall_bin((x - wall->x0) * wall->bins_per_x, wall->nx);
}

static inline int wall_bin_y(const Wall *wall, double y) {
    return wall_bin((y - wall->y0) * wall->bins_per_y, wall->ny);
}

/* Layers are counted on through the periods, in both directions. */
static inline int64_t wall_layer(const Wall *wall, double angle) {
    return (int64_t)floor(angle * (wall->layers / wall->period));
}

static inline int wall_wrapped(const Wall *wall, int64_t layer) {
    const int rest = layer % wall->layers;
    return rest < 0 ? rest + wall->layers : rest;
}

/* Where y is periodic, the wall is the same at every y. */
static inline double wall_y(const Wall *wall, double y) {
    return wall->is_y_periodic ? wall->y0 + 0.5 * wall->ny / wall->bins_per_y : y;
}

/* x and y of a strip's two ends at an angle. */
static inline void strip_ends(const double *strip, double angle, double ends[4]) {
    const double s = (angle - strip[0]) / (strip[1] - strip[0]);
    for (int k = 0; k < 4; k++) ends[k] = wall_mix(strip[2 + k], strip[6 + k], s);
}

/* By the even-odd rule, so a loop may run either way round, or cross itself. */
static inline int prism_contains(const Wall *wall, int64_t prism, double x, double y,
                                 double angle) {
    const double *box = wall->prism_boxes + 4 * prism;
    if (x < box[0] || y < box[1] || x > box[2] || y > box[3]) return 0;
    const double *strip = wall->faces + 10 * (int64_t)wall->prisms[3 * prism];
    const double s = wall_clip((angle - strip[0]) / (strip[1] - strip[0]));
    const int count = wall->prisms[3 * prism + 1];
    const double *last = strip + 10 * (count - 1);
    double ax = wall_mix(last[2], last[6], s), ay = wall_mix(last[3], last[7], s);
    int is_inside = 0;
    for (int k = 0; k < count; k++, strip += 10) {
        const double bx = wall_mix(strip[2], strip[6], s), by = wall_mix(strip[3], strip[7], s);
        if ((ay > y) != (by > y)) is_inside ^= x < wall_mix(ax, bx, (y - ay) / (by - ay));
        ax = bx;
        ay = by;
    }
    return is_inside;
}

/* Whether a segment, the share r of its way from `from` to `to`, touches the origin. */
static inline int segment_touches(const double from[4], const double to[4], double r,
                                  double tolerance) {
    const double x = wall_mix(from[0], to[0], r), y = wall_mix(from[1], to[1], r);
    const double ex = wall_mix(from[2], to[2], r) - x, ey = wall_mix(from[3], to[3], r) - y;
    const double u = wall_clip(-(x * ex + y * ey) / (ex * ex + ey * ey + 1e-300));
    const double gap_x = x + u * ex, gap_y = y + u * ey;
    return gap_x * gap_x + gap_y * gap_y <= tolerance * tolerance;
}

/* The share of its way at which a moving point is nearest to the origin. */
static inline double point_passes(const double from[2], const double to[2]) {
    const double dx = to[0] - from[0], dy = to[1] - from[1];
    return -(from[0] * dx + from[1] * dy) / (dx * dx + dy * dy + 1e-300);
}

/* The share of its way at which a segment, whose ends move linearly, first touches the origin. */
static inline double segment_sweeps(const double from[4], const double to[4], double tolerance) {
    const double ex = from[2] - from[0], ey = from[3] - from[1];
    const double fx = to[2] - to[0], fy = to[3] - to[1];
    /* The origin is on the segment's line where a quadratic vanishes. It lies between the least
       and the greatest of these, its Bernstein coefficients. */
    const double first = from[0] * ey - from[1] * ex, last = to[0] * fy - to[1] * fx;
    const double middle = 0.5 * (from[0] * fy - from[1] * fx + to[0] * ey - to[1] * ex);
    const double slack = tolerance * (fabs(ex) + fabs(ey) + fabs(fx) + fabs(fy));
    if (wall_min(wall_min(first, last), middle) > slack) return WALL_MISSED;
    if (wall_max(wall_max(first, last), middle) < -slack) return WALL_MISSED;

    const double a = first - 2 * middle + last, half_b = middle - first;
    const double root = sqrt(wall_max(half_b * half_b - a * first, 0));
    const double q = -(half_b + copysign(root, half_b));
    /* Rounding can move a grazing root off the face. The chord then touches the face's rim. */
    const double shares[6] = {
        q != 0 ? first / q : 0, a != 0 ? q / a : 0,
        0, 1, point_passes(from, to), point_passes(from + 2, to + 2),
    };
    double best = WALL_MISSED;
    for (int k = 0; k < 6; k++) {
        const double r = shares[k];
        if (r >= 0 && r <= 1 && r < best && segment_touches(from, to, r, tolerance)) best = r;
    }
    return best;
}

/* The chord is p + share * d. */
static inline double strip_crossing(const Wall *wall, const double *strip, const double p[3],
                                    const double d[3]) {
    const double low = strip[0] - wall->angle_tolerance - p[2];
    const double high = strip[1] + wall->angle_tolerance - p[2];
    if (low > wall_max(d[2], 0) || high < wall_min(d[2], 0)) return WALL_MISSED;
    const double enters = d[2] == 0 ? 0 : wall_clip((d[2] > 0 ? low : high) / d[2]);
    const double leaves = d[2] == 0 ? 1 : wall_clip((d[2] > 0 ? high : low) / d[2]);
    double from[4], to[4];
    strip_ends(strip, p[2] + enters * d[2], from);
    strip_ends(strip, p[2] + leaves * d[2], to);
    for (int k = 0; k < 4; k++) {
        from[k] -= p[k % 2] + enters * d[k % 2];
        to[k] -= p[k % 2] + leaves * d[k % 2];
    }
    const double r = segment_sweeps(from, to, wall->tolerance);
    return r > 1 ? WALL_MISSED : wall_min(wall_mix(enters, leaves, r), 1);
}

/* A cap's rim belongs to the strips of its prism. */
static inline double cap_crossing(const Wall *wall, int64_t face, const double p[3],
                                  const double d[3]) {
    const double angle = wall->faces[10 * face];
    const double share = d[2] == 0 ? 0 : wall_clip((angle - p[2]) / d[2]);
    if (fabs(p[2] + share * d[2] - angle) > wall->angle_tolerance) return WALL_MISSED;
    const double x = p[0] + share * d[0], y = p[1] + share * d[1];
    return prism_contains(wall, wall->labels[2 * face + 1], x, y, angle) ? share : WALL_MISSED;
}

struct WallHit {
    double share, rank;
    int32_t face;
};

/* Try the faces in the bins of one layer that the chord passes between two shares. */
static inline void wall_try_bins(const Wall *wall, int layer, const double p[3], const double d[3],
                                 double start, double end, struct WallHit *hit) {
    const double xa = p[0] + start * d[0], xb = p[0] + end * d[0];
    const double ya = p[1] + start * d[1], yb = p[1] + end * d[1];
    const int i0 = wall_bin_x(wall, wall_min(xa, xb)), i1 = wall_bin_x(wall, wall_max(xa, xb));
    const int j0 = wall_bin_y(wall, wall_min(ya, yb)), j1 = wall_bin_y(wall, wall_max(ya, yb));
    int32_t tried[32] = {0}; /* a face is in several bins */
    for (int i = i0; i <= i1; i++) {
        const int32_t *starts = wall->bin_starts + ((int64_t)layer * wall->nx + i) * wall->ny;
        for (int32_t k = starts[j0]; k < starts[j1 + 1]; k++) {
            const int64_t face = wall->bin_faces[k];
            if (tried[face % 32] == face + 1) continue;
            tried[face % 32] = face + 1;
            const int kind = wall->labels[2 * face];
            const double share = kind == FACE_CAP
                ? cap_crossing(wall, face, p, d)
                : strip_crossing(wall, wall->faces + 10 * face, p, d);
            if (share > 1) continue;
            hit->share = wall_min(hit->share, share);
            /* A shared edge goes to a front, or else a cap: most sides are inside their plate. */
            const double rank = share + (kind == FACE_FRONT ? 0 : kind == FACE_CAP ? 1e-7 : 2e-7);
            if (rank < hit->rank) {
                hit->rank = rank;
                hit->face = face;
            }
        }
    }
}

/* The share of the chord from p to q at which it first meets a face, and that face. With none,
   or with points that are not finite, they are 2 and -1. */
static inline double wall_crossing(const Wall *wall, const double p[3], const double q[3],
                                   int32_t *face) {
    const double y = wall_y(wall, p[1]);
    const double d[3] = {q[0] - p[0], wall_y(wall, q[1]) - y, q[2] - p[2]};
    *face = -1;
    if (!isfinite(d[0] + d[1] + d[2])) return WALL_MISSED;
    const int way = d[2] < 0 ? -1 : 1;
    const double width = wall->period / wall->layers, slack = way * wall->angle_tolerance;
    const double bins = wall_max(fabs(d[0]) * wall->bins_per_x, fabs(d[1]) * wall->bins_per_y);
    const double stride = 2 / wall_min(wall_max(bins, 2), wall->nx + wall->ny);
    const int64_t last = wall_layer(wall, q[2] + slack);
    struct WallHit hit = {WALL_MISSED, WALL_MISSED, -1};
    for (int64_t layer = wall_layer(wall, p[2] - slack); way * (last - layer) >= 0; layer += way) {
        const double near = (layer + (way < 0)) * width - p[2];
        const double enters = d[2] == 0 ? 0 : wall_clip((near - slack) / d[2]);
        const double leaves = d[2] == 0 ? 1 : wall_clip((near + way * width + slack) / d[2]);
        if (hit.share < enters) break;
        const int wrapped = wall_wrapped(wall, layer);
        const double from[3] = {p[0], y, p[2] - (layer - wrapped) * width};
        for (double start = enters; start <= leaves && start <= hit.share; start += stride)
            wall_try_bins(wall, wrapped, from, d, start, wall_min(start + stride, leaves), &hit);
    }
    *face = hit.face;
    return hit.share;
}

/* False only if no face is within `margin`, in x and y, of the chord's box. */
static inline int wall_is_near(const Wall *wall, const double p[3], const double q[3],
                               double margin) {
    if (!(fabs(q[2] - p[2]) < INFINITY)) return 1;
    const double ya = wall_y(wall, p[1]), yb = wall_y(wall, q[1]);
    const int row = wall->ny + 1;
    const int i0 = row * wall_bin_x(wall, wall_min(p[0], q[0]) - margin);
    const int i1 = row * (wall_bin_x(wall, wall_max(p[0], q[0]) + margin) + 1);
    const int j0 = wall_bin_y(wall, wall_min(ya, yb) - margin);
    const int j1 = wall_bin_y(wall, wall_max(ya, yb) + margin) + 1;
    const int64_t first = wall_layer(wall, wall_min(p[2], q[2]) - wall->angle_tolerance);
    const int64_t last = wall_layer(wall, wall_max(p[2], q[2]) + wall->angle_tolerance);
    int layer = wall_wrapped(wall, first);
    for (int k = 0; k <= last - first && k < wall->layers; k++) {
        const int32_t *before = wall->bins_before + (int64_t)layer * (wall->nx + 1) * row;
        if (before[i1 + j1] - before[i1 + j0] - before[i0 + j1] + before[i0 + j0]) return 1;
        layer = layer + 1 < wall->layers ? layer + 1 : 0;
    }
    return 0;
}

/* Whether a point is in the free region. A plate is solid at its first and last angle too. */
static inline int wall_contains(const Wall *wall, const double p[3]) {
    if (!isfinite(p[0] + p[1] + p[2])) return 0;
    const double slack = wall->angle_tolerance, y = wall_y(wall, p[1]);
    const int64_t last = wall_layer(wall, p[2] + slack);
    for (int64_t layer = wall_layer(wall, p[2] - slack); layer <= last; layer++) {
        const int wrapped = wall_wrapped(wall, layer);
        const double angle = p[2] - (layer - wrapped) * (wall->period / wall->layers);
        for (int k = wall->layer_starts[wrapped]; k < wall->layer_starts[wrapped + 1]; k++) {
            const int64_t prism = wall->layer_prisms[k];
            const double *strip = wall->faces + 10 * (int64_t)wall->prisms[3 * prism];
            if (angle < strip[0] - slack || angle > strip[1] + slack) continue;
            const int is_solid = wall->prisms[3 * prism + 2];
            if (prism_contains(wall, prism, p[0], y, angle) == is_solid) return 0;
        }
    }
    return 1;
}

void wall_crossings(const Wall *wall, int64_t count, const double *p, const double *q,
                    double *shares, int32_t *faces) {
    for (int64_t k = 0; k < count; k++)
        shares[k] = wall_crossing(wall, p + 3 * k, q + 3 * k, faces + k);
}

void wall_are_near(const Wall *wall, int64_t count, const double *p, const double *q,
                   double margin, int32_t *answers) {
    for (int64_t k = 0; k < count; k++)
        answers[k] = wall_is_near(wall, p + 3 * k, q + 3 * k, margin);
}

void wall_are_free(const Wall *wall, int64_t count, const double *points, int32_t *answers) {
    for (int64_t k = 0; k < count; k++) answers[k] = wall_contains(wall, points + 3 * k);
}

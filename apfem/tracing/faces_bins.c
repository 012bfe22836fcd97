/* Sort a wall's faces into uniform bins of (angle, x, y). */

struct WallFiling {
    int32_t *places, *latest, *bin_faces;
};

static void wall_file_box(const Wall *wall, int32_t face, int layer, const double box[4],
                          struct WallFiling *filing) {
    const double pad = 2 * wall->tolerance;
    const int i1 = wall_bin_x(wall, box[2] + pad), j1 = wall_bin_y(wall, box[3] + pad);
    for (int i = wall_bin_x(wall, box[0] - pad); i <= i1; i++)
        for (int j = wall_bin_y(wall, box[1] - pad); j <= j1; j++) {
            const int64_t bin = ((int64_t)layer * wall->nx + i) * wall->ny + j;
            if (filing->latest[bin] == face) continue;
            filing->latest[bin] = face;
            if (filing->bin_faces) filing->bin_faces[filing->places[bin]] = face;
            filing->places[bin]++;
        }
}

/* In pieces of about a bin's length, since the box of a slanting strip is mostly empty. */
static void wall_file_strip(const Wall *wall, int32_t face, int layer, struct WallFiling *filing) {
    const double *strip = wall->faces + 10 * (int64_t)face;
    const double width = wall->period / wall->layers;
    double ends[2][4];
    strip_ends(strip, wall_max(strip[0], layer * width), ends[0]);
    strip_ends(strip, wall_min(strip[1], (layer + 1) * width), ends[1]);
    const double bins = fabs(ends[0][2] - ends[0][0]) * wall->bins_per_x
                      + fabs(ends[0][3] - ends[0][1]) * wall->bins_per_y;
    const int pieces = 1 + (int)wall_min(bins, wall->nx + wall->ny);
    for (int piece = 0; piece < pieces; piece++) {
        double box[4] = {INFINITY, INFINITY, -INFINITY, -INFINITY};
        for (int corner = 0; corner < 4; corner++) {
            const double *cut = ends[corner / 2], u = (double)(piece + corner % 2) / pieces;
            for (int k = 0; k < 2; k++) {
                const double value = wall_mix(cut[k], cut[2 + k], u);
                box[k] = wall_min(box[k], value);
                box[2 + k] = wall_max(box[2 + k], value);
            }
        }
        wall_file_box(wall, face, layer, box, filing);
    }
}

/* Add each bin's number of faces to `places`, and list them from there if `bin_faces` is given.
   `latest` is work space, of -1 for each bin. */
void wall_file_faces(const Wall *wall, int32_t count, int32_t *places, int32_t *latest,
                     int32_t *bin_faces) {
    struct WallFiling filing = {places, latest, bin_faces};
    const double layers_per_angle = wall->layers / wall->period;
    for (int32_t face = 0; face < count; face++) {
        const double *angles = wall->faces + 10 * (int64_t)face;
        const int64_t kind = wall->labels[2 * face], prism = wall->labels[2 * face + 1];
        if (kind == FACE_OPEN) continue;
        const int first = wall_bin(angles[0] * layers_per_angle, wall->layers);
        const int last = wall_bin(angles[1] * layers_per_angle, wall->layers);
        for (int layer = first; layer <= last; layer++)
            if (kind == FACE_CAP)
                wall_file_box(wall, face, layer, wall->prism_boxes + 4 * prism, &filing);
            else
                wall_file_strip(wall, face, layer, &filing);
    }
}

/* ---- The gauge of a piecewise set ----
 *
 * Half the squared gauge at z is the largest z.y - h(y)^2 / 2. That function is concave, and quadratic on each cell.
 * So a walk over the faces of the fan ends at the top, as soon as no ray that is joined to the face leads up.
 */

/* Whether the cell has every ray of the face. If so, `slots` gets their places in it. */
static int cell_has_face(const index_type *cell, int n, const Start *face, int *slots) {
    for (int k = face->size - 1; k >= 0; k--) {
        int slot = 0;
        while (slot < n && (int)cell[slot] != face->rays[k]) slot++;
        if (slot == n) return 0;
        slots[k] = slot;
    }
    return 1;
}

/* The slope of the function along one ray of a cell that has the face. */
static real slope_along(const Part *part, long cell, int slot, const Start *face, const int *slots, const real *z) {
    int n = part->dimension;
    const real *form = part->forms + (cell * n + slot) * n;
    real slope = dot(part->rows + (long)part->cells[cell * n + slot] * n, z, n);
    for (int k = 0; k < face->size; k++) slope -= form[slots[k]] * face->weights[k];
    return slope;
}

/* A Newton step on the face. It stops where a weight reaches zero, and drops that ray. */
static void step_on_face(const Part *part, long cell, const int *slots, real *slopes, Start *face) {
    int n = part->dimension;
    real S[MOST_DIMENSION][MOST_DIMENSION];
    for (int k = 0; k < face->size; k++) {
        for (int l = 0; l <= k; l++) S[k][l] = part->forms[(cell * n + slots[k]) * n + slots[l]];
        S[k][k] += part->ridge;
    }
    solve_definite(S, slopes, face->size, part->ridge);
    real length = 1;
    int spent = -1;
    for (int k = 0; k < face->size; k++) {
        if (face->weights[k] + length * slopes[k] < 0) {
            length = -face->weights[k] / slopes[k];
            spent = k;
        }
    }
    for (int k = 0; k < face->size; k++) face->weights[k] = larger(0, face->weights[k] + length * slopes[k]);
    if (spent >= 0) {
        face->size--;
        face->rays[spent] = face->rays[face->size];
        face->weights[spent] = face->weights[face->size];
    }
}

/* The steepest slope along a ray that is joined to the face, and the thinnest cell around the face. */
static real steepest_ray(const Part *part, const Start *face, const real *z, int *ray, real *thinness) {
    int n = part->dimension;
    int slots[MOST_DIMENSION];
    real steepest = 0;
    *thinness = 0;
    for (long at = part->star_starts[face->rays[0]]; at < (long)part->star_starts[face->rays[0] + 1]; at++) {
        long cell = part->stars[at];
        if (!cell_has_face(part->cells + cell * n, n, face, slots)) continue;
        *thinness = larger(*thinness, part->thinness[cell]);
        unsigned long in_face = 0;
        for (int k = 0; k < face->size; k++) in_face |= 1ul << slots[k];
        for (int slot = 0; slot < n; slot++) {
            real slope = in_face >> slot & 1 ? 0 : slope_along(part, cell, slot, face, slots, z);
            if (slope > steepest) {
                steepest = slope;
                *ray = (int)part->cells[cell * n + slot];
            }
        }
    }
    return steepest;
}

/* For a unit vector z. */
static real piecewise_gauge(const Part *part, const real *z, Start *face, real *normal) {
    int n = part->dimension;
    for (int step = 0; step < MOST_WALK_STEPS; step++) {
        if (face->size == 0) {
            face->size = 1;
            face->rays[0] = highest_row(part->rows, part->count, z, n);
            face->weights[0] = dot(part->rows + (long)face->rays[0] * n, z, n);
        }
        int slots[MOST_DIMENSION];
        long at = part->star_starts[face->rays[0]];
        long last = (long)part->star_starts[face->rays[0] + 1] - 1;
        while (!cell_has_face(part->cells + (long)part->stars[at] * n, n, face, slots) && at < last) at++;
        long cell = part->stars[at];

        real slopes[MOST_DIMENSION];
        real steepest = 0;
        real size = part->longest_ray; /* of the terms in a slope */
        for (int k = 0; k < face->size; k++) {
            slopes[k] = slope_along(part, cell, slots[k], face, slots, z);
            steepest = larger(steepest, FABS(slopes[k]));
            size += face->weights[k];
        }
        real flat = 2 * EPSILON * size;
        if (steepest > flat) {
            step_on_face(part, cell, slots, slopes, face);
            continue;
        }
        int ray = 0;
        real thinness;
        steepest = larger(steepest, steepest_ray(part, face, z, &ray, &thinness));
        if (steepest > flat) {
            face->rays[face->size] = ray;
            face->weights[face->size++] = 0;
            continue;
        }
        fill(normal, 0, n);
        for (int k = 0; k < face->size; k++) add_scaled(normal, face->weights[k], part->rows + (long)face->rays[k] * n, n);
        real squared_support = dot(normal, z, n) - dot(slopes, face->weights, face->size);
        copy_scaled(normal, 1 / SQRT(squared_support), normal, n);
        /* The slopes that are left, with their rounding, bound how much higher the top can be. */
        return dot(normal, z, n) + 2 * (steepest + (real)(n + 2) * EPSILON / 2 * size) * thinness * part->slope;
    }
    fill(normal, 0, n);
    face->size = 0;
    return INFINITE;
}

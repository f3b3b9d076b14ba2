/* ---- The gauge of a hull of ellipsoids ----
 *
 * It is the largest y.z over the y at which no ellipsoid's support is above 1. Few ellipsoids touch at one point, so an
 * interior-point method runs on a working set of them. Its duals weigh the points that touch. What those add up to
 * gives a bound from above, whether or not the method has converged.
 */

typedef struct {
    int members[MOST_WORKING];
    real duals[MOST_WORKING], slacks[MOST_WORKING], heights[MOST_WORKING], radii[MOST_WORKING];
    real axes[MOST_WORKING][MOST_DIMENSION];   /* the unit vector that its root takes to where it touches */
    real points[MOST_WORKING][MOST_DIMENSION]; /* where it touches */
} Working;

/* The support of ellipsoid i at y. `axis` gets root' y. */
static real ellipsoid_support(const Part *part, long i, const real *y, real *axis) {
    int n = part->dimension;
    fill(axis, 0, n);
    for (int a = 0; a < n; a++) add_scaled(axis, y[a], part->roots + (i * n + a) * n, a + 1);
    return norm(axis, n) + dot(part->offsets + i * n, y, n);
}

static void furthest_of_hull(const Part *part, const real *y, real *point) {
    int n = part->dimension;
    real axis[MOST_DIMENSION];
    real top = -INFINITE;
    for (long i = 0; i < part->count; i++) {
        real height = ellipsoid_support(part, i, y, axis);
        if (!(height > top)) continue;
        top = height;
        copy_scaled(axis, 1 / (norm(axis, n) + EPSILON), axis, n);
        for (int a = 0; a < n; a++) point[a] = part->offsets[i * n + a] + dot(part->roots + (i * n + a) * n, axis, a + 1);
    }
}

/* The next working set has the anchor, the members that carry weight, and then the highest. Returns the support. */
static real exchange(const Part *part, const real *y, real least_dual, int kept, Working *set) {
    int size = part->working_size;
    int members[MOST_WORKING];
    real merits[MOST_WORKING];
    real axis[MOST_DIMENSION];
    real top = 0;
    int filled = 0;
    for (int i = 0; i < part->count; i++) {
        real merit = ellipsoid_support(part, i, y, axis);
        top = larger(top, merit);
        for (int k = 0; k < kept; k++) {
            if (set->members[k] == i && set->duals[k] > least_dual) merit += 1 + set->duals[k];
        }
        if (i == part->anchor) merit = INFINITE;
        if (filled == size && !(merit > merits[size - 1])) continue;
        int place = filled < size ? filled++ : size - 1;
        for (; place > 0 && merit > merits[place - 1]; place--) {
            merits[place] = merits[place - 1];
            members[place] = members[place - 1];
        }
        merits[place] = merit;
        members[place] = i;
    }
    for (int k = 0; k < filled; k++) set->members[k] = members[k];
    return top;
}

/* Where each member touches in the direction y. Returns the largest height. */
static real touch(const Part *part, const real *y, Working *set) {
    int n = part->dimension;
    real top = 0;
    for (int k = 0; k < part->working_size; k++) {
        long i = set->members[k];
        set->heights[k] = ellipsoid_support(part, i, y, set->axes[k]);
        set->radii[k] = norm(set->axes[k], n) + EPSILON;
        copy_scaled(set->axes[k], 1 / set->radii[k], set->axes[k], n);
        for (int a = 0; a < n; a++) {
            set->points[k][a] = part->offsets[i * n + a] + dot(part->roots + (i * n + a) * n, set->axes[k], a + 1);
        }
        top = larger(top, set->heights[k]);
    }
    return top;
}

static void newton_step(const Part *part, const real *z, real *y, Working *set) {
    int n = part->dimension;
    int size = part->working_size;
    real S[MOST_DIMENSION][MOST_DIMENSION];
    real move[MOST_DIMENSION];
    real wanted[MOST_WORKING], slack_steps[MOST_WORKING], dual_steps[MOST_WORKING];
    real gap = dot(set->duals, set->slacks, size);
    real infeasibility = 0;
    real scale = 0;
    for (int k = 0; k < size; k++) infeasibility += FABS(set->duals[k] * (set->heights[k] + set->slacks[k] - 1));
    real target = larger(gap / 10, infeasibility / 50) / (real)size;

    for (int a = 0; a < n; a++) fill(S[a], 0, n);
    copy_scaled(move, 1, z, n);
    for (int k = 0; k < size; k++) {
        const real *root = part->roots + (long)set->members[k] * n * n;
        const real *offset = part->offsets + (long)set->members[k] * n;
        const real *point = set->points[k];
        real bending = set->duals[k] / set->radii[k];
        real stiffness = set->duals[k] / set->slacks[k];
        for (int a = 0; a < n; a++) {
            for (int b = 0; b <= a; b++) {
                real across = dot(root + a * n, root + b * n, b + 1) - (point[a] - offset[a]) * (point[b] - offset[b]);
                S[a][b] += bending * across + stiffness * point[a] * point[b];
            }
        }
        scale += bending + stiffness;
        wanted[k] = (target + set->duals[k] * (set->heights[k] + set->slacks[k] - 1)) / set->slacks[k];
        add_scaled(move, -wanted[k], point, n);
    }
    solve_definite(S, move, n, EPSILON * scale);

    const real fraction = (real)0.99;
    real primal = smaller(1, norm(y, n) / (2 * norm(move, n) + EPSILON));
    real dual = 1;
    for (int k = 0; k < size; k++) {
        real rise = dot(set->points[k], move, n);
        slack_steps[k] = 1 - set->heights[k] - set->slacks[k] - rise;
        dual_steps[k] = wanted[k] - set->duals[k] + set->duals[k] * rise / set->slacks[k];
        if (fraction * set->slacks[k] + primal * slack_steps[k] < 0) primal = -fraction * set->slacks[k] / slack_steps[k];
        if (fraction * set->duals[k] + dual * dual_steps[k] < 0) dual = -fraction * set->duals[k] / dual_steps[k];
    }
    add_scaled(y, primal, move, n);
    add_scaled(set->slacks, primal, slack_steps, size);
    add_scaled(set->duals, dual, dual_steps, size);
}

/* The gauge of the working set's hull, from above. It starts from a y with a support of 1. */
static real solve_working_set(const Part *part, const real *z, real tolerance, real enough, real *y, Working *set) {
    int n = part->dimension;
    int size = part->working_size;
    real estimate = larger(dot(z, y, n), (real)0.1);
    real above = INFINITE;
    real sum = 0;
    copy_scaled(y, (real)0.9, y, n);
    real top = touch(part, y, set);
    for (int k = 0; k < size; k++) {
        set->slacks[k] = 1 - set->heights[k];
        sum += 1 / set->slacks[k];
    }
    for (int k = 0; k < size; k++) set->duals[k] = estimate / sum / set->slacks[k];
    for (int step = 0; step < MOST_NEWTON_STEPS; step++) {
        real missing[MOST_DIMENSION];
        copy_scaled(missing, 1, z, n);
        sum = 0;
        for (int k = 0; k < size; k++) {
            add_scaled(missing, -set->duals[k], set->points[k], n);
            sum += set->duals[k];
        }
        above = smaller(sum + part->slope * norm(missing, n), above);
        if (!(above > enough && above * top > dot(z, y, n) * (1 + tolerance))) break;
        newton_step(part, z, y, set);
        top = touch(part, y, set);
    }
    return above;
}

/* For a unit vector z. It stops as soon as the gauge is known to be at most `enough`. */
static real newton_gauge(const Part *part, const real *z, real enough, Start *start, real *normal) {
    int n = part->dimension;
    Working set;
    real y[MOST_DIMENSION] = {0};
    real tolerance = (real)1e-3; /* while the working set is a mere guess */
    real above = INFINITE;
    real below = -INFINITE;
    fill(normal, 0, n);
    copy_scaled(y, 1, start->size && dot(start->weights, z, n) > 0 ? start->weights : z, n);
    copy_scaled(y, 1 / exchange(part, y, 0, 0, &set), y, n);
    for (int round = 0; round < MOST_EXCHANGES; round++) {
        above = smaller(solve_working_set(part, z, tolerance, enough, y, &set), above);
        real own_top = touch(part, y, &set);
        real top = exchange(part, y, above * SQRT(tolerance) / 16, part->working_size, &set);
        if (!(top > 0 && top < INFINITE)) break;
        copy_scaled(y, 1 / top, y, n);
        if (dot(y, z, n) > below) {
            below = dot(y, z, n);
            copy_scaled(normal, 1, y, n);
        }
        if (above <= larger(enough, below * (1 + GAUGE_TOLERANCE))) break;
        if (tolerance <= GAUGE_TOLERANCE / 2 && top <= own_top) break; /* rounding allows no more */
        tolerance = smaller(tolerance, larger(GAUGE_TOLERANCE / 2, (top / own_top - 1) / 10));
    }
    start->size = 1;
    copy_scaled(start->weights, 1, normal, n);
    return above;
}

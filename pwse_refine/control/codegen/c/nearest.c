/* ---- The nearest input that obeys some rows ---- */

/* The limits come first, as `slope.u + offset <= 0`. Each cut after them says that `slope.u + offset` is at most the
 * next gauge. When there is no room left, a new cut takes the place of the oldest. */
typedef struct {
    int cuts, next;
    real slopes[LIMITS + MOST_CUTS][M];
    real offsets[LIMITS + MOST_CUTS];
} Rows;

static int row_count(const Rows *rows) { return LIMITS + rows->cuts; }

static real room_of(const Rows *rows, int row, real level) { return (row < LIMITS ? 0 : level) - rows->offsets[row]; }

#if M == 1
/* Overwrite u by the nearest point at which no cut is above the level. Returns 0 if there is none. */
static int project(const Rows *rows, real level, real *u) {
    real low = -INFINITE;
    real high = INFINITE;
    for (int row = 0; row < row_count(rows); row++) {
        real slope = rows->slopes[row][0];
        real room = room_of(rows, row, level);
        if (slope > 0) high = smaller(high, room / slope);
        if (slope < 0) low = larger(low, room / slope);
        if (slope == 0 && room < 0) return 0;
    }
    u[0] = smaller(larger(u[0], low), high);
    return low <= high;
}
#else
/* The row that u is furthest outside, beyond rounding; or -1. */
static int most_violated(const Rows *rows, real level, const real *u, const int *active, int count) {
    int worst = -1;
    real furthest = 0;
    for (int row = 0; row < row_count(rows); row++) {
        const real *slope = rows->slopes[row];
        real room = room_of(rows, row, level);
        real excess = dot(slope, u, M) - room;
        for (int k = 0; k < count; k++) excess = active[k] == row ? 0 : excess;
        if (excess > 4 * EPSILON * FABS(room) && excess > furthest * norm(slope, M)) {
            furthest = excess / norm(slope, M);
            worst = row;
        }
    }
    return worst;
}

/* Split `slope` into a sum of the active rows, with the `shares`, and a rest at right angles to them. */
static void split(const Rows *rows, const int *active, int count, const real *slope, real *shares, real *rest) {
    real basis[M + 1][M];
    real R[M + 1][M + 1];
    for (int k = 0; k <= count; k++) {
        copy_scaled(basis[k], 1, k < count ? rows->slopes[active[k]] : slope, M);
        fill(R[k], 0, M + 1);
        for (int pass = 0; pass < 2; pass++) { /* the second removes the first one's rounding */
            for (int l = 0; l < k; l++) {
                real along = dot(basis[k], basis[l], M);
                R[k][l] += along;
                add_scaled(basis[k], -along, basis[l], M);
            }
        }
        if (k < count) {
            R[k][k] = norm(basis[k], M);
            copy_scaled(basis[k], 1 / R[k][k], basis[k], M);
        }
    }
    copy_scaled(rest, 1, basis[count], M);
    copy_scaled(shares, 1, R[count], count);
    for (int k = count - 1; k >= 0; k--) {
        shares[k] /= R[k][k];
        add_scaled(shares, -shares[k], R[k], k);
    }
}

/* The dual active-set method of Goldfarb and Idnani. */
static int project_once(const Rows *rows, real level, real *u) {
    int active[M + 1] = {0};
    real duals[M + 1] = {0};
    int count = 0;
    int row = most_violated(rows, level, u, active, count);
    for (int step = 0; step < MOST_PROJECTION_STEPS && row >= 0; step++) {
        const real *slope = rows->slopes[row];
        real shares[M + 1], rest[M];
        split(rows, active, count, slope, shares, rest);
        int is_independent = count < M && norm(rest, M) > 16 * EPSILON * norm(slope, M);
        real length = is_independent ? (dot(slope, u, M) - room_of(rows, row, level)) / dot(rest, rest, M) : INFINITE;
        int dropped = -1;
        for (int k = 0; k < count; k++) {
            if (shares[k] > 0 && duals[k] / shares[k] < length) {
                length = duals[k] / shares[k];
                dropped = k;
            }
        }
        if (!(length < INFINITE)) return 0;
        if (is_independent) add_scaled(u, -length, rest, M);
        add_scaled(duals, -length, shares, count);
        duals[count] += length;
        if (dropped >= 0) {
            count--;
            active[dropped] = active[count];
            duals[dropped] = duals[count];
            duals[count] = duals[count + 1];
        } else {
            active[count++] = row;
            duals[count] = 0;
            row = most_violated(rows, level, u, active, count);
        }
    }
    return row < 0;
}

/* Overwrite u by the nearest point at which no cut is above the level. Returns 0 if there is none. A start that is far
 * off leaves much rounding, which the second pass removes. */
static int project(const Rows *rows, real level, real *u) {
    return project_once(rows, level, u) && project_once(rows, level, u);
}
#endif

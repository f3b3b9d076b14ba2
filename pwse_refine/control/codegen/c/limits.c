/* ---- The limits on the input, at one state ---- */

enum { OWN_LIMIT, CHANGE_LIMIT, OTHER_LIMIT }; /* where limits conflict, the later ranks give way */

/* Each is `slope.u + height <= 0`. The slopes are the first of the `Rows`. */
typedef struct {
    int node;
    real heights[LIMITS + 1];
    real sizes[LIMITS + 1]; /* of the terms in a height */
} Limits;

/* A mere bound has no `usual_sizes`, and no rounding: u is clipped to it. */
static real rounding_of(const Limits *limits, const Rows *rows, int row, const real *u) {
    real usual = usual_sizes[(long)limits->node * LIMITS + row];
    real size = 0;
    if (usual == 0) return 0;
    for (int j = 0; j < M; j++) size += FABS(rows->slopes[row][j] * u[j]);
    return STEP_ROUNDING * (limits->sizes[row] + larger(size, usual));
}

static int obeys(const Limits *limits, const Rows *rows, int row, const real *u) {
    return dot(rows->slopes[row], u, M) + limits->heights[row] + rounding_of(limits, rows, row, u) <= 0;
}

/* Each row is moved in by twice the rounding that it has at inputs of the size of u. */
static void move_in(const Limits *limits, Rows *rows, const real *u) {
    for (int row = 0; row < LIMITS; row++) {
        rows->offsets[row] = limits->heights[row] + 2 * rounding_of(limits, rows, row, u);
    }
}

/* As `project`. But where it returns 1, u has been shown to keep the limits. */
static int project_within(const Limits *limits, Rows *rows, real level, real *u) {
    const real *lowest = lowest_inputs + limits->node * M;
    const real *highest = highest_inputs + limits->node * M;
    for (int attempt = 0; attempt < 3; attempt++) {
        int row = 0;
        if (!project(rows, level, u)) return 0;
        for (int j = 0; j < M; j++) u[j] = smaller(larger(u[j], lowest[j]), highest[j]);
        while (row < LIMITS && obeys(limits, rows, row, u)) row++;
        if (row == LIMITS) return 1;
        move_in(limits, rows, u);
    }
    return 0;
}

/* Overwrite u by the input within the limits that is nearest to `u - distance * slope`, if there is one. */
static int moved(const Limits *limits, Rows *rows, real distance, const real *slope, real *u) {
    real trial[M];
    copy_scaled(trial, 1, u, M);
    add_scaled(trial, -distance, slope, M);
    move_in(limits, rows, u);
    if (!project_within(limits, rows, 0, trial) || !is_usable(trial, M)) return 0;
    copy_scaled(u, 1, trial, M);
    return 1;
}

/* Within a rank, each row that can still be kept is kept. Each of the others is then passed as little as it can be. */
static void give_way(Limits *limits, Rows *rows, real *u) {
    const index_type *ranks = limit_ranks + (long)limits->node * LIMITS;
    real stated[LIMITS + 1];
    copy_scaled(stated, 1, limits->heights, LIMITS);
    fill(limits->heights, -INFINITE, LIMITS);
    for (int rank = OWN_LIMIT; rank <= OTHER_LIMIT; rank++) {
        for (int row = 0; row < LIMITS; row++) {
            if ((int)ranks[row] != rank) continue;
            limits->heights[row] = stated[row];
            if (obeys(limits, rows, row, u) || moved(limits, rows, 0, rows->slopes[row], u)) continue;
            limits->heights[row] = -INFINITE;
        }
        for (int row = 0; row < LIMITS; row++) {
            const real *slope = rows->slopes[row];
            if ((int)ranks[row] != rank || limits->heights[row] > -INFINITE) continue;
            moved(limits, rows, FAR / norm(slope, M), slope, u);
            /* The row is no longer moved in. If u passes it, the row goes just beyond u. */
            real rounding = rounding_of(limits, rows, row, u);
            real excess = dot(slope, u, M) + stated[row];
            limits->heights[row] = (excess > 0 ? -dot(slope, u, M) - rounding / 2 : stated[row]) - 2 * rounding;
        }
    }
}

/* Set the limits up, with no cuts, and write to u an input within them. Returns whether none had to give way. */
static int admit(Limits *limits, Rows *rows, int node, const real *x, real *u) {
    limits->node = node;
    rows->cuts = rows->next = 0;
    for (int row = 0; row < LIMITS; row++) {
        long limit = (long)node * LIMITS + row;
        const real *on_state = limits_on_state + limit * N;
        limits->heights[row] = dot(on_state, x, N) - limit_bounds[limit];
        limits->sizes[row] = FABS(limit_bounds[limit]);
        for (int i = 0; i < N; i++) limits->sizes[row] += FABS(on_state[i] * x[i]);
        copy_scaled(rows->slopes[row], 1, limits_on_input + limit * M, M);
    }
    copy_scaled(u, 1, resting_inputs + node * M, M);
    if (moved(limits, rows, 0, u, u)) return 1;
    give_way(limits, rows, u);
    move_in(limits, rows, u);
    return 0;
}

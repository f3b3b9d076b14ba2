/* ---- The filter ----
 *
 * The next gauge is a convex function of u, so each evaluation gives cuts that lie below it. The wanted input is
 * projected onto the limits and the cuts so far, until the gauge there is low enough. With one input that is Newton's
 * method.
 */

typedef struct {
    int node;
    int edge;       /* the one that the input must serve, or -1 for all that leave the node */
    real offset[N]; /* x less the node's centre */
    const real *x, *w;
    real rounding;  /* of the last next gauge */
    int started_at; /* the node whose parts the starts belong to */
    Start starts[PARTS];
    Limits limits;
    Rows rows;
} Step;

static void start_at(Step *step, int node) {
    for (int k = 0; k < PARTS && node != step->started_at; k++) step->starts[k].size = 0;
    step->started_at = node;
}

/* The offset from the next node's centre, before the unseen disturbance. Returns what rounding can add to the gauge. */
static real next_offset(const Step *step, int edge, const real *u, real *next) {
    real error = 0;
    for (int i = 0; i < N; i++) {
        long row = (long)edge_modes[edge] * N + i;
        next[i] = drifts[(long)edge * N + i];
        real size = FABS(next[i]) + push_sizes[i];
        for (int j = 0; j < N; j++) {
            next[i] += A[row * N + j] * step->offset[j];
            size += FABS(A[row * N + j]) * (FABS(step->offset[j]) + FABS(step->x[j]) / (N + M));
        }
        for (int j = 0; j < M; j++) {
            next[i] += B[row * M + j] * u[j];
            size += FABS(B[row * M + j] * u[j]);
        }
#if PWSE_DISTURBANCES
        for (int j = 0; j < PWSE_DISTURBANCES; j++) {
            next[i] += E[row * PWSE_DISTURBANCES + j] * step->w[j];
            size += FABS(E[row * PWSE_DISTURBANCES + j] * step->w[j]);
        }
#endif
        error += STEP_ROUNDING * size * state_slopes[i];
    }
    return error;
}

/* A bound on the next gauge under u. Each edge and part that is above the level adds a cut. `doubt` gets the most by
 * which a cut falls short of its bound. */
static real next_gauge(Step *step, const real *u, real level, real *doubt) {
    Rows *rows = &step->rows;
    real worst = 0;
    *doubt = step->rounding = 0;
    for (int place = leaving_starts[step->node]; place < leaving_starts[step->node + 1]; place++) {
        int edge = leaving[place];
        if (step->edge >= 0 && edge != step->edge) continue;
        real next[N];
        real error = next_offset(step, edge, u, next);
        step->rounding = larger(step->rounding, error + CURVED_ROUNDING + EPSILON);
        int arrival = edge_arrivals[edge];
        start_at(step, edge_ends[edge]);
        for (int k = 0; k < PARTS; k++) {
            const Part *part = &parts[edge_ends[edge] * PARTS + k];
            real z[MOST_DIMENSION], normal[MOST_DIMENSION], on_state[N];
            real load;
            seen_by(part, next, z);
            real gauge = worst_gauge(part, arrival, z, level - error, &step->starts[k], normal, &load) + error;
            if (!is_finite(&gauge)) return INFINITE;
            worst = larger(worst, gauge);
            if (gauge <= level) continue;
            real below = dot(normal, z, part->dimension) + load;
            real *slope = rows->slopes[LIMITS + rows->next];
            pulled_back(part, normal, on_state);
            fill(slope, 0, M);
            for (int i = 0; i < N; i++) add_scaled(slope, on_state[i], B + ((long)edge_modes[edge] * N + i) * M, M);
            rows->offsets[LIMITS + rows->next] = below - dot(slope, u, M);
            rows->next = (rows->next + 1) % MOST_CUTS;
            rows->cuts += rows->cuts < MOST_CUTS;
            *doubt = larger(*doubt, gauge - below);
        }
    }
    return worst;
}

/* Write to u the input nearest to `wanted` whose next gauge is at most the level. Returns whether it found one. The
 * cuts aim at `target`, or lower. */
static int nearest(Step *step, const real *wanted, real level, real target, real *u) {
    for (int round = 0; round < MOST_ROUNDS; round++) {
        real doubt;
        copy_scaled(u, 1, wanted, M);
        if (!project_within(&step->limits, &step->rows, target, u)) return 0;
        real gauge = next_gauge(step, u, level, &doubt);
        if (gauge <= level) return 1;
        if (!is_finite(&gauge)) return 0;
        target = smaller(target, level - 2 * doubt);
    }
    return 0;
}

/* The input to fall back on: starting from u, lower the next gauge until it is at the level, or as low as it can be.
 * Each round asks for the level half way between the best so far and one that is known to be out of reach. */
static real safest(Step *step, real level, real *u) {
    real doubt;
    real floor = 0;
    real lowest = next_gauge(step, u, 0, &doubt);
    for (int round = 0; round < MOST_ROUNDS && lowest > level && lowest < INFINITE; round++) {
        real trial[M];
        real aim = (floor + lowest - doubt) / 2;
        if (lowest - floor <= 2 * doubt + LEAST_AIM * larger(lowest, 1)) break;
        copy_scaled(trial, 1, u, M);
        if (!project_within(&step->limits, &step->rows, aim, trial)) {
            floor = aim;
            continue;
        }
        real gauge = next_gauge(step, trial, aim, &doubt);
        if (gauge < lowest) {
            lowest = gauge;
            copy_scaled(u, 1, trial, M);
        }
    }
    return lowest;
}

/* The rows that were made at a far-off wish carry its rounding. */
static void start_again(Step *step, const real *u) {
    step->rows.cuts = step->rows.next = 0;
    move_in(&step->limits, &step->rows, u);
}

/* Where a set has no margin, the next state may have to lie on its boundary, and no check can show that it is not past
 * that by its rounding. It is kept as far inside as it can be, since it might never come back. */
static int on_boundary(Step *step, const real *wanted, const real *near, real *u) {
    static const real heights[] = {-4096, -64, -4, 0, 8}; /* above 1, in roundings */
    real doubt;
    start_again(step, near);
    next_gauge(step, near, 0, &doubt);
    real rounding = step->rounding;
    for (int k = 0; k < 5; k++) {
        real target = 1 + heights[k] * rounding;
        real level = larger(1, target + 4 * rounding);
        if (level > INSIDE) break; /* this rounding is not small beside the limits' own numbers */
        if (nearest(step, wanted, level, target, u)) return 1;
    }
    return 0;
}

/* An input that holds the state on the boundary is mostly at a limit. Any shortfall would add up from step to step, so
 * u takes a short step down each cut that is about 1, and the limits stop it. */
static void descend(Step *step, real *u) {
    const real drop = 4 * LEAST_AIM;
    Rows *rows = &step->rows;
    real trial[M];
    real doubt;
    real top = 0;
    start_again(step, u);
    next_gauge(step, u, 0, &doubt);
    copy_scaled(trial, 1, u, M);
    for (int row = LIMITS; row < row_count(rows); row++) {
        real height = dot(rows->slopes[row], u, M) + rows->offsets[row];
        real steepness = norm(rows->slopes[row], M);
        int is_short = drop < steepness * FAR * LEAST_AIM;
        top = larger(top, height);
        if (height > 1 - drop && is_short) add_scaled(trial, -drop / steepness / steepness, rows->slopes[row], M);
    }
    if (!project_within(&step->limits, rows, top, trial)) return;
    real before = next_gauge(step, u, 1, &doubt);
    if (next_gauge(step, trial, 1, &doubt) <= before + EPSILON) copy_scaled(u, 1, trial, M);
}

/* For where `nearest` fails. It starts from an admissible u, and returns whether it ends with a safe one. */
static int fall_back(Step *step, const real *wanted, real level, int is_inside, real *u) {
    real found[M];
    real doubt;
    start_again(step, u);
    real lowest = safest(step, level, u);
    real nearly = lowest + 2 * LEAST_AIM;
    int has_no_margin = TAKES_BOUNDARY && is_inside && nearly > 1;
    int is_on_boundary = has_no_margin && on_boundary(step, wanted, u, found);
    if (lowest <= 1) nearly = smaller(nearly, 1);
    if (is_on_boundary || (lowest > level && nearest(step, wanted, nearly, nearly - LEAST_AIM, found))) {
        copy_scaled(u, 1, found, M);
    }
    if (has_no_margin) descend(step, u);
    return is_on_boundary || next_gauge(step, u, ACCEPTED, &doubt) <= ACCEPTED;
}

/* A wish that is very far off is drawn in along its line, so that no square overflows. */
static void draw_in(const real *resting, const real *wanted, real *near) {
    real distance = 0;
    for (int j = 0; j < M; j++) distance = larger(distance, FABS(wanted[j] - resting[j]));
    for (int j = 0; j < M; j++) {
        near[j] = distance > FAR ? resting[j] + (wanted[j] - resting[j]) / distance * FAR : wanted[j];
    }
}

/* Find the node and the edge. Returns whether the index is in range; if not, the node is 0. */
static int placed(Step *step, int index) {
    int is_used = PWSE_EDGE_IS_KNOWN || PWSE_HAS_GRAPH;
    int exists = index >= 0 && index < (PWSE_EDGE_IS_KNOWN ? PWSE_EDGES : PWSE_NODES);
    step->edge = PWSE_EDGE_IS_KNOWN ? index : -1;
    step->node = !exists ? 0 : PWSE_EDGE_IS_KNOWN ? edge_starts[index] : index;
    return exists || !is_used;
}

int pwse_filter(const pwse_real *x, const pwse_real *wanted, int mode, const pwse_real *w, pwse_real *u) {
    Step step;
    real admitted[M], wish[M], found[M], gradient[N];
    if (!u) return -1;
    int is_placed = placed(&step, mode);
    const real *resting = resting_inputs + step.node * M;
    if (!is_usable(x, N)) {
        copy_scaled(u, 1, resting, M);
        return -1;
    }
    int keeps_limits = admit(&step.limits, &step.rows, step.node, x, admitted);
    if (!is_placed || !is_a_wish(wanted) || !is_in_range(w)) {
        copy_scaled(u, 1, admitted, M);
        return -1;
    }
    step.x = x;
    step.w = w;
    for (int i = 0; i < N; i++) step.offset[i] = x[i] - centres[step.node * N + i];
    step.started_at = -1;
    start_at(&step, step.node);
    draw_in(resting, wanted, wish);

    real gauge = set_gauge(step.node, step.offset, DECAY < 1 ? 0 : 1, step.starts, gradient);
    real level = smaller(gauge < 1 ? 1 - (1 - DECAY) * (1 - gauge) : 1, HIGHEST_LEVEL);
    int is_inside = is_finite(&gauge) && gauge <= INSIDE;
    int is_safe = nearest(&step, wish, level, level - LEAST_AIM, found);
    if (!is_safe) {
        copy_scaled(found, 1, admitted, M);
        is_safe = fall_back(&step, wish, level, is_inside, found);
    }
    if (!is_usable(found, M)) {
        is_safe = 0;
        copy_scaled(found, 1, admitted, M);
    }
    copy_scaled(u, 1, found, M);
    return !(is_safe && is_inside && keeps_limits);
}

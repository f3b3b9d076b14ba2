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
    const real *resting; /* an input within the node's limits */
    int started_at;      /* the node whose parts the starts belong to */
    Start starts[PARTS];
    Rows rows;
} Step;

static void start_at(Step *step, int node) {
    for (int k = 0; k < PARTS && node != step->started_at; k++) step->starts[k].size = 0;
    step->started_at = node;
}

/* Each row is moved in by more than its rounding, unless `spare` is 0. */
static void set_limits(Step *step, real spare) {
    step->rows.cuts = step->rows.next = 0;
    for (int row = 0; row < LIMITS; row++) {
        long limit = (long)step->node * LIMITS + row;
        const real *on_state = limits_on_state + limit * N;
        real size = limit_sizes[limit];
        for (int i = 0; i < N; i++) size += FABS(on_state[i] * step->x[i]);
        copy_scaled(step->rows.slopes[row], 1, limits_on_input + limit * M, M);
        step->rows.offsets[row] = dot(on_state, step->x, N) - limit_bounds[limit] + spare * STEP_ROUNDING * size;
    }
}

static void clip(const Step *step, real *u) {
    int first = step->node * M;
    for (int j = 0; j < M; j++) u[j] = smaller(larger(u[j], lowest_inputs[first + j]), highest_inputs[first + j]);
}

/* Rows that are mere bounds hold exactly, since u has been clipped. They have no size. */
static int obeys_limits(const Step *step, const real *u) {
    for (int row = 0; row < LIMITS; row++) {
        long limit = (long)step->node * LIMITS + row;
        real height = dot(limits_on_state + limit * N, step->x, N) + dot(limits_on_input + limit * M, u, M);
        real size = limit_sizes[limit];
        for (int i = 0; i < N; i++) size += FABS(limits_on_state[limit * N + i] * step->x[i]);
        if (!(height + STEP_ROUNDING * size <= limit_bounds[limit])) return 0;
    }
    return 1;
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
    *doubt = 0;
    for (int place = leaving_starts[step->node]; place < leaving_starts[step->node + 1]; place++) {
        int edge = leaving[place];
        if (step->edge >= 0 && edge != step->edge) continue;
        real next[N];
        real error = next_offset(step, edge, u, next);
        int arrival = edge_arrivals[edge];
        start_at(step, edge_ends[edge]);
        for (int k = 0; k < PARTS; k++) {
            const Part *part = &parts[edge_ends[edge] * PARTS + k];
            real z[MOST_DIMENSION], normal[MOST_DIMENSION], on_state[N];
            real load;
            seen_by(part, next, z);
            real gauge = worst_gauge(part, arrival, z, level - error, &step->starts[k], normal, &load) + error;
            if (!(gauge < INFINITE)) return INFINITE;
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

/* Write to u the input nearest to `wanted` whose next gauge is at most the level. Returns whether it found one. */
static int nearest(Step *step, const real *wanted, real level, real *u) {
    real aim = LEAST_AIM;
    for (int round = 0; round < MOST_ROUNDS; round++) {
        real doubt;
        copy_scaled(u, 1, wanted, M);
        if (!project(&step->rows, level - aim, u)) return 0;
        clip(step, u);
        real gauge = next_gauge(step, u, level, &doubt);
        if (gauge <= level) return 1;
        if (!(gauge < INFINITE)) return 0;
        aim = larger(aim, 2 * doubt);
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
        if (!project(&step->rows, aim, trial)) {
            floor = aim;
            continue;
        }
        clip(step, trial);
        real gauge = next_gauge(step, trial, aim, &doubt);
        if (gauge < lowest) {
            lowest = gauge;
            copy_scaled(u, 1, trial, M);
        }
    }
    return lowest;
}

/* A wish that is very far off is drawn in along its line, so that no square overflows. */
static void draw_in(const real *resting, const real *wanted, real *near) {
    real distance = 0;
    for (int j = 0; j < M; j++) distance = larger(distance, FABS(wanted[j] - resting[j]));
    for (int j = 0; j < M; j++) {
        near[j] = distance > FAR ? resting[j] + (wanted[j] - resting[j]) / distance * FAR : wanted[j];
    }
}

/* Write to u an input within the limits. The joint limits give way if nothing obeys them. */
static void admit(Step *step, real *u) {
    for (int spare = 2; spare >= 0; spare -= 2) {
        set_limits(step, (real)spare);
        copy_scaled(u, 1, step->resting, M);
        if (project(&step->rows, 0, u)) {
            clip(step, u);
            return;
        }
    }
    for (int row = INPUT_LIMITS; row < LIMITS; row++) step->rows.offsets[row] = -INFINITE;
    copy_scaled(u, 1, step->resting, M);
}

/* Find the node and the edge. Returns whether the index is in range; if not, the node is 0. */
static int placed(Step *step, int index) {
    int is_used = PWSE_EDGE_IS_KNOWN || PWSE_HAS_GRAPH;
    int is_in_range = index >= 0 && index < (PWSE_EDGE_IS_KNOWN ? PWSE_EDGES : PWSE_NODES);
    step->edge = PWSE_EDGE_IS_KNOWN ? index : -1;
    step->node = !is_in_range ? 0 : PWSE_EDGE_IS_KNOWN ? edge_starts[index] : index;
    step->resting = resting_inputs + step->node * M;
    return is_in_range || !is_used;
}

int pwse_filter(const pwse_real *x, const pwse_real *wanted, int mode, const pwse_real *w, pwse_real *u) {
    Step step;
    real wish[M], found[M], gradient[N];
    if (!u) return -1;
    int is_bad = !is_usable(x, N) || !is_usable(w, PWSE_DISTURBANCES) || !wanted;
    for (int j = 0; j < M && !is_bad; j++) is_bad = !(FABS(wanted[j]) < INFINITE);
    if (!placed(&step, mode) || is_bad) {
        copy_scaled(u, 1, step.resting, M);
        return -1;
    }
    step.x = x;
    step.w = w;
    for (int i = 0; i < N; i++) step.offset[i] = x[i] - centres[step.node * N + i];
    step.started_at = -1;
    start_at(&step, step.node);
    draw_in(step.resting, wanted, wish);

    real gauge = set_gauge(step.node, step.offset, DECAY < 1 ? 0 : 1, step.starts, gradient);
    real level = gauge < 1 ? 1 - (1 - DECAY) * (1 - gauge) : 1;
    int is_safe = 1;
    admit(&step, found);
    real fallback[M];
    copy_scaled(fallback, 1, found, M);
    if (!nearest(&step, wish, level, found)) {
        real doubt;
        real lowest = safest(&step, level, fallback);
        if (lowest <= level || !nearest(&step, wish, lowest + 2 * LEAST_AIM, found)) copy_scaled(found, 1, fallback, M);
        is_safe = next_gauge(&step, found, ACCEPTED, &doubt) <= ACCEPTED;
    }
    if (!is_usable(found, M)) {
        is_safe = 0;
        copy_scaled(found, 1, step.resting, M);
    }
    is_safe = is_safe && gauge <= INSIDE && obeys_limits(&step, found);
    copy_scaled(u, 1, found, M);
    return !is_safe;
}

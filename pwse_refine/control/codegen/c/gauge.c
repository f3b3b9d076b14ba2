/* ---- The gauge of a part, now and after a step ----
 *
 * Each function returns a bound from above, and a normal y with a support of 1. So y.z bounds the gauge from below.
 */

#if HAS_HULL
/* Newton's method can stall on the kink of a flat ellipsoid. The simplex method is slower, but does not. */
static real hull_gauge(const Part *part, const real *z, real enough, Start *start, real *normal) {
    int n = part->dimension;
    real other[MOST_DIMENSION];
    real above = newton_gauge(part, z, enough, start, normal);
    if (above <= larger(enough, dot(normal, z, n) * (1 + 2 * GAUGE_TOLERANCE))) return above;
    above = smaller(simplex_gauge(part, z, enough, other), above);
    if (dot(other, z, n) > dot(normal, z, n)) copy_scaled(normal, 1, other, n);
    return above;
}
#endif

/* A gauge is not worked out further once it is known to be at most `enough`. With `of_core`, points are not added. */
static real part_gauge(const Part *part, const real *z, real enough, int of_core, Start *start, real *normal) {
    int n = part->dimension;
    real length = norm(z, n);
    fill(normal, 0, n);
    if (length < EPSILON * EPSILON || part->count == 0) return part->slope * length;
#if HAS_POLYTOPE
    if (part->kind == POLYTOPE) {
        const real *row = part->rows + (long)highest_row(part->rows, part->count, z, n) * n;
        if (dot(row, z, n) > 0) copy_scaled(normal, 1, row, n);
        return dot(normal, z, n);
    }
#endif
    real direction[MOST_DIMENSION];
    real gauge = 1;
    copy_scaled(direction, 1 / length, z, n);
    copy_scaled(normal, 1, direction, n);
#if HAS_PIECEWISE
    if (part->kind == PIECEWISE && (of_core || !part->points)) gauge = piecewise_gauge(part, direction, start, normal);
#endif
#if HAS_SUMMED
    if (part->points && !of_core) gauge = simplex_gauge(part, direction, enough / length, normal);
#endif
#if HAS_HULL
    if (part->kind == HULL) gauge = hull_gauge(part, direction, enough / length, start, normal);
#endif
    (void)enough, (void)of_core, (void)start;
    return gauge * length * (1 + CURVED_ROUNDING);
}

#if HAS_POLYTOPE
static real worst_on_facets(const Part *part, int arrival, const real *z, real *normal, real *load) {
    int n = part->dimension;
    real worst = 0;
    fill(normal, 0, n);
    *load = 0;
    for (long row = 0; row < part->count; row++) {
        real own = part->loads ? part->loads[arrival * (long)part->count + row] : 0;
        real height = dot(part->rows + row * n, z, n) + own;
        if (height > worst) {
            worst = height;
            *load = own;
            copy_scaled(normal, 1, part->rows + row * n, n);
        }
    }
    return worst;
}
#endif

#if HAS_SUMMED
/* The summand D stands for the disturbance, and T is the core times its scale. z + D lies in L (T + D) exactly where
 * z + (1 - L) D lies in L T. So the core's gauge says whether the next gauge is at most the level L, and its normal
 * gives a cut. */
static real worst_in_core(const Part *part, const real *z, real level, Start *start, real *normal, real *load) {
    int n = part->dimension;
    real shrink = larger(0, 1 - level);
    real worst = -1;
    fill(normal, 0, n);
    *load = 0;
    for (int k = 0; k < (shrink > 0 ? part->points : 1); k++) {
        real point[MOST_DIMENSION], own[MOST_DIMENSION];
        copy_scaled(point, 1, z, n);
        add_scaled(point, shrink, part->plus + k * n, n);
        real gauge = part_gauge(part, point, 0, 1, start, own) / part->core_scale;
        if (!is_finite(&gauge)) return INFINITE;
        if (gauge > worst) {
            worst = gauge;
            copy_scaled(normal, 1 / part->core_scale, own, n);
        }
    }
    real reach = dot(normal, part->plus + highest_row(part->plus, part->points, normal, n) * n, n);
    copy_scaled(normal, 1 / (1 + reach), normal, n);
    *load = reach / (1 + reach);
    /* Where the reach is long, rounding must not swallow an excess. */
    real excess = worst - (1 - shrink);
    return 1 - shrink + larger(excess / (1 + reach), smaller(excess, 2 * EPSILON));
}
#endif

/* The gauge at z plus the worst disturbance, as far as it is above `level`. It is at least `normal.z + load`. */
static real worst_gauge(const Part *part, int arrival, const real *z, real level, Start *start, real *normal,
                        real *load) {
#if HAS_POLYTOPE
    if (part->kind == POLYTOPE) return worst_on_facets(part, arrival, z, normal, load);
#endif
#if HAS_SUMMED
    if (part->core_scale > 0) return worst_in_core(part, z, level, start, normal, load);
#endif
    int n = part->dimension;
    real worst = -1;
    fill(normal, 0, n);
    *load = 0;
    for (int corner = 0; corner < part->corners; corner++) {
        const real *push = part->generators + ((long)arrival * part->corners + corner) * n;
        real point[MOST_DIMENSION], own[MOST_DIMENSION];
        copy_scaled(point, 1, z, n);
        add_scaled(point, 1, push, n);
        real gauge = part_gauge(part, point, larger(worst, level), 0, start, own);
        if (!is_finite(&gauge)) return INFINITE;
        if (gauge > worst) {
            worst = gauge;
            *load = dot(own, push, n);
            copy_scaled(normal, 1, own, n);
        }
    }
    return worst;
}

static void seen_by(const Part *part, const real *offset, real *z) {
    for (int a = 0; a < part->dimension; a++) z[a] = dot(part->map + a * N, offset, N);
}

/* `to` gets the normal in the user's coordinates. */
static void pulled_back(const Part *part, const real *normal, real *to) {
    fill(to, 0, N);
    for (int a = 0; a < part->dimension; a++) add_scaled(to, normal[a], part->map + a * N, N);
}

#if HAS_SUMMED
/* Mostly, z less one of the points lies in the core. That is far quicker to see than the gauge of the sum. */
static int is_plainly_inside(const Part *part, const real *z, Start *start) {
    int n = part->dimension;
    real point[MOST_DIMENSION], normal[MOST_DIMENSION];
    part_gauge(part, z, 0, 1, start, normal);
    for (int attempt = 0; attempt < 2; attempt++) {
        copy_scaled(point, 1, z, n);
        add_scaled(point, -1, part->plus + highest_row(part->plus, part->points, normal, n) * n, n);
        if (part_gauge(part, point, 0, 1, start, normal) <= 1) return 1;
    }
    return 0;
}
#endif

/* A node's gauge at an offset from its centre. It is never too low by more than twice the tolerance, even if an
 * iteration has stalled. It may stop at any value up to `enough`. */
static real set_gauge(int node, const real *offset, real enough, Start *starts, real *gradient) {
    real gauge = 0;
    fill(gradient, 0, N);
    for (int k = 0; k < PARTS; k++) {
        const Part *part = &parts[node * PARTS + k];
        real z[MOST_DIMENSION], normal[MOST_DIMENSION];
        seen_by(part, offset, z);
#if HAS_SUMMED
        if (enough >= 1 && part->points && is_plainly_inside(part, z, &starts[k])) continue;
#endif
        real above = part_gauge(part, z, enough, 0, &starts[k], normal);
        real own = INFINITE;
        if (is_finite(&above)) own = larger(dot(normal, z, part->dimension), above * (1 - 2 * GAUGE_TOLERANCE));
        if (own > gauge) {
            gauge = own;
            pulled_back(part, normal, gradient);
        }
    }
    return gauge;
}

#if PWSE_HAS_GRAPH
pwse_real pwse_gauge(int node, const pwse_real *x, pwse_real *gradient) {
#else
pwse_real pwse_gauge(const pwse_real *x, pwse_real *gradient) {
    int node = 0;
#endif
    Start starts[PARTS] = {{0, {0}, {0}}};
    real offset[N], normal[N];
    if (gradient) fill(gradient, 0, N);
    if (!is_usable(x, N) || node < 0 || node >= PWSE_NODES) return INFINITE;
    for (int i = 0; i < N; i++) offset[i] = x[i] - centres[node * N + i];
    real gauge = set_gauge(node, offset, 0, starts, normal);
    if (gradient) copy_scaled(gradient, 1, normal, N);
    return gauge;
}

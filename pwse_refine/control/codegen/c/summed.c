/* ---- A piecewise core plus the hull of some points ---- */

static void furthest_of_sum(const Part *part, const real *y, real *point) {
    int n = part->dimension;
    long best = 0;
    real deepest = -INFINITE;
    for (long cell = 0; cell < part->cell_count && deepest < 0; cell++) {
        real depth = INFINITE;
        for (int k = 0; k < n && depth > deepest; k++) depth = smaller(depth, dot(part->to_weights + (cell * n + k) * n, y, n));
        if (depth > deepest) {
            deepest = depth;
            best = cell;
        }
    }
    const real *to_weights = part->to_weights + best * n * n;
    real weights[MOST_DIMENSION];
    for (int k = 0; k < n; k++) weights[k] = dot(to_weights + k * n, y, n);
    fill(point, 0, n);
    for (int k = 0; k < n; k++) add_scaled(point, dot(part->forms + (best * n + k) * n, weights, n), to_weights + k * n, n);
    copy_scaled(point, 1 / SQRT(dot(point, y, n)), point, n);
    add_scaled(point, 1, part->plus + highest_row(part->plus, part->points, y, n) * n, n);
}

/* ---- The gauge of a part that is known by its furthest point in each direction ----
 *
 * It is the least sum of weights on points of the set that add up to z. The simplex method finds it, and takes the
 * furthest point in a direction as its next column.
 */

static void furthest_point(const Part *part, const real *y, real *point) {
    fill(point, 0, part->dimension);
#if HAS_SUMMED
    if (part->kind == PIECEWISE) furthest_of_sum(part, y, point);
#endif
#if HAS_HULL
    if (part->kind == HULL) furthest_of_hull(part, y, point);
#endif
}

/* The inverse of the matrix whose columns are these vectors, by Gauss and Jordan. */
static void invert(real columns[MOST_DIMENSION][MOST_DIMENSION], int n, real inverse[MOST_DIMENSION][2 * MOST_DIMENSION]) {
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) {
            inverse[i][j] = (real)(i == j);
            inverse[i][n + j] = columns[j][i];
        }
    }
    for (int j = 0; j < n; j++) {
        int pivot = j;
        for (int i = j + 1; i < n; i++) {
            if (FABS(inverse[i][n + j]) > FABS(inverse[pivot][n + j])) pivot = i;
        }
        for (int k = 0; k < 2 * n; k++) {
            real entry = inverse[pivot][k];
            inverse[pivot][k] = inverse[j][k];
            inverse[j][k] = entry;
        }
        copy_scaled(inverse[j], 1 / inverse[j][n + j], inverse[j], 2 * n);
        for (int i = 0; i < n; i++) {
            if (i != j) add_scaled(inverse[i], -inverse[i][n + j], inverse[j], 2 * n);
        }
    }
}

/* For a unit vector z. It stops as soon as the gauge is known to be at most `enough`. */
static real simplex_gauge(const Part *part, const real *z, real enough, real *normal) {
    int n = part->dimension;
    real columns[MOST_DIMENSION][MOST_DIMENSION];
    real inverse[MOST_DIMENSION][2 * MOST_DIMENSION];
    real above = INFINITE;
    real below = 0;
    fill(normal, 0, n);
    for (int k = 0; k < n; k++) {
        fill(columns[k], 0, n);
        columns[k][k] = (real)(z[k] < 0 ? -1 : 1) / part->slope;
    }
    for (int step = 0; step < MOST_PIVOTS && above > larger(enough, below * (1 + GAUGE_TOLERANCE)); step++) {
        real weights[MOST_DIMENSION], y[MOST_DIMENSION], missing[MOST_DIMENSION], point[MOST_DIMENSION];
        real sum = 0;
        invert(columns, n, inverse);
        fill(y, 0, n);
        copy_scaled(missing, 1, z, n);
        for (int k = 0; k < n; k++) {
            weights[k] = larger(0, dot(inverse[k], z, n));
            sum += weights[k];
            add_scaled(missing, -weights[k], columns[k], n);
            add_scaled(y, 1, inverse[k], n);
        }
        above = smaller(sum + part->slope * norm(missing, n), above);

        furthest_point(part, y, point);
        copy_scaled(y, 1 / dot(y, point, n), y, n);
        if (dot(y, z, n) > below) {
            below = dot(y, z, n);
            copy_scaled(normal, 1, y, n);
        }
        int leaving = -1;
        real least = INFINITE;
        for (int k = 0; k < n; k++) {
            real share = dot(inverse[k], point, n);
            if (share > 100 * EPSILON && weights[k] / share < least) {
                least = weights[k] / share;
                leaving = k;
            }
        }
        if (leaving < 0) break;
        copy_scaled(columns[leaving], 1, point, n);
    }
    return above;
}

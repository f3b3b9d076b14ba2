/* ---- Vectors ---- */

static real dot(const real *a, const real *b, int n) {
    real sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

static real norm(const real *a, int n) { return SQRT(dot(a, a, n)); }

static void fill(real *to, real value, int n) {
    for (int i = 0; i < n; i++) to[i] = value;
}

static void copy_scaled(real *to, real factor, const real *from, int n) {
    for (int i = 0; i < n; i++) to[i] = factor * from[i];
}

static void add_scaled(real *to, real factor, const real *from, int n) {
    for (int i = 0; i < n; i++) to[i] += factor * from[i];
}

static real larger(real a, real b) { return a > b ? a : b; }

static real smaller(real a, real b) { return a < b ? a : b; }

#if HAS_POLYTOPE || HAS_PIECEWISE
/* The row whose product with z is largest. */
static int highest_row(const real *rows, int count, const real *z, int n) {
    int best = 0;
    real top = -INFINITE;
    for (int row = 0; row < count; row++) {
        real height = dot(rows + (long)row * n, z, n);
        if (height > top) {
            top = height;
            best = row;
        }
    }
    return best;
}
#endif

#if HAS_PIECEWISE || HAS_HULL
/* Overwrite b by the solution of S x = b, for the lower triangle of a definite S. No pivot counts for under `least`. */
static void solve_definite(real S[MOST_DIMENSION][MOST_DIMENSION], real *b, int n, real least) {
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < i; j++) S[i][j] = (S[i][j] - dot(S[i], S[j], j)) / S[j][j];
        S[i][i] = SQRT(larger(S[i][i] - dot(S[i], S[i], i), least));
        b[i] = (b[i] - dot(S[i], b, i)) / S[i][i];
    }
    for (int i = n - 1; i >= 0; i--) {
        b[i] /= S[i][i];
        add_scaled(b, -b[i], S[i], i);
    }
}
#endif

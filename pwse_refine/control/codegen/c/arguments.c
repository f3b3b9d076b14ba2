/* ---- Checks on the arguments ---- */

/* It reads the bits, since a compiler that takes numbers to be finite removes every other test. Infinity has all the
 * bits of the exponent, and no others. NaN has those and more. */
static int is_finite(const real *value) {
    static const real infinite = INFINITE;
    const unsigned char *exponent = (const unsigned char *)&infinite;
    const volatile unsigned char *bytes = (const volatile unsigned char *)value;
    for (int k = (int)sizeof(real) - 1; k >= 0; k--) {
        if ((bytes[k] & exponent[k]) != exponent[k]) return 1;
    }
    return 0;
}

static int is_usable(const real *values, int count) {
    for (int i = 0; i < count; i++) {
        if (!values || !is_finite(values + i) || FABS(values[i]) > LARGEST) return 0;
    }
    return 1;
}

static int is_a_wish(const real *wanted) {
    for (int j = 0; j < M; j++) {
        if (!wanted || !is_finite(wanted + j)) return 0;
    }
    return 1;
}

/* A w on the boundary of its range may have been rounded. The filter then goes by the w that it was given. */
static int is_in_range(const real *w) {
#if PWSE_DISTURBANCES
    if (!is_usable(w, PWSE_DISTURBANCES)) return 0;
    for (long row = 0; row < RANGE_LIMITS; row++) {
        const real *slope = range_rows + row * PWSE_DISTURBANCES;
        real size = FABS(range_bounds[row]);
        for (int j = 0; j < PWSE_DISTURBANCES; j++) size += FABS(slope[j] * w[j]);
        if (!(dot(slope, w, PWSE_DISTURBANCES) <= range_bounds[row] + STEP_ROUNDING * size)) return 0;
    }
#endif
    (void)w;
    return 1;
}

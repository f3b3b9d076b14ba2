/* ---- What the bounds on the rounding need of the compiler ---- */

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || defined(_M_FP_FAST)
#error "The filter's bounds do not hold under fast math. Compile this file with -fno-fast-math, or /fp:precise."
#endif
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "The filter needs NaN and infinity. Compile this file with -fno-finite-math-only, or -ffp-mode=full."
#endif

/* Clang can be told to reorder sums without saying so in a macro. */
#if defined(__clang__) && __clang_major__ >= 13
#pragma clang fp reassociate(off)
#endif

/* This fails where constants are cut short, as by -fsingle-precision-constant, or where double is defined as float. */
typedef char constants_must_have_their_full_precision[sizeof(EPSILON) == sizeof(pwse_real) ? 1 : -1];

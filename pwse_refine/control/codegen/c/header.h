#ifndef PWSE_H
#define PWSE_H

#include <float.h>

#ifdef __cplusplus
extern "C" {
#endif

$DEFINITIONS

/* Write to u the input nearest to `wanted` that keeps the next state in the set.
 *
 * x has PWSE_STATES entries, `wanted` and u have PWSE_INPUTS, and w has PWSE_DISTURBANCES. `mode` counts from 0. It is
 * ignored, and w may be NULL, where the problem has no use for them. On a graph, `mode` is the index of the edge if
 * PWSE_EDGE_IS_KNOWN, and otherwise that of the node. The result is
 *
 *    0  u is safe. That has been checked, with the rounding counted against it. Only in double precision, and only
 *       where the set has no margin, may the next state lie on the boundary to within that rounding.
 *    1  x is outside the set, or no input could be shown to be safe. u steers back.
 *   -1  an argument is NULL, NaN, huge or out of range, as is a w outside its limits. u is within its limits.
 *
 * Where the limits conflict, u keeps its own first, then those on its change, and then as many others as it can.
 */
int pwse_filter(const pwse_real *x, const pwse_real *wanted, int mode, const pwse_real *w, pwse_real *u);

/* 0 at the centre of the set, and 1 on its boundary. `gradient` may be NULL. A bad x gives infinity. */
#if PWSE_HAS_GRAPH
pwse_real pwse_gauge(int node, const pwse_real *x, pwse_real *gradient);
#else
pwse_real pwse_gauge(const pwse_real *x, pwse_real *gradient);
#endif

#ifdef __cplusplus
}
#endif

#endif

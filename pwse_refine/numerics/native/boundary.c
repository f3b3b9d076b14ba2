/* Where rays leave a convex hull of ellipsoids. geometry/ellipsoids.py calls it.
 *
 * For a unit vector x it maximises y.x over the y with h_i(y) <= 1, where h_i is the support function of ellipsoid i.
 * Few ellipsoids touch the boundary at one point. So an interior-point method runs on a working set of them, which is
 * exchanged. Its duals weigh the points that touch, and those add up to x.
 */
#include <math.h>
#include <string.h>

#include "dense.h"
#include "interior_point.h"

#define MOST_STEPS 60
#define MOST_EXCHANGES 40
#define FIRST_TOLERANCE 1e-3 /* while the working set is a mere guess */

typedef struct {
    int n, count;
    const double *Q, *offsets; /* offsets may be NULL */
    const double *packed;      /* for each entry of the upper triangle, its coefficient in each ellipsoid's y'Qy */
    int anchor;                /* an ellipsoid that keeps the normals bounded, and so stays in the working set */
    double *heights, *monomials;
    /* The working set. */
    int size;
    int *members;
    double *duals, *slacks, *merits, *radii, *own_heights, *wanted, *slack_steps, *dual_steps;
    double *pushes, *points; /* where each member touches: about its centre, and about the origin */
    double *newton, *move, *y;
} Hull;

static double norm(const double *v, int n) { return sqrt(dot(v, v, n)); }

/* Scale y so that h(y) = 1, and set the heights of all ellipsoids. Returns the former h(y). */
static double normalise(Hull *h) {
    int n = h->n;
    int entries = 0;
    for (int a = 0; a < n; a++) {
        for (int b = a; b < n; b++) h->monomials[entries++] = h->y[a] * h->y[b];
    }
    double *heights = h->heights;
    multiply_vector(heights, 0, 1, h->packed, 'T', h->monomials, entries, h->count);
    for (int i = 0; i < h->count; i++) heights[i] = sqrt(fabs(heights[i]));
    if (h->offsets) multiply_vector(heights, 1, 1, h->offsets, 'N', h->y, h->count, n);
    double top = 0;
    for (int i = 0; i < h->count; i++) {
        if (heights[i] > top) top = heights[i];
    }
    double inverse = 1 / top;
    for (int i = 0; i < h->count; i++) heights[i] *= inverse;
    for (int a = 0; a < n; a++) h->y[a] *= inverse;
    return top;
}

/* The working set becomes the ellipsoids with the largest `heights`. */
static void choose_members(Hull *h) {
    if (h->size == h->count) {
        for (int k = 0; k < h->size; k++) h->members[k] = k;
        return;
    }
    h->heights[h->anchor] = INFINITY;
    int filled = 0;
    for (int i = 0; i < h->count; i++) {
        double merit = h->heights[i];
        if (filled == h->size && !(merit > h->merits[filled - 1])) continue;
        int place = filled < h->size ? filled++ : filled - 1;
        for (; place > 0 && merit > h->merits[place - 1]; place--) {
            h->merits[place] = h->merits[place - 1];
            h->members[place] = h->members[place - 1];
        }
        h->merits[place] = merit;
        h->members[place] = i;
    }
}

/* Where each member touches in the direction y. Returns the largest height. */
static double touch(Hull *h) {
    int n = h->n;
    double top = -INFINITY;
    for (int k = 0; k < h->size; k++) {
        const double *Q = h->Q + (size_t)h->members[k] * n * n;
        double *push = h->pushes + k * n;
        double *point = h->points + k * n;
        for (int a = 0; a < n; a++) push[a] = dot(Q + a * n, h->y, n);
        double square = dot(push, h->y, n);
        h->radii[k] = sqrt(square > 1e-24 ? square : 1e-24);
        double inverse = 1 / h->radii[k];
        for (int a = 0; a < n; a++) point[a] = push[a] *= inverse;
        if (h->offsets) add_scaled(point, 1, h->offsets + h->members[k] * n, n);
        h->own_heights[k] = dot(point, h->y, n);
        if (h->own_heights[k] > top) top = h->own_heights[k];
    }
    return top;
}

static int factor_newton(Hull *h) {
    int n = h->n;
    double *restrict newton = h->newton;
    double scale = 0;
    memset(newton, 0, n * n * sizeof(double));
    for (int k = 0; k < h->size; k++) {
        const double *Q = h->Q + (size_t)h->members[k] * n * n;
        const double *push = h->pushes + k * n;
        const double *point = h->points + k * n;
        double bending = h->duals[k] / h->radii[k];
        double stiffness = h->duals[k] / h->slacks[k];
        for (int a = 0; a < n; a++) {
            for (int b = 0; b <= a; b++) {
                newton[a * n + b] += bending * (Q[a * n + b] - push[a] * push[b]) + stiffness * point[a] * point[b];
            }
        }
        scale += bending + stiffness;
    }
    for (int a = 0; a < n; a++) newton[a * n + a] += 1e-14 * (scale + fabs(newton[a * n + a]));
    return cholesky(newton, n);
}

/* The longest share of the steps that keeps the values positive, with a little room. */
static double step_length(const double *values, const double *steps, int count) {
    double length = 1;
    for (int k = 0; k < count; k++) {
        if (0.99 * values[k] + length * steps[k] < 0) length = -0.99 * values[k] / steps[k];
    }
    return length;
}

static void newton_step(Hull *h, const double *x) {
    int n = h->n;
    double gap = 0;
    double infeasibility = 0;
    for (int k = 0; k < h->size; k++) {
        gap += h->duals[k] * h->slacks[k];
        infeasibility += fabs(h->duals[k] * (h->own_heights[k] + h->slacks[k] - 1));
    }
    double target = fmax(0.08 * gap, 0.02 * infeasibility) / h->size;
    for (int k = 0; k < h->size; k++) {
        h->wanted[k] = (target + h->duals[k] * (h->own_heights[k] + h->slacks[k] - 1)) / h->slacks[k];
    }
    memcpy(h->move, x, n * sizeof(double));
    multiply_vector(h->move, 1, -1, h->points, 'T', h->wanted, h->size, n);
    solve_lower(h->newton, n, h->move, 1);
    solve_upper(h->newton, n, h->move);
    for (int k = 0; k < h->size; k++) {
        double rise = dot(h->points + k * n, h->move, n);
        h->slack_steps[k] = 1 - h->own_heights[k] - h->slacks[k] - rise;
        h->dual_steps[k] = h->wanted[k] - h->duals[k] + h->duals[k] * rise / h->slacks[k];
    }
    double primal = fmin(step_length(h->slacks, h->slack_steps, h->size), 0.5 * norm(h->y, n) / norm(h->move, n));
    add_scaled(h->y, primal, h->move, n);
    add_scaled(h->slacks, primal, h->slack_steps, h->size);
    add_scaled(h->duals, step_length(h->duals, h->dual_steps, h->size), h->dual_steps, h->size);
}

static double sum(const double *values, int count) {
    double total = 0;
    for (int k = 0; k < count; k++) total += values[k];
    return total;
}

/* The gauge of the working set's hull, from above. `top` gets that hull's height along the new y. */
static double solve_working_set(Hull *h, const double *x, double tolerance, double enough, double *top) {
    int n = h->n;
    double estimate = fmax(dot(x, h->y, n), 0.1);
    for (int a = 0; a < n; a++) h->y[a] *= 0.9;
    *top = touch(h);
    for (int k = 0; k < h->size; k++) {
        h->slacks[k] = 1 - h->own_heights[k];
        h->duals[k] = 1 / h->slacks[k];
    }
    double scale = estimate / sum(h->duals, h->size);
    for (int k = 0; k < h->size; k++) h->duals[k] *= scale;
    for (int step = 0;; step++) {
        /* What is missing from x adds at most its length times that of the longest normal, for which y's stands in. */
        double *missing = h->move;
        memcpy(missing, x, n * sizeof(double));
        multiply_vector(missing, 1, -1, h->points, 'T', h->duals, h->size, n);
        double above = sum(h->duals, h->size) + 2 * norm(missing, n) * fmax(norm(h->y, n), 1);
        int is_open = above * *top > dot(x, h->y, n) * (1 + tolerance) && above > enough;
        if (!is_open || step == MOST_STEPS || !factor_newton(h)) return above;
        newton_step(h, x);
        *top = touch(h);
    }
}

/* It starts from `h->y`, and leaves the normal there. */
static double gauge_of(Hull *h, const double *x, double tolerance, double enough) {
    double inner = h->size == h->count ? tolerance : FIRST_TOLERANCE;
    normalise(h);
    for (int exchange = 1;; exchange++) {
        double own_top;
        choose_members(h);
        double above = solve_working_set(h, x, inner, enough, &own_top);
        double violation = normalise(h) / own_top - 1;
        int is_done = (inner <= tolerance && violation <= tolerance) || above <= enough;
        if (is_done || exchange == MOST_EXCHANGES || !isfinite(above + violation)) return above;
        /* Those that carry weight stay, and the others make way for the highest. */
        double total = sum(h->duals, h->size);
        double least = 0.06 * sqrt(inner);
        for (int k = 0; k < h->size; k++) {
            double carried = h->duals[k] / total;
            if (carried > least) h->heights[h->members[k]] += 1 + carried;
        }
        inner = fmin(inner, fmax(tolerance / 2, violation / 10));
    }
}

/* `normals` comes with a guess for each of the unit vectors in X. `members` and `weights` get `size` entries each. */
EXPORTED int find_boundary(int n, int count, const double *Q, const double *offsets, const double *packed, int anchor,
                           int size, int rays, const double *X, double tolerance, const double *enough, double *gauges,
                           double *normals, int *members, double *weights) {
    Hull h = {.n = n, .count = count, .Q = Q, .offsets = offsets, .packed = packed, .anchor = anchor, .size = size};
    Memory memory = {0};
    double **lists[] = {&h.slacks, &h.merits, &h.radii, &h.own_heights, &h.wanted, &h.slack_steps, &h.dual_steps};
    for (size_t k = 0; k < sizeof lists / sizeof *lists; k++) *lists[k] = new_doubles(&memory, size);
    h.heights = new_doubles(&memory, count);
    h.monomials = new_doubles(&memory, n * n);
    h.pushes = new_doubles(&memory, size * n);
    h.points = new_doubles(&memory, size * n);
    h.newton = new_doubles(&memory, n * n);
    h.move = new_doubles(&memory, n);
    for (size_t ray = 0; ray < (size_t)rays && !memory.failed; ray++) {
        h.y = normals + ray * n;
        h.members = members + ray * size;
        h.duals = weights + ray * size;
        gauges[ray] = gauge_of(&h, X + ray * n, tolerance, enough[ray]);
    }
    release(&memory);
    return memory.failed ? OUT_OF_MEMORY : SOLVED;
}

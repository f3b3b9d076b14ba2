/* Mehrotra's predictor and corrector, with the direction of Helmberg, Kojima and Monteiro. It needs no eigenvalues. */
#include "interior_point.h"

#include <math.h>
#include <string.h>

#include "dense.h"

#define MOST_STEPS 60
#define FRACTION 0.95  /* of the way to the boundary */
#define BACKTRACK 0.9  /* the factor between two step lengths that are tried */
#define FIRST_GAP 30.0 /* the product of S and X at the start */

typedef struct {
    const Program *program;
    const double *c;
    int entries; /* of S */
    int degree;  /* the sum of the orders */
    double *x, *S, *X;
    double *slope; /* of the objective, at x */
    double *error; /* A(x) + C - S */
    double *S_inverse;
    double *dx, *dS, *dX;
    double *wanted; /* the next X, if S did not change */
    double *scratch;
} Iterate;

/* to -= the symmetric part of `left right S_inverse`, block by block. */
static void subtract_product(const Iterate *it, double *to, const double *left, const double *right) {
    const Program *program = it->program;
    int at = 0;
    for (int block = 0; block < program->blocks; block++) {
        int n = program->orders[block];
        multiply(it->scratch, 0, 1, left + at, 'N', right + at, 'N', n, n, n);
        multiply(to + at, 1, -1, it->scratch, 'N', it->S_inverse + at, 'N', n, n, n);
        symmetrise(to + at, n);
        at += n * n;
    }
    for (; at < it->entries; at++) to[at] -= left[at] * right[at] * it->S_inverse[at];
}

static int invert_slacks(Iterate *it) {
    const Program *program = it->program;
    int at = 0;
    for (int block = 0; block < program->blocks; block++) {
        int n = program->orders[block];
        memcpy(it->scratch, it->S + at, n * n * sizeof(double));
        if (!cholesky(it->scratch, n)) return 0;
        invert_from_cholesky(it->scratch, n, it->S_inverse + at);
        at += n * n;
    }
    for (; at < it->entries; at++) it->S_inverse[at] = 1 / it->S[at];
    return 1;
}

static int is_definite(const Iterate *it, const double *point, const double *step, double length, int n) {
    for (int i = 0; i < n * n; i++) it->scratch[i] = point[i] + length * step[i];
    return cholesky(it->scratch, n);
}

/* The longest step up to `length` that stays definite, to within the factor BACKTRACK. */
static double longest(const Iterate *it, const double *point, const double *step, double length) {
    const Program *program = it->program;
    for (int at = it->entries - program->numbers; at < it->entries; at++) {
        if (point[at] + length * step[at] < 0) length = -point[at] / step[at];
    }
    for (int block = 0; block < program->blocks; block++) {
        int n = program->orders[block];
        while (!is_definite(it, point, step, length, n)) {
            length *= BACKTRACK;
            if (length < 1e-8) return 0;
        }
        point += n * n;
        step += n * n;
    }
    return length;
}

/* The Newton step after which X is `wanted - X dS S_inverse`. */
static void find_direction(Iterate *it, int is_feasible) {
    const Program *program = it->program;
    memcpy(it->dX, it->wanted, it->entries * sizeof(double));
    if (!is_feasible) subtract_product(it, it->dX, it->X, it->error);
    program->adjoint(program->data, it->dX, it->dx);
    add_scaled(it->dx, 1, it->slope, program->unknowns);
    program->solve(program->data, it->dx);
    program->apply(program->data, it->dx, it->dS);
    if (!is_feasible) add_scaled(it->dS, 1, it->error, it->entries);
    for (int at = 0; at < it->entries; at++) it->dX[at] = it->wanted[at] - it->X[at];
    subtract_product(it, it->dX, it->X, it->dS);
}

static int take_step(Iterate *it, double mean_gap, int is_feasible) {
    const Program *program = it->program;
    if (!invert_slacks(it) || !program->factor(program->data, it->X, it->S_inverse)) return 0;

    memset(it->wanted, 0, it->entries * sizeof(double));
    find_direction(it, is_feasible);
    double reach = longest(it, it->X, it->dX, longest(it, it->S, it->dS, 1));

    double target = fmax(0.02, (1 - reach) * (1 - reach)) * mean_gap;
    add_scaled(it->wanted, target, it->S_inverse, it->entries);
    subtract_product(it, it->wanted, it->dX, it->dS);
    find_direction(it, is_feasible);

    double primal = FRACTION * longest(it, it->S, it->dS, 1 / FRACTION);
    double dual = FRACTION * longest(it, it->X, it->dX, 1 / FRACTION);
    add_scaled(it->x, primal, it->dx, program->unknowns);
    add_scaled(it->S, primal, it->dS, it->entries);
    add_scaled(it->X, dual, it->dX, it->entries);
    return primal > 0 && dual > 0;
}

/* It is NaN if an entry is. */
static double largest_size(const double *entries, int count) {
    double largest = 0;
    for (int i = 0; i < count; i++) {
        if (isnan(entries[i])) return NAN;
        if (fabs(entries[i]) > largest) largest = fabs(entries[i]);
    }
    return largest;
}

static void start_at_identity(Iterate *it) {
    const Program *program = it->program;
    int at = 0;
    for (int block = 0; block < program->blocks; block++) {
        int n = program->orders[block];
        for (int i = 0; i < n; i++) it->S[at + i * n + i] = 1;
        at += n * n;
    }
    for (; at < it->entries; at++) it->S[at] = 1;
    add_scaled(it->X, FIRST_GAP / it->degree, it->S, it->entries);
}

static int iterate(Iterate *it, double gap, double residual, double *x, double *duals) {
    const Program *program = it->program;
    int status = NOT_SOLVED;
    for (int step = 0; step < MOST_STEPS; step++) {
        program->apply(program->data, it->x, it->error);
        for (int at = 0; at < it->entries; at++) it->error[at] += program->constants[at] - it->S[at];
        double error = largest_size(it->error, it->entries);
        memcpy(it->slope, it->c, program->unknowns * sizeof(double));
        if (program->subtract_curvature) program->subtract_curvature(program->data, it->x, it->slope);
        double total_gap = dot(it->S, it->X, it->entries);
        if (error < residual) {
            status = SOLVED;
            memcpy(x, it->x, program->unknowns * sizeof(double));
            memcpy(duals, it->X, it->entries * sizeof(double));
            program->adjoint(program->data, it->X, it->dx);
            add_scaled(it->dx, 1, it->slope, program->unknowns);
            double allowed = gap * fmax(fabs(dot(it->slope, it->x, program->unknowns)), 1);
            if (total_gap < allowed && largest_size(it->dx, program->unknowns) < allowed) break;
        }
        if (!take_step(it, total_gap / it->degree, error < residual / 100)) break;
    }
    return status;
}

int maximise(const Program *program, const double *c, double gap, double residual, double *x, double *duals) {
    Iterate it = {.program = program, .c = c, .entries = program->numbers, .degree = program->numbers};
    int largest = 1;
    for (int block = 0; block < program->blocks; block++) {
        int n = program->orders[block];
        it.entries += n * n;
        it.degree += n;
        if (n > largest) largest = n;
    }
    Memory memory = {0};
    double **flat[] = {&it.S, &it.X, &it.error, &it.S_inverse, &it.dS, &it.dX, &it.wanted};
    for (size_t k = 0; k < sizeof flat / sizeof *flat; k++) *flat[k] = new_doubles(&memory, it.entries);
    it.x = new_doubles(&memory, program->unknowns);
    it.slope = new_doubles(&memory, program->unknowns);
    it.dx = new_doubles(&memory, program->unknowns);
    it.scratch = new_doubles(&memory, largest * largest);
    int status = OUT_OF_MEMORY;
    if (!memory.failed) {
        start_at_identity(&it);
        status = iterate(&it, gap, residual, x, duals);
    }
    release(&memory);
    return status;
}

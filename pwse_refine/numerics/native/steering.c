/* Maximise t with `sum w_l D_l - image - t I` semidefinite, and w not negative. hulls/steering.py calls it. */
#include <string.h>

#include "dense.h"
#include "interior_point.h"

typedef struct {
    int order;
    int count;     /* of the weights */
    double *terms; /* each D, and then -I */
    double *newton, *half, *pulled;
} Steering;

static void apply(void *data, const double *x, double *image) {
    Steering *s = data;
    int area = s->order * s->order;
    multiply_vector(image, 0, 1, s->terms, 'T', x, s->count + 1, area);
    memcpy(image + area, x, s->count * sizeof(double));
}

static void adjoint(void *data, const double *duals, double *gradient) {
    Steering *s = data;
    int area = s->order * s->order;
    multiply_vector(gradient, 0, 1, s->terms, 'N', duals, s->count + 1, area);
    add_scaled(gradient, 1, duals + area, s->count);
}

static int factor(void *data, const double *X, const double *S_inverse) {
    Steering *s = data;
    int n = s->order;
    int area = n * n;
    int size = s->count + 1;
    for (int l = 0; l < size; l++) {
        multiply(s->half, 0, 1, X, 'N', s->terms + l * area, 'N', n, n, n);
        multiply(s->pulled + l * area, 0, 1, s->half, 'N', S_inverse, 'N', n, n, n);
    }
    multiply(s->newton, 0, 1, s->pulled, 'N', s->terms, 'T', size, size, area);
    for (int l = 0; l < s->count; l++) s->newton[l * size + l] += X[area + l] * S_inverse[area + l];
    return cholesky(s->newton, size);
}

static void solve(void *data, double *right) {
    Steering *s = data;
    solve_lower(s->newton, s->count + 1, right, 1);
    solve_upper(s->newton, s->count + 1, right);
}

/* x gets the weights and then t. `duals` gets a matrix, and then a number for each weight. */
EXPORTED int steer(int order, int count, const double *image, const double *quadrics, double gap, double *x,
                   double *duals) {
    int area = order * order;
    Memory memory = {0};
    Steering s = {.order = order, .count = count};
    s.terms = new_doubles(&memory, (count + 1) * area);
    s.pulled = new_doubles(&memory, (count + 1) * area);
    s.newton = new_doubles(&memory, (count + 1) * (count + 1));
    s.half = new_doubles(&memory, area);
    double *constants = new_doubles(&memory, area + count);
    double *c = new_doubles(&memory, count + 1);
    int status = OUT_OF_MEMORY;
    if (!memory.failed) {
        memcpy(s.terms, quadrics, count * area * sizeof(double));
        for (int i = 0; i < order; i++) s.terms[count * area + i * order + i] = -1;
        add_scaled(constants, -1, image, area);
        c[count] = 1;
        Program program = {count + 1, 1, &order, count, constants, &s, apply, adjoint, factor, solve, NULL};
        status = maximise(&program, c, gap, 1e-9, x, duals);
    }
    release(&memory);
    return status;
}

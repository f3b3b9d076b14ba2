/* The SDP for a chain of ellipsoids. hulls/chain_program.py states it, and lays out its unknowns and its constraints.
 *
 * With G the step of an outcome, P the choice of the state's coordinates and a the advance, link k must make
 *
 *     (1 - a) P' Z[k] P - G' Z[k] G + a P' Z[k + 1] P
 *
 * definite. So a link meets only its neighbours, and the Newton matrix is block tridiagonal.
 */
#include <math.h>
#include <string.h>

#include "dense.h"
#include "interior_point.h"

/* Unknown p stands for the matrix with a one at (rows[p], columns[p]), plus its transpose. */
typedef struct {
    int count;
    int order; /* of the matrix */
    const int *rows, *columns;
} Basis;

typedef struct {
    int length, outcomes, limits, targets;
    double advance;
    Basis link;  /* of Z */
    Basis state; /* of P' Z P. These are the first unknowns of a link, and the very first is its last entry. */
    const double *steps;           /* G for each outcome */
    const double *limit_columns;   /* for each unknown, its slope in each limit */
    const double *target_quadrics; /* for each outcome and target */
    const double *curvature;       /* for each link, the objective's Hessian in the state unknowns, negated */
    int shapes_at, limits_at, weights_at, factor_at; /* where these constraints begin */
    /* The factors of the Newton matrix. */
    double *diagonal;        /* for each link */
    double *coupling;        /* for each link: the next link's state unknowns by its own unknowns */
    double *weight_blocks;   /* for each outcome */
    double *weight_coupling; /* for each outcome: the last link's unknowns by the weights */
    /* Scratch. */
    double *U, *V, *half_U, *half_V, *spread, *mixed, *plain, *scaled_limits, *vector;
} Chain;

static int area(Basis basis) { return basis.order * basis.order; }

static int step_at(const Chain *c, int link, int outcome) { return (link * c->outcomes + outcome) * area(c->state); }

static int shape_at(const Chain *c, int link) { return c->shapes_at + link * (c->link.order - 1) * (c->link.order - 1); }

static const double *step_of(const Chain *c, int outcome) { return c->steps + outcome * c->link.order * c->state.order; }

static const double *targets_of(const Chain *c, int outcome) {
    return c->target_quadrics + outcome * c->targets * area(c->state);
}

static void add_matrix(Basis basis, double factor, const double *x, double *M) {
    for (int p = 0; p < basis.count; p++) {
        M[basis.rows[p] * basis.order + basis.columns[p]] += factor * x[p];
        M[basis.columns[p] * basis.order + basis.rows[p]] += factor * x[p];
    }
}

/* The adjoint of `add_matrix`. */
static void add_gradient(Basis basis, double factor, const double *M, double *gradient) {
    for (int p = 0; p < basis.count; p++) {
        int row = basis.rows[p];
        int column = basis.columns[p];
        gradient[p] += factor * (M[row * basis.order + column] + M[column * basis.order + row]);
    }
}

/* A link's shape, with a last row and column of zeros. */
static void pad(const double *shape, int size, double *padded) {
    memset(padded, 0, size * size * sizeof(double));
    for (int i = 0; i < size - 1; i++) memcpy(padded + i * size, shape + i * (size - 1), (size - 1) * sizeof(double));
}

static void apply(void *data, const double *x, double *image) {
    Chain *c = data;
    int size = c->link.order;
    int order = c->state.order;
    const double *weights = x + c->length * c->link.count;
    double *Z = c->U;
    for (int k = 0; k < c->length; k++) {
        const double *own = x + k * c->link.count;
        memset(Z, 0, area(c->link) * sizeof(double));
        add_matrix(c->link, 1, own, Z);
        for (int j = 0; j < c->outcomes; j++) {
            double *step = image + step_at(c, k, j);
            multiply(c->half_U, 0, 1, Z, 'N', step_of(c, j), 'N', size, order, size);
            multiply(step, 0, -1, step_of(c, j), 'T', c->half_U, 'N', order, order, size);
            symmetrise(step, order);
            add_matrix(c->state, 1 - c->advance, own, step);
            if (k < c->length - 1) {
                add_matrix(c->state, c->advance, own + c->link.count, step);
            } else {
                const double *used = weights + j * c->targets;
                multiply_vector(step, 1, c->advance, targets_of(c, j), 'T', used, c->targets, area(c->state));
            }
        }
        double *shape = image + shape_at(c, k);
        for (int i = 0; i < size - 1; i++) memcpy(shape + i * (size - 1), Z + i * size, (size - 1) * sizeof(double));
        double *limits = image + c->limits_at + k * c->limits;
        multiply_vector(limits, 0, -1, c->limit_columns, 'T', own, c->link.count, c->limits);
    }
    memcpy(image + c->weights_at, weights, c->outcomes * c->targets * sizeof(double));
    image[c->factor_at] = 2 * x[0];
}

/* M -= G dual G'. */
static void subtract_pulled_back(Chain *c, int outcome, const double *dual, double *M) {
    int size = c->link.order;
    int order = c->state.order;
    multiply(c->half_U, 0, 1, step_of(c, outcome), 'N', dual, 'N', size, order, order);
    multiply(M, 1, -1, c->half_U, 'N', step_of(c, outcome), 'T', size, size, order);
}

static void adjoint(void *data, const double *duals, double *gradient) {
    Chain *c = data;
    double *on_weights = gradient + c->length * c->link.count;
    memset(gradient, 0, c->length * c->link.count * sizeof(double));
    memcpy(on_weights, duals + c->weights_at, c->outcomes * c->targets * sizeof(double));
    for (int k = 0; k < c->length; k++) {
        double *own = gradient + k * c->link.count;
        pad(duals + shape_at(c, k), c->link.order, c->U);
        for (int j = 0; j < c->outcomes; j++) {
            const double *dual = duals + step_at(c, k, j);
            subtract_pulled_back(c, j, dual, c->U);
            add_gradient(c->state, 1 - c->advance, dual, own);
            if (k < c->length - 1) {
                add_gradient(c->state, c->advance, dual, own + c->link.count);
            } else {
                double *used = on_weights + j * c->targets;
                multiply_vector(used, 1, c->advance, targets_of(c, j), 'N', dual, c->targets, area(c->state));
            }
        }
        add_gradient(c->link, 1, c->U, own);
        const double *limits = duals + c->limits_at + k * c->limits;
        multiply_vector(own, 1, -1, c->limit_columns, 'N', limits, c->link.count, c->limits);
    }
    gradient[0] += 2 * duals[c->factor_at];
}

static void subtract_curvature(void *data, const double *x, double *gradient) {
    Chain *c = data;
    int states = c->state.count;
    for (int k = 0; k < c->length; k++) {
        int at = k * c->link.count;
        multiply_vector(gradient + at, 1, -1, c->curvature + k * states * states, 'N', x + at, states, states);
    }
}

/* M[p][q] += trace(E_p U E_q V'), for E_p in the basis `left` and E_q in `right`. If `is_lower`, only for q <= p. */
static void add_kronecker(Chain *c, double *M, Basis left, Basis right, const double *U, const double *V, int is_lower) {
    /* With the entries spread out in the order of the unknowns, the inner loop runs along memory. */
    int count = right.count;
    for (int a = 0; a < left.order; a++) {
        double *spread = c->spread + 4 * a * count;
        for (int q = 0; q < count; q++) {
            spread[q] = U[a * right.order + right.rows[q]];
            spread[count + q] = U[a * right.order + right.columns[q]];
            spread[2 * count + q] = V[a * right.order + right.rows[q]];
            spread[3 * count + q] = V[a * right.order + right.columns[q]];
        }
    }
    for (int p = 0; p < left.count; p++) {
        const double *restrict a = c->spread + 4 * left.rows[p] * count;
        const double *restrict b = c->spread + 4 * left.columns[p] * count;
        double *restrict row = M + p * count;
        int end = is_lower ? p + 1 : count;
        for (int q = 0; q < end; q++) {
            row[q] += (a[q] * b[3 * count + q] + a[count + q] * b[2 * count + q]) +
                      (b[q] * a[3 * count + q] + b[count + q] * a[2 * count + q]);
        }
    }
}

/* What the steps of link k add to its own block, to the next link's, and to their coupling. */
static void add_steps(Chain *c, int k, const double *X, const double *S_inverse) {
    int size = c->link.order;
    int order = c->state.order;
    int count = c->link.count;
    int states = c->state.count;
    double *block = c->diagonal + (size_t)k * count * count;
    memset(c->mixed, 0, states * count * sizeof(double));
    memset(c->plain, 0, states * states * sizeof(double));
    for (int j = 0; j < c->outcomes; j++) {
        int at = step_at(c, k, j);
        multiply(c->half_U, 0, 1, X + at, 'N', step_of(c, j), 'T', order, size, order);
        multiply(c->half_V, 0, 1, S_inverse + at, 'N', step_of(c, j), 'T', order, size, order);
        multiply(c->U, 0, 1, step_of(c, j), 'N', c->half_U, 'N', size, size, order);
        multiply(c->V, 0, 1, step_of(c, j), 'N', c->half_V, 'N', size, size, order);
        add_kronecker(c, block, c->link, c->link, c->U, c->V, 1);
        add_kronecker(c, c->mixed, c->state, c->link, c->half_U, c->half_V, 0);
        add_kronecker(c, c->plain, c->state, c->state, X + at, S_inverse + at, 1);
    }
    double stay = 1 - c->advance;
    double *coupling = c->coupling + (size_t)k * states * count;
    for (int p = 0; p < states; p++) {
        for (int q = 0; q < count; q++) coupling[p * count + q] = -c->advance * c->mixed[p * count + q];
        for (int q = p; q < count; q++) block[q * count + p] -= stay * c->mixed[p * count + q];
        for (int q = 0; q <= p; q++) {
            double plain = c->plain[p * states + q];
            block[p * count + q] += stay * (stay * plain - c->mixed[p * count + q]);
            coupling[p * count + q] += stay * c->advance * plain;
            if (q < p) coupling[q * count + p] += stay * c->advance * plain;
            if (k < c->length - 1) block[(count + p) * count + q] += c->advance * c->advance * plain;
        }
    }
}

static void add_shape_and_limits(Chain *c, int k, const double *X, const double *S_inverse) {
    int count = c->link.count;
    double *block = c->diagonal + (size_t)k * count * count;
    pad(X + shape_at(c, k), c->link.order, c->U);
    pad(S_inverse + shape_at(c, k), c->link.order, c->V);
    add_kronecker(c, block, c->link, c->link, c->U, c->V, 1);
    for (int i = 0; i < c->limits; i++) {
        int at = c->limits_at + k * c->limits + i;
        double root = sqrt(X[at] * S_inverse[at]);
        for (int p = 0; p < count; p++) c->scaled_limits[p * c->limits + i] = root * c->limit_columns[p * c->limits + i];
    }
    add_gram(block, count, 1, c->scaled_limits, count, c->limits);
}

/* The weights of one outcome meet only each other and the last link, so they are eliminated first. */
static int eliminate_weights(Chain *c, int j, const double *X, const double *S_inverse) {
    int order = c->state.order;
    int count = c->link.count;
    int targets = c->targets;
    int at = step_at(c, c->length - 1, j);
    double *block = c->weight_blocks + j * targets * targets;
    double *coupling = c->weight_coupling + (size_t)j * count * targets;
    double *pulled = c->V;
    for (int l = 0; l < targets; l++) {
        multiply(c->half_V, 0, c->advance, X + at, 'N', targets_of(c, j) + l * area(c->state), 'N', order, order, order);
        multiply(pulled, 0, 1, c->half_V, 'N', S_inverse + at, 'N', order, order, order);
        multiply_vector(block + l * targets, 0, c->advance, targets_of(c, j), 'N', pulled, targets, area(c->state));
        int own = c->weights_at + j * targets + l;
        block[l * targets + l] += X[own] * S_inverse[own];

        memset(c->U, 0, area(c->link) * sizeof(double));
        memset(c->vector, 0, count * sizeof(double));
        subtract_pulled_back(c, j, pulled, c->U);
        add_gradient(c->link, 1, c->U, c->vector);
        add_gradient(c->state, 1 - c->advance, pulled, c->vector);
        for (int p = 0; p < count; p++) coupling[p * targets + l] = c->vector[p];
    }
    if (!cholesky(block, targets)) return 0;
    solve_lower(block, targets, coupling, count);
    add_gram(c->diagonal + (size_t)(c->length - 1) * count * count, count, -1, coupling, count, targets);
    return 1;
}

static int factor(void *data, const double *X, const double *S_inverse) {
    Chain *c = data;
    int count = c->link.count;
    int states = c->state.count;
    memset(c->diagonal, 0, (size_t)c->length * count * count * sizeof(double));
    c->diagonal[0] = 4 * X[c->factor_at] * S_inverse[c->factor_at];
    for (int j = 0; j < c->outcomes; j++) {
        if (!eliminate_weights(c, j, X, S_inverse)) return 0;
    }
    for (int k = 0; k < c->length; k++) {
        double *block = c->diagonal + (size_t)k * count * count;
        double *coupling = c->coupling + (size_t)k * states * count;
        for (int p = 0; p < states; p++) add_scaled(block + p * count, 1, c->curvature + (k * states + p) * states, p + 1);
        add_steps(c, k, X, S_inverse);
        add_shape_and_limits(c, k, X, S_inverse);
        if (!cholesky(block, count)) return 0;
        if (k < c->length - 1) {
            solve_lower(block, count, coupling, states);
            add_gram(block + count * count, count, -1, coupling, states, count);
        }
    }
    return 1;
}

static void solve(void *data, double *right) {
    Chain *c = data;
    int count = c->link.count;
    int states = c->state.count;
    int targets = c->targets;
    double *last = right + (c->length - 1) * count;
    for (int j = 0; j < c->outcomes; j++) {
        double *weights = last + count + j * targets;
        solve_lower(c->weight_blocks + j * targets * targets, targets, weights, 1);
        multiply_vector(last, 1, -1, c->weight_coupling + (size_t)j * count * targets, 'N', weights, count, targets);
    }
    for (size_t k = 0; k < (size_t)c->length; k++) {
        double *own = right + k * count;
        solve_lower(c->diagonal + k * count * count, count, own, 1);
        if (own != last) multiply_vector(own + count, 1, -1, c->coupling + k * states * count, 'N', own, states, count);
    }
    for (size_t k = c->length; k-- > 0;) {
        double *own = right + k * count;
        if (own != last) multiply_vector(own, 1, -1, c->coupling + k * states * count, 'T', own + count, states, count);
        solve_upper(c->diagonal + k * count * count, count, own);
    }
    for (int j = 0; j < c->outcomes; j++) {
        double *weights = last + count + j * targets;
        multiply_vector(weights, 1, -1, c->weight_coupling + (size_t)j * count * targets, 'T', last, count, targets);
        solve_upper(c->weight_blocks + j * targets * targets, targets, weights);
    }
}

static void allocate(Chain *c, Memory *memory) {
    size_t count = c->link.count;
    size_t states = c->state.count;
    c->diagonal = new_doubles(memory, c->length * count * count);
    c->coupling = new_doubles(memory, c->length * states * count);
    c->weight_blocks = new_doubles(memory, c->outcomes * c->targets * c->targets);
    c->weight_coupling = new_doubles(memory, c->outcomes * count * c->targets);
    c->U = new_doubles(memory, area(c->link));
    c->V = new_doubles(memory, area(c->link));
    c->half_U = new_doubles(memory, area(c->link));
    c->half_V = new_doubles(memory, area(c->link));
    c->spread = new_doubles(memory, 4 * c->link.order * count);
    c->mixed = new_doubles(memory, states * count);
    c->plain = new_doubles(memory, states * states);
    c->scaled_limits = new_doubles(memory, count * c->limits);
    c->vector = new_doubles(memory, count);
}

/* Each `entries` has the rows of a basis, followed by its columns. */
EXPORTED int solve_chain(int length, int outcomes, int limits, int targets, double advance, int size, int link_count,
                         const int *link_entries, int order, int state_count, const int *state_entries,
                         const double *steps, const double *limit_columns, const double *target_quadrics,
                         const double *constants, const double *objective, const double *curvature, double gap,
                         double residual, double *x, double *duals) {
    Chain c = {
        .length = length,
        .outcomes = outcomes,
        .limits = limits,
        .targets = targets,
        .advance = advance,
        .link = {link_count, size, link_entries, link_entries + link_count},
        .state = {state_count, order, state_entries, state_entries + state_count},
        .steps = steps,
        .limit_columns = limit_columns,
        .target_quadrics = target_quadrics,
        .curvature = curvature,
    };
    c.shapes_at = step_at(&c, length, 0);
    c.limits_at = shape_at(&c, length);
    c.weights_at = c.limits_at + length * limits;
    c.factor_at = c.weights_at + outcomes * targets;

    Memory memory = {0};
    allocate(&c, &memory);
    int blocks = length * (outcomes + 1);
    int *orders = new_ints(&memory, blocks);
    int status = OUT_OF_MEMORY;
    if (!memory.failed) {
        for (int block = 0; block < blocks; block++) orders[block] = block < length * outcomes ? order : size - 1;
        int unknowns = length * link_count + outcomes * targets;
        int numbers = c.factor_at + 1 - c.limits_at;
        Program program = {unknowns, blocks, orders, numbers, constants, &c,
                           apply, adjoint, factor, solve, subtract_curvature};
        status = maximise(&program, objective, gap, residual, x, duals);
    }
    release(&memory);
    return status;
}

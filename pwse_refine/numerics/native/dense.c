#include "dense.h"

#include <math.h>
#include <stdlib.h>

/* Up to this size a plain loop is quicker than a call of LAPACK. */
#define SMALL 24

/* Fortran stores by columns, so each routine sees the transpose of our matrix. */
typedef const char *Flag;
typedef const int *Int;
typedef const double *Reals;
static void (*dgemm)(Flag, Flag, Int, Int, Int, Reals, Reals, Int, Reals, Int, Reals, double *, Int);
static void (*dgemv)(Flag, Int, Int, Reals, Reals, Int, Reals, Int, Reals, double *, Int);
static void (*dsyrk)(Flag, Flag, Int, Int, Reals, Reals, Int, Reals, double *, Int);
static void (*dtrsm)(Flag, Flag, Flag, Flag, Int, Int, Reals, Reals, Int, double *, Int);
static void (*dpotrf)(Flag, Int, double *, Int, int *);

EXPORTED void use_routines(void *gemm, void *gemv, void *syrk, void *trsm, void *potrf) {
    dgemm = gemm;
    dgemv = gemv;
    dsyrk = syrk;
    dtrsm = trsm;
    dpotrf = potrf;
}

static void *new_block(Memory *memory, size_t count, size_t size) {
    int has_room = memory->count < (int)(sizeof memory->blocks / sizeof *memory->blocks);
    void *block = has_room ? calloc(count + 1, size) : NULL;
    if (block) {
        memory->blocks[memory->count++] = block;
    } else {
        memory->failed = 1;
    }
    return block;
}

double *new_doubles(Memory *memory, size_t count) { return new_block(memory, count, sizeof(double)); }

int *new_ints(Memory *memory, size_t count) { return new_block(memory, count, sizeof(int)); }

void release(Memory *memory) {
    while (memory->count) free(memory->blocks[--memory->count]);
}

double dot(const double *a, const double *b, int n) {
    /* Separate sums do not wait for each other. */
    double sums[4] = {0, 0, 0, 0};
    int i = 0;
    for (; i + 4 <= n; i += 4) {
        for (int k = 0; k < 4; k++) sums[k] += a[i + k] * b[i + k];
    }
    for (; i < n; i++) sums[0] += a[i] * b[i];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

void add_scaled(double *to, double factor, const double *from, int n) {
    for (int i = 0; i < n; i++) to[i] += factor * from[i];
}

void symmetrise(double *M, int n) {
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < i; j++) M[i * n + j] = M[j * n + i] = (M[i * n + j] + M[j * n + i]) / 2;
    }
}

void multiply(double *C, double keep, double factor, const double *A, char form_A, const double *B, char form_B,
              int m, int n, int inner) {
    int stride_A = form_A == 'N' ? inner : m;
    int stride_B = form_B == 'N' ? n : inner;
    dgemm(&form_B, &form_A, &n, &m, &inner, &factor, B, &stride_B, A, &stride_A, &keep, C, &n);
}

void multiply_vector(double *y, double keep, double factor, const double *A, char form, const double *x, int rows,
                     int columns) {
    const int one = 1;
    dgemv(form == 'N' ? "T" : "N", &columns, &rows, &factor, A, &columns, x, &one, &keep, y, &one);
}

void add_gram(double *M, int stride, double factor, const double *Y, int rows, int columns) {
    const double one = 1;
    dsyrk("U", "T", &rows, &columns, &factor, Y, &columns, &one, M, &stride);
}

int cholesky(double *M, int n) {
    if (n > SMALL) {
        int failed;
        dpotrf("U", &n, M, &n, &failed);
        return !failed && isfinite(M[n * n - 1]);
    }
    for (int j = 0; j < n; j++) {
        double *pivot_row = M + j * n;
        double square = pivot_row[j] - dot(pivot_row, pivot_row, j);
        if (!(square > 0)) return 0;
        pivot_row[j] = sqrt(square);
        double inverse = 1 / pivot_row[j];
        for (int i = j + 1; i < n; i++) M[i * n + j] = (M[i * n + j] - dot(M + i * n, pivot_row, j)) * inverse;
    }
    return 1;
}

void solve_lower(const double *L, int n, double *vectors, int count) {
    if (count > 1) {
        const double one = 1;
        dtrsm("L", "U", "T", "N", &n, &count, &one, L, &n, vectors, &n);
        return;
    }
    for (int i = 0; i < n; i++) vectors[i] = (vectors[i] - dot(L + i * n, vectors, i)) / L[i * n + i];
}

void solve_upper(const double *L, int n, double *vector) {
    for (int i = n - 1; i >= 0; i--) {
        vector[i] /= L[i * n + i];
        add_scaled(vector, -vector[i], L + i * n, i);
    }
}

void invert_from_cholesky(double *L, int n, double *inverse) {
    /* Row by row, L becomes its own inverse. The first row of `inverse` is scratch until then. */
    for (int i = 0; i < n; i++) {
        double *row = L + i * n;
        double pivot = 1 / row[i];
        for (int j = 0; j < n; j++) inverse[j] = j == i ? pivot : 0;
        for (int k = 0; k < i; k++) add_scaled(inverse, -pivot * row[k], L + k * n, k + 1);
        for (int j = 0; j < n; j++) row[j] = inverse[j];
    }
    multiply(inverse, 0, 1, L, 'T', L, 'N', n, n, n);
}

/* Dense linear algebra on matrices that are stored by rows. Large operations go to SciPy's BLAS and LAPACK. */
#ifndef DENSE_H
#define DENSE_H

#include <stddef.h>

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

/* Zeroed memory that is freed all at once. After a request that cannot be met, `failed` is set. */
typedef struct {
    void *blocks[48];
    int count;
    int failed;
} Memory;

double *new_doubles(Memory *memory, size_t count);
int *new_ints(Memory *memory, size_t count);
void release(Memory *memory);

double dot(const double *a, const double *b, int n);
void add_scaled(double *to, double factor, const double *from, int n);
void symmetrise(double *M, int n);

/* C = keep C + factor A B, where C is m by n. A form of 'T' transposes its matrix, and 'N' does not. */
void multiply(double *C, double keep, double factor, const double *A, char form_A, const double *B, char form_B,
              int m, int n, int inner);

/* y = keep y + factor A x, or the same with A transposed. A is stored as `rows` by `columns`. */
void multiply_vector(double *y, double keep, double factor, const double *A, char form, const double *x, int rows,
                     int columns);

/* Add `factor Y Y'` to the lower triangle of M, whose rows are `stride` apart. */
void add_gram(double *M, int stride, double factor, const double *Y, int rows, int columns);

/* Replace the lower triangle by L, where M = L L'. Returns 0 if M is not definite. */
int cholesky(double *M, int n);

/* Multiply each of `count` vectors by the inverse of L. */
void solve_lower(const double *L, int n, double *vectors, int count);

/* Multiply one vector by the inverse of L'. */
void solve_upper(const double *L, int n, double *vector);

/* The inverse of L L'. L is overwritten. */
void invert_from_cholesky(double *L, int n, double *inverse);

#endif

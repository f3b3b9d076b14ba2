/* A primal-dual interior-point method for semidefinite programs whose Newton systems have a structure of their own.
 *
 * It maximises c.x - x'Hx / 2 with S = A(x) + C semidefinite. S and its dual X are flat arrays: some square blocks,
 * followed by some numbers, which are blocks of order one.
 */
#ifndef INTERIOR_POINT_H
#define INTERIOR_POINT_H

enum { SOLVED = 0, NOT_SOLVED = 1, OUT_OF_MEMORY = 2 };

typedef struct {
    int unknowns;
    int blocks;
    const int *orders;
    int numbers;
    const double *constants; /* C */
    void *data;              /* the first argument of each function */
    void (*apply)(void *data, const double *x, double *image);           /* A(x) */
    void (*adjoint)(void *data, const double *duals, double *gradient);  /* of <A(x), duals> in x */
    int (*factor)(void *data, const double *X, const double *S_inverse); /* returns 0 if it fails */
    void (*solve)(void *data, double *right); /* for x in Hx + adjoint(X A(x) S_inverse) = right */
    void (*subtract_curvature)(void *data, const double *x, double *gradient); /* Hx. NULL if H is zero. */
} Program;

/* It stops at the relative `gap`, with the constraints met to within `residual`. Where the method breaks down, it
 * returns the last point that met them. */
int maximise(const Program *program, const double *c, double gap, double residual, double *x, double *duals);

#endif

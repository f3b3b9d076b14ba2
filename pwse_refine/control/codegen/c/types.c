/* ---- Types ---- */

typedef pwse_real real;

#define N PWSE_STATES
#define M PWSE_INPUTS

enum { POLYTOPE, ELLIPSOID, PIECEWISE, HULL };

/* A node's set is a product of parts. Each sees the state as z = map (x - centre), where it is roughly round. */
typedef struct {
    int kind;
    int dimension;
    const real *map;
    real slope; /* the gauge changes by at most this much as z moves by one */
    int count;  /* of facets, rays or ellipsoids */

    /* A polytope is {z : rows z <= 1}. On the k-th edge that arrives, a disturbance adds at most loads[k][row]. */
    const real *rows, *loads;

    /* On the other kinds, a disturbance adds one of generators[k][corner]. */
    int corners;
    const real *generators;

    /* A piecewise set's rays are its `rows`, scaled to a support of 1. On each cell, the squared support at the sum of
     * its rays with the weights w is w' form w. The cells around ray r are stars[star_starts[r]] and onwards. */
    int cell_count;
    const index_type *cells, *star_starts, *stars;
    const real *forms;
    const real *thinness; /* for each cell: the most that the sizes of the weights add up to, at a unit vector */
    real ridge, longest_ray;

    /* A summed set is such a core plus the hull of some points. `to_weights` takes a direction to a cell's weights. */
    int points;
    const real *plus, *to_weights;
    real core_scale; /* if it is not 0, the filter steers into the core times this */

    /* Ellipsoid i of a hull is offsets[i] plus roots[i] times the unit ball. The anchor holds the origin. */
    const real *roots, *offsets;
    int anchor, working_size;
} Part;

/* Where the last search on a part ended, so that the next one can start there. It lasts for one call. */
typedef struct {
    int size;
    int rays[MOST_DIMENSION];
    real weights[MOST_DIMENSION];
} Start;

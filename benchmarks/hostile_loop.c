/* The filter in a closed loop with the true plant. Wishes are huge and held for a while, and the disturbance is mostly
 * the corner that pushes furthest out. In between, the filter gets NaN and huge arguments. compiled.py builds it. */
#define _POSIX_C_SOURCE 199309L
#include <math.h>
#include <stdio.h>

#include "plant.h"
#include "pwse.h"

#ifdef __arm__
double instructions(void);
#define TICKS() instructions()
#else
#include <time.h>
static double nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return 1e9 * (double)now.tv_sec + (double)now.tv_nsec;
}
#define TICKS() nanoseconds()
#endif

enum { N = PWSE_STATES, M = PWSE_INPUTS };

static double uniform(void) {
    static unsigned long long state = 1;
    state = state * 6364136223846793005ull + 1442695040888963407ull;
    return (double)(state >> 11) / 9007199254740992.0;
}

static double gauge_at(const double *x, pwse_real *gradient) {
    pwse_real point[N];
    for (int i = 0; i < N; i++) point[i] = (pwse_real)x[i];
    return pwse_gauge(point, gradient);
}

static void start_near_the_boundary(double *x) {
    double ray[N], gauge = 0;
    while (gauge < 0.05) {
        for (int i = 0; i < N; i++) ray[i] = 2 * uniform() - 1;
        for (int i = 0; i < N; i++) {
            x[i] = frame[i][N];
            for (int j = 0; j < N; j++) x[i] += frame[i][j] * ray[j];
        }
        gauge = gauge_at(x, NULL) * (sizeof(pwse_real) == 4 ? 1.001 : 1 + 1e-8);
    }
    for (int i = 0; i < N; i++) x[i] = frame[i][N] + (x[i] - frame[i][N]) / gauge;
}

/* With no x, only the limits on the input alone count. */
static int broken_limits(const double *x, const pwse_real *u) {
    int count = 0;
    for (int row = 0; row < LIMITS; row++) {
        double height = 0;
        int has_state = 0;
        for (int i = 0; i < N; i++) has_state |= limits[row][i] != 0;
        for (int i = 0; x && i < N; i++) height += limits[row][i] * x[i];
        for (int j = 0; j < M; j++) height += limits[row][N + j] * u[j];
        count += (x || !has_state) && !(height <= limits[row][N + M]);
    }
    return count;
}

static int faults_on_bad_arguments(const pwse_real *wanted, const pwse_real *w) {
    const pwse_real bad[] = {NAN, INFINITY, -INFINITY, 3e38f, -1e30f, 1e11f, 1e-44f};
    pwse_real x[N], gradient[N], wish[M], u[M];
    int faults = 0;
    for (int k = 0; k < 7; k++) {
        for (int i = 0; i < N; i++) x[i] = (pwse_real)frame[i][N];
        for (int j = 0; j < M; j++) wish[j] = uniform() < 0.5 ? bad[k] : wanted[j];
        wish[0] = bad[k];
        faults += pwse_filter(x, wish, 0, w, u) != (k < 3 ? -1 : 0) || broken_limits(NULL, u);
        for (int i = 0; i < N; i++) x[i] = uniform() < 0.7 ? bad[k] : -bad[k];
        faults += (pwse_filter(x, wanted, 0, w, u) >= 0 && k < 3) || broken_limits(NULL, u) || isnan(pwse_gauge(x, gradient));
    }
    return faults + (pwse_filter(NULL, NULL, -7, NULL, u) != -1) + broken_limits(NULL, u);
}

int main(void) {
    double x[N], total = 0, longest = 0;
    pwse_real seen[N], wanted[M], u[M], gradient[N], w[PWSE_DISTURBANCES + 1] = {0};
    long broken = 0, unsure = 0, faults = 0;
    for (long step = 0; step < STEPS; step++) {
        if (step % 500 == 0) start_near_the_boundary(x);
        double size = pow(10, 5 * uniform() - 1);
        for (int j = 0; j < M && step % 50 == 0; j++) wanted[j] = (pwse_real)(size * (2 * uniform() - 1));
        int mode = (int)(uniform() * PWSE_MODES);
        int corner = (int)(uniform() * CORNERS);
        if (CORNERS > 1 && step % 8) {
            double furthest = -HUGE_VAL;
            gauge_at(x, gradient);
            for (int k = 0; k < CORNERS; k++) {
                double height = 0;
                for (int i = 0; i < N; i++) height += gradient[i] * pushes[mode][k][i];
                corner = height > furthest ? k : corner;
                furthest = fmax(furthest, height);
            }
        }
        for (int j = 0; j < PWSE_DISTURBANCES; j++) w[j] = (pwse_real)corners[corner][j];
        for (int i = 0; i < N; i++) seen[i] = (pwse_real)x[i];

        double began = TICKS();
        unsure += pwse_filter(seen, wanted, mode, w, u) != 0;
        double took = TICKS() - began;
        total += took;
        longest = fmax(longest, took);

        broken += broken_limits(x, u);
        if (step % 1000 == 0) faults += faults_on_bad_arguments(wanted, w);
        double next[N];
        for (int i = 0; i < N; i++) {
            next[i] = pushes[mode][corner][i];
            for (int j = 0; j < N + M; j++) next[i] += steps[mode][i][j] * (j < N ? x[j] : u[j - N]);
        }
        for (int i = 0; i < N; i++) x[i] = next[i];
    }
    printf("broken=%ld unsure=%ld faults=%ld mean=%ld longest=%ld\n", broken, unsure, faults, (long)(total / STEPS), (long)longest);
    return 0;
}

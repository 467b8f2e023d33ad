/* `jaxpso.pso()` on g07, by hand: the yardstick for fused code. It keeps no record of the run. */

#include <math.h>
#include <stdint.h>

enum { VARIABLES = 10, SIZE = 50, ROW = 56 }; /* A row is padded to whole vectors. */
#define ALIGNED _Alignas(64)
static const double LOWER = -10, UPPER = 10, FASTEST = 10, INERTIA = 0.729, PULL = 1.49445;

/* The package's counter hash. */
static inline double uniform(uint32_t key, uint32_t salt, uint32_t counter) {
    uint32_t word = counter * 0x9E3779B9u + key;
    word = (word ^ word >> 16) * 0x21F0AAADu + salt;
    word = (word ^ word >> 15) * 0x735A2D97u;
    return (int32_t)((word ^ word >> 15) >> 1) * 0x1p-31 + 0x1p-32;
}

static inline double square(double x) { return x * x; }
static inline double above_zero(double x) { return x > 0 ? x : 0; }
static inline double clip(double x, double low, double high) {
    x = x < high ? x : high;
    return x > low ? x : low;
}
static inline int64_t beats(double violation, double value, double its_violation, double its_value) {
    return (violation < its_violation) | ((violation == its_violation) & (value < its_value));
}

static inline void evaluate(double x[][ROW], double *restrict value, double *restrict violation) {
    for (int p = 0; p < ROW; p++) {
        double a = x[0][p], b = x[1][p], c = x[2][p], d = x[3][p], e = x[4][p];
        double f = x[5][p], g = x[6][p], h = x[7][p], i = x[8][p], j = x[9][p];
        value[p] = a * a + b * b + a * b - 14 * a - 16 * b + square(c - 10) + 4 * square(d - 5)
            + square(e - 3) + 2 * square(f - 1) + 5 * g * g + 7 * square(h - 11)
            + 2 * square(i - 10) + square(j - 7) + 45;
        violation[p] = above_zero(-105 + 4 * a + 5 * b - 3 * g + 9 * h)
            + above_zero(10 * a - 8 * b - 17 * g + 2 * h)
            + above_zero(-8 * a + 2 * b + 5 * i - 2 * j - 12)
            + above_zero(3 * square(a - 2) + 4 * square(b - 3) + 2 * c * c - 7 * d - 120)
            + above_zero(5 * a * a + 8 * b + square(c - 6) - 2 * d - 40)
            + above_zero(a * a + 2 * square(b - 2) - 2 * a * b + 14 * e - 6 * f)
            + above_zero(0.5 * square(a - 8) + 2 * square(b - 4) + 3 * e * e - f - 30)
            + above_zero(-3 * a + 6 * b + 12 * square(i - 8) - 7 * j);
    }
}

/* The best feasible value of one run. */
double run(uint32_t seed, int generations) {
    ALIGNED double x[VARIABLES][ROW], v[VARIABLES][ROW], value[ROW], violation[ROW];
    ALIGNED int64_t is_better[ROW], follows_left[ROW], follows_right[ROW];
    /* The bests begin at place 8, with the ring's other end on both sides of them. */
    ALIGNED double rows[VARIABLES + 2][ROW + 16] = {0};
    double *best_value = rows[VARIABLES] + 8, *best_violation = rows[VARIABLES + 1] + 8;
    uint32_t salt = seed * 0x85EBCA6Bu;
    for (int p = 0; p < ROW; p++) best_value[p] = best_violation[p] = INFINITY;
    for (int n = 0; n < VARIABLES; n++)
        for (int p = 0; p < ROW; p++) {
            x[n][p] = LOWER + (UPPER - LOWER) * uniform(seed, salt, n * ROW + p);
            v[n][p] = FASTEST * (2 * uniform(seed, ~salt, n * ROW + p) - 1);
        }

    for (int generation = 1; generation <= generations; generation++) {
        evaluate(x, value, violation);
        for (int p = 0; p < ROW; p++) {
            is_better[p] = beats(violation[p], value[p], best_violation[p], best_value[p]);
            best_value[p] = is_better[p] ? value[p] : best_value[p];
            best_violation[p] = is_better[p] ? violation[p] : best_violation[p];
        }
        for (int n = 0; n < VARIABLES; n++)
            for (int p = 0; p < ROW; p++) rows[n][8 + p] = is_better[p] ? x[n][p] : rows[n][8 + p];
        for (int n = 0; n < VARIABLES + 2; n++) rows[n][7] = rows[n][7 + SIZE], rows[n][8 + SIZE] = rows[n][8];
        for (int p = 0; p < ROW; p++) {
            double left_violation = best_violation[p - 1], left_value = best_value[p - 1];
            int64_t left = beats(left_violation, left_value, best_violation[p], best_value[p]);
            follows_left[p] = left;
            follows_right[p] = beats(best_violation[p + 1], best_value[p + 1],
                left ? left_violation : best_violation[p], left ? left_value : best_value[p]);
        }
        uint32_t key = seed + generation * 0x27D4EB2Fu;
        for (int n = 0; n < VARIABLES; n++)
            for (int p = 0; p < ROW; p++) {
                double here = x[n][p], left = rows[n][7 + p], own = rows[n][8 + p], right = rows[n][9 + p];
                double leader = follows_right[p] ? right : follows_left[p] ? left : own;
                double pull = uniform(key, salt, n * ROW + p) * (own - here)
                    + uniform(key, salt, (VARIABLES + n) * ROW + p) * (leader - here);
                double speed = clip(INERTIA * v[n][p] + PULL * pull, -FASTEST, FASTEST);
                double there = here + speed, bound = clip(there, LOWER, UPPER);
                x[n][p] = bound != there ? (bound + here) / 2 : there;
                v[n][p] = bound != there ? -speed / 2 : speed;
            }
    }

    double least = INFINITY;
    for (int p = 0; p < SIZE; p++) least = best_violation[p] == 0 ? fmin(least, best_value[p]) : least;
    return least;
}

void run_many(uint32_t first_seed, int runs, int generations, double *least) {
    for (int place = 0; place < runs; place++) least[place] = run(first_seed + place, generations);
}

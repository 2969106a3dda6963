/* SEIRS-2 by classical Runge-Kutta at one step a day, with no error estimate: the hardware's limit. */

#define DAYS 365
#define GAMMA (1.0 / 14)
#define PHI (1.0 / 120)
#define SEED 1e-5
/* Several vectors of runs at once, so that no instruction waits for the one before. */
#define LANES 32

typedef struct { double s, e, i, r; } State;

static inline State slopes(State y, double beta, double alpha) {
    double infection = beta * y.e * y.s;
    return (State){PHI * y.r - infection, infection - (GAMMA + alpha) * y.e,
                   alpha * y.e - GAMMA * y.i, GAMMA * (y.e + y.i) - PHI * y.r};
}

static inline State moved(State y, double h, State k) {
    return (State){y.s + h * k.s, y.e + h * k.e, y.i + h * k.i, y.r + h * k.r};
}

/* `count` must be a multiple of LANES. */
void peaks(long count, const double *beta, const double *alpha, double *peak) {
#pragma omp parallel for schedule(dynamic, 64)
    for (long first = 0; first < count; first += LANES) {
        double s[LANES], e[LANES], i[LANES], r[LANES], top[LANES];
        for (int n = 0; n < LANES; n++) s[n] = 1 - SEED, e[n] = SEED, i[n] = r[n] = top[n] = 0;
        for (int day = 0; day < DAYS; day++) {
#pragma omp simd
            for (int n = 0; n < LANES; n++) {
                double b = beta[first + n], a = alpha[first + n];
                State y = {s[n], e[n], i[n], r[n]};
                State k1 = slopes(y, b, a), k2 = slopes(moved(y, 0.5, k1), b, a);
                State k3 = slopes(moved(y, 0.5, k2), b, a), k4 = slopes(moved(y, 1, k3), b, a);
                y = moved(moved(y, 1.0 / 6, moved(k1, 1, k4)), 1.0 / 3, moved(k2, 1, k3));
                s[n] = y.s, e[n] = y.e, i[n] = y.i, r[n] = y.r;
                top[n] = y.i > top[n] ? y.i : top[n];
            }
        }
        for (int n = 0; n < LANES; n++) peak[first + n] = top[n];
    }
}

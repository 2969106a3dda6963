// SEI(HU)R(DP) on ZONES commuting zones for DAYS days, by RK4 at one step a day, and its discrete
// adjoint by hand. The loss is half the sum of (delta I)^2 over all days and zones.
// Zone z has beta = level[z] * curve[k] at half-day k. The commuting matrix is folded, and symmetric.
#include <string.h>

// Arrays over the zones are padded to whole vectors.
enum { PADDED = ZONES == 1 ? 1 : (ZONES + 7) / 8 * 8 };
typedef double by_zone[PADDED] __attribute__((aligned(ZONES == 1 ? 8 : 64)));
#define EACH for (int z = 0; z < PADDED; z++)

static const double ALPHA = 0.125, GAMMA = 0.059, DELTA = 0.15, HIDDEN = 0.425;
// By stage: how far the next one lies ahead, its weight, and its half-day.
static const double AHEAD[4] = {0.5, 0.5, 1, 0}, WEIGHT[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};
static const int HALF[4] = {0, 1, 1, 2};
static by_zone taped_S[DAYS * 4], taped_met[DAYS * 4], residual[DAYS + 1];

static inline void meet(const double *restrict matrix, const double *restrict ill,
                        double *restrict met) {
  by_zone sums = {0};
  for (int other = 0; other < ZONES; other++)
    _Pragma("GCC unroll 16") EACH sums[z] += matrix[other * PADDED + z] * ill[other];
  EACH met[z] = sums[z];
}

static double loss(const double *matrix, const double *people, const double *level,
                   const double *curve, const double *first_E, const double *first_I,
                   double *by_level, double *by_curve, double *by_first_E, double *by_first_I) {
  // The state, that of a stage, and the sum that becomes the next state.
  by_zone S, E, I, s, e, i, next_S, next_E, next_I, met;
  double total = 0;
  EACH E[z] = first_E[z], I[z] = first_I[z], S[z] = people[z] - E[z] - I[z];
  for (int day = 0;; day++) {
    EACH residual[day][z] = DELTA * I[z], total += residual[day][z] * residual[day][z] / 2;
    if (day == DAYS) break;
    EACH next_S[z] = s[z] = S[z], next_E[z] = e[z] = E[z], next_I[z] = i[z] = I[z];
    _Pragma("GCC unroll 4") for (int k = 0; k < 4; k++) {
      meet(matrix, i, met);
      EACH {
        taped_S[4 * day + k][z] = s[z], taped_met[4 * day + k][z] = met[z];
        double infected = HIDDEN * level[z] * curve[2 * day + HALF[k]] * met[z] * s[z];
        double de = infected - ALPHA * e[z], di = ALPHA * e[z] - GAMMA * i[z];
        next_S[z] -= WEIGHT[k] * infected, next_E[z] += WEIGHT[k] * de, next_I[z] += WEIGHT[k] * di;
        s[z] = S[z] - AHEAD[k] * infected, e[z] = E[z] + AHEAD[k] * de, i[z] = I[z] + AHEAD[k] * di;
      }
    }
    EACH S[z] = next_S[z], E[z] = next_E[z], I[z] = next_I[z];
  }

  // On the way back, each of these arrays holds the gradient by what it held before.
  memset(by_curve, 0, (2 * DAYS + 1) * sizeof(double));
  EACH S[z] = E[z] = by_level[z] = 0, I[z] = DELTA * residual[DAYS][z];
  for (int day = DAYS - 1; day >= 0; day--) {
    EACH next_S[z] = S[z], next_E[z] = E[z], next_I[z] = I[z], s[z] = e[z] = i[z] = 0;
    _Pragma("GCC unroll 4") for (int k = 3; k >= 0; k--) {
      by_zone by_met;
      const double *was_S = taped_S[4 * day + k], *was_met = taped_met[4 * day + k];
      double factor = HIDDEN * curve[2 * day + HALF[k]], by_factor = 0;
      EACH {
        double by_ds = WEIGHT[k] * S[z] + AHEAD[k] * s[z];
        double by_de = WEIGHT[k] * E[z] + AHEAD[k] * e[z];
        double by_di = WEIGHT[k] * I[z] + AHEAD[k] * i[z];
        double by_infected = by_de - by_ds;
        by_level[z] += by_infected * factor * was_met[z] * was_S[z];
        by_factor += by_infected * level[z] * was_met[z] * was_S[z];
        by_met[z] = by_infected * factor * level[z] * was_S[z];
        s[z] = by_infected * factor * level[z] * was_met[z];
        e[z] = ALPHA * (by_di - by_de);
        i[z] = -GAMMA * by_di;
      }
      by_curve[2 * day + HALF[k]] += HIDDEN * by_factor;
      meet(matrix, by_met, met);
      EACH i[z] += met[z], next_S[z] += s[z], next_E[z] += e[z], next_I[z] += i[z];
    }
    EACH S[z] = next_S[z], E[z] = next_E[z], I[z] = next_I[z] + DELTA * residual[day][z];
  }
  EACH by_first_E[z] = E[z] - S[z], by_first_I[z] = I[z] - S[z];
  return total;
}

// So many times, so that the cost of the call does not count.
double repeated(int times, const double *matrix, const double *people, const double *level,
                const double *curve, const double *first_E, const double *first_I, double *by_level,
                double *by_curve, double *by_first_E, double *by_first_I) {
  volatile double last = 0;
  while (times--) {
    last = loss(matrix, people, level, curve, first_E, first_I, by_level, by_curve, by_first_E,
                by_first_I);
    __asm__ volatile("" ::: "memory");
  }
  return last;
}

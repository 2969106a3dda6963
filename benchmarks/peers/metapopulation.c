// SEI(HU)R(DP) over ZONES x AGES cells with commuting: the highest daily I in each cell.
// RK4 in fixed steps of whole days, with cubic Hermite curves for the days in between. It has no
// estimate of its error. Each value is two vectors of runs, in numbers of the type REAL.
// With FOLDED, both journeys are one matrix for each age. Otherwise each run has a mobility scale.
#include <string.h>

typedef REAL real;
// A vector that is wider than the registers makes the compiler keep every sum in memory.
#if defined __AVX512F__
enum { BYTES = 64, REGISTERS = 32 };
#elif defined __AVX__
enum { BYTES = 32, REGISTERS = 16 };
#else
enum { BYTES = 16, REGISTERS = 16 };
#endif
typedef real vector __attribute__((vector_size(BYTES)));
enum { VECTORS = 2, LANES = BYTES / sizeof(real), CELLS = ZONES * AGES };
typedef vector by_cell[CELLS][VECTORS];
#define EACH for (int c = 0; c < CELLS; c++) for (int v = 0; v < VECTORS; v++)
#define INLINE static inline __attribute__((always_inline))

static const real ALPHA = 0.125, GAMMA = 0.059, HIDDEN = 0.425;

// So many rows of a product at once, with their sums in registers.
INLINE void some_rows(const real *matrix, int size, int rows, vector (*in)[VECTORS],
                      vector (*out)[VECTORS], int stride) {
  vector sums[12][VECTORS] = {0};
  for (int column = 0; column < size; column++)
    _Pragma("GCC unroll 12") for (int row = 0; row < rows; row++)
      for (int v = 0; v < VECTORS; v++)
        sums[row][v] += matrix[row * size + column] * in[column * stride][v];
  _Pragma("GCC unroll 12") for (int row = 0; row < rows; row++)
    for (int v = 0; v < VECTORS; v++) out[row * stride][v] = sums[row][v];
}

INLINE void product(const real *matrix, int size, vector (*in)[VECTORS], vector (*out)[VECTORS],
                    int stride) {
  const int of_32 = size % 8 == 0 ? 8 : size % 12 < 4 && size % 5 == 0 ? 5 : 12;
  const int of_16 = size % 6 && size % 5 == 0 ? 5 : size == 16 ? 4 : 6;
  const int rows = REGISTERS == 32 ? of_32 : of_16;
  int first = 0;
  for (; first + rows <= size; first += rows)
    some_rows(matrix + first * size, size, rows, in, out + first * stride, stride);
  if (size % rows)
    some_rows(matrix + first * size, size, size % rows, in, out + first * stride, stride);
}

static const real *trips, *trips_back, *contacts;
static by_cell met, by_day, per_present;
static vector scale[VECTORS];

// Sets `met` to the share of the infectious among those whom each cell's residents meet.
static void meet(by_cell ill) {
#if FOLDED
  for (int age = 0; age < AGES; age++)
    product(trips + age * ZONES * ZONES, ZONES, ill + age, (AGES > 1 ? by_day : met) + age, AGES);
  if (AGES > 1)
    for (int zone = 0; zone < ZONES; zone++)
      product(contacts, AGES, by_day + zone * AGES, met + zone * AGES, 1);
#else
  product(trips_back, ZONES, ill, by_day, 1);
  EACH by_day[c][v] = (ill[c][v] + scale[v] * (by_day[c][v] - ill[c][v])) * per_present[c][v];
  product(trips, ZONES, by_day, met, 1);
  EACH met[c][v] = by_day[c][v] + scale[v] * (met[c][v] - by_day[c][v]);
#endif
}

#define SLOPES(S, E, I) \
  vector infected = beta[v] * met[c][v] * S[c][v], de = infected - ALPHA * E[c][v], \
         di = ALPHA * E[c][v] - GAMMA * I[c][v];
#define NEXT_STAGE(days) \
  s[c][v] = S[c][v] - days * infected, e[c][v] = E[c][v] + days * de, i[c][v] = I[c][v] + days * di;

// `betas` and `scales` are by run, `factors` on beta by step, and `peaks` by run and cell.
void sweep(int runs, int steps, int days_a_step, const real *matrix, const real *transposed,
           const real *by_age, const real *people, const real *seeds, const real *betas,
           const real *scales, const real *factors, real *peaks) {
  // The state, that of a stage, and the sum that becomes the next state.
  static by_cell S, E, I, s, e, i, next_S, next_E, next_I, highest;
  const real h = days_a_step;
  trips = matrix, trips_back = transposed, contacts = by_age;
#ifdef __x86_64__
  // Subnormal numbers are flushed to 0.
  unsigned usual = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(usual | 0x8040);
#endif
  for (int first = 0; first < runs; first += VECTORS * LANES) {
    vector usual_beta[VECTORS], beta[VECTORS];
    memcpy(usual_beta, betas + first, sizeof usual_beta);
    memcpy(scale, scales + first, sizeof scale);
    EACH {
      E[c][v] = (vector){0} + seeds[c];
      S[c][v] = people[c] - E[c][v];
      highest[c][v] = I[c][v] = (vector){0};
    }
#if !FOLDED
    EACH s[c][v] = (vector){0} + people[c];
    product(trips_back, ZONES, s, by_day, 1);
    EACH per_present[c][v] = 1 / (s[c][v] + scale[v] * (by_day[c][v] - s[c][v]));
#endif
    for (int step = 0; step < steps; step++) {
      for (int v = 0; v < VECTORS; v++) beta[v] = usual_beta[v] * HIDDEN * factors[step];
      meet(I);
      EACH {
        SLOPES(S, E, I)
        next_S[c][v] = S[c][v] - h / 6 * infected;
        next_E[c][v] = E[c][v] + h / 6 * de;
        next_I[c][v] = I[c][v] + h / 6 * di;
        NEXT_STAGE(h / 2)
      }
      for (int stage = 0; stage < 2; stage++) {
        const real ahead = stage ? h : h / 2;
        meet(i);
        EACH {
          SLOPES(s, e, i)
          next_S[c][v] -= h / 3 * infected;
          next_E[c][v] += h / 3 * de;
          next_I[c][v] += h / 3 * di;
          NEXT_STAGE(ahead)
        }
      }
      meet(i);
      EACH {
        SLOPES(s, e, i)
        vector begin = I[c][v], first_slope = h * (ALPHA * E[c][v] - GAMMA * begin);
        S[c][v] = next_S[c][v] - h / 6 * infected;
        E[c][v] = next_E[c][v] + h / 6 * de;
        I[c][v] = next_I[c][v] + h / 6 * di;
        vector rise = I[c][v] - begin, last_slope = h * (ALPHA * E[c][v] - GAMMA * I[c][v]);
        vector square = 3 * rise - 2 * first_slope - last_slope;
        vector cube = first_slope + last_slope - 2 * rise, top = highest[c][v];
        for (int day = 1; day <= days_a_step; day++) {
          real x = (real)day / days_a_step;
          vector ill = begin + x * (first_slope + x * (square + x * cube));
          for (int lane = 0; lane < LANES; lane++)
            top[lane] = ill[lane] > top[lane] ? ill[lane] : top[lane];
        }
        highest[c][v] = top;
      }
    }
    EACH for (int lane = 0; lane < LANES; lane++)
      peaks[(long)(first + v * LANES + lane) * CELLS + c] = highest[c][v][lane];
  }
#ifdef __x86_64__
  __builtin_ia32_ldmxcsr(usual);
#endif
}

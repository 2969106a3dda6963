// Two random epidemics as plain scalar loops, with Blackman and Vigna's generator xoshiro256+.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

static uint64_t state[4] = {0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 12345};

static inline double uniform(void) {
  uint64_t bits = state[0] + state[3], shifted = state[1] << 17;
  state[2] ^= state[0], state[3] ^= state[1], state[1] ^= state[2], state[0] ^= state[3];
  state[2] ^= shifted, state[3] = state[3] << 45 | state[3] >> 19;
  return ((bits >> 11) + 0.5) * 0x1p-53;
}

enum { ZONES = 124, PADDED = 128, MOST_EVENTS = 4096, LARGEST_MEAN = 300 };
static double inverse[MOST_EVENTS];

// How many of `people` leave, each with the chance 1 - exp(-exposure), whose odds are given too.
// It is exact: by inversion, in parts if the mean is large.
static inline int leaving(int people, double exposure, double odds) {
  int total = 0;
  while (people > 0) {
    int part = people * exposure > LARGEST_MEAN ? (int)(LARGEST_MEAN / exposure) : people, count = 0;
    double point = uniform();
    if (point >= 1 - part * exposure)
      for (double mass = exp(-part * exposure); point > mass && count < part; count++)
        point -= mass, mass *= (part - count) * odds * inverse[count + 1];
    total += count, people -= part;
  }
  return total;
}

// SEI(HU)R(DP) as a chain of binomial draws. `matrix` is the folded commuting, with padded rows.
void zones(int runs, int days, int steps, double beta, const double *matrix, const double *people,
           const double *seeds, double *peaks) {
  for (int count = 1; count < MOST_EVENTS; count++) inverse[count] = 1. / count;
  const double onset = 0.125 / steps, recovery = 0.059 / steps;
  const double onset_odds = expm1(onset), recovery_odds = expm1(recovery);
  for (int run = 0; run < runs; run++, peaks += ZONES) {
    int S[ZONES], E[ZONES], I[ZONES];
    for (int z = 0; z < ZONES; z++) E[z] = seeds[z], S[z] = people[z] - E[z], I[z] = peaks[z] = 0;
    for (int step = 1; step <= days * steps; step++) {
      double met[PADDED] = {0};
      for (int other = 0; other < ZONES; other++)
        if (I[other])
          _Pragma("GCC unroll 16") for (int z = 0; z < PADDED; z++)
            met[z] += matrix[other * PADDED + z] * I[other];
      for (int z = 0; z < ZONES; z++) {
        double exposure = beta * 0.425 * met[z] / steps;
        int infected = leaving(S[z], exposure, expm1(exposure));
        int ill = leaving(E[z], onset, onset_odds);
        int recovered = leaving(I[z], recovery, recovery_odds);
        S[z] -= infected, E[z] += infected - ill, I[z] += ill - recovered;
        if (step % steps == 0 && I[z] > peaks[z]) peaks[z] = I[z];
      }
    }
  }
}

typedef struct { float time; int node; } Infection;

// A binary heap, which counts from 1.
static inline void push(Infection *heap, int *size, Infection new) {
  int place = ++*size;
  for (; place > 1 && heap[place / 2].time > new.time; place /= 2) heap[place] = heap[place / 2];
  heap[place] = new;
}

static inline Infection pop(Infection *heap, int *size) {
  Infection first = heap[1], last = heap[(*size)--];
  int place = 1;
  for (int child; (child = 2 * place) <= *size; place = child) {
    child += child < *size && heap[child + 1].time < heap[child].time;
    if (last.time <= heap[child].time) break;
    heap[place] = heap[child];
  }
  heap[place] = last;
  return first;
}

// SIR on a graph, event by event. A node's links are targets[first_link[node]] and those that follow.
// `ill` is by run and day, with two more days, and must be 0.
void network(int runs, int nodes, const int *first_link, const int *targets, double beta,
             double gamma, int seeds, int days, int *ill) {
  Infection *heap = malloc((first_link[nodes] + seeds + 2) * sizeof *heap);
  float *earliest = malloc(nodes * sizeof *earliest);
  for (int run = 0; run < runs; run++, ill += days + 2) {
    int size = 0;
    for (int node = 0; node < nodes; node++) earliest[node] = days;
    while (size < seeds) {
      int node = uniform() * nodes;
      if (earliest[node]) push(heap, &size, (Infection){earliest[node] = 0, node});
    }
    while (size) {
      Infection next = pop(heap, &size);
      if (next.time > earliest[next.node]) continue;
      float stay = -logf(uniform()) / gamma, chance = -expm1f(-beta * stay);
      ill[(int)ceilf(next.time)]++;
      ill[(int)fminf(days + 1, ceilf(next.time + stay))]--;
      for (int link = first_link[next.node]; link < first_link[next.node + 1]; link++) {
        float point = uniform();
        int target = targets[link];
        if (point >= chance || earliest[target] <= next.time) continue;
        float time = next.time - log1pf(-point) / beta;
        if (time < earliest[target]) push(heap, &size, (Infection){earliest[target] = time, target});
      }
    }
    for (int day = 1; day <= days; day++) ill[day] += ill[day - 1];
  }
  free(heap);
  free(earliest);
}

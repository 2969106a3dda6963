"""Plain simulations, one event at a time, to compare the kernels with in distribution."""

import heapq
import random

import numpy as np
from scipy import stats


def same_law(ours, plain):
    """Means within four standard errors, and no difference that Kolmogorov–Smirnov sees at 0.1%."""
    ours, plain = np.asarray(ours, float), np.asarray(plain, float)
    error = np.hypot(stats.sem(ours), stats.sem(plain))
    assert 0 < error < 0.04 * plain.mean()
    assert abs(ours.mean() - plain.mean()) < 4 * error
    assert stats.ks_2samp(ours, plain, method="asymp").pvalue > 1e-3


def gillespie(state, events, days, seed):
    """`events(state)` lists (rate, place, new value) or (rate, change). Returns the last state."""
    rng, state, t = random.Random(seed), list(state), 0.0
    while options := [option for option in events(state) if option[0] > 0]:
        t += rng.expovariate(sum(option[0] for option in options))
        if t > days:
            break
        _, *effect = rng.choices(options, [option[0] for option in options])[0]
        if len(effect) == 2:
            state[effect[0]] = effect[1]
        else:
            state = [x + change for x, change in zip(state, effect[0], strict=True)]
    return state


def lattice_seirs2(side, reaches, seeds, days, at_once, seed, beta, alpha, gamma, phi, omega):
    """The report's rule, counting every neighbour. `reaches` are the sites' squared radii."""
    rng, size = random.Random(seed), side * side
    span = range(-3, 4)
    discs = {r: [(a, b) for a in span for b in span if 0 < a * a + b * b <= r] for r in reaches}
    own = [discs[rng.choice(reaches)] for _ in range(size)]
    sites = rng.sample(["E"] * seeds + ["S"] * (size - seeds), size)
    seen = sites
    for attempt in range(days * size):
        site = attempt % size if at_once else rng.randrange(size)
        if at_once and site == 0:
            seen = list(sites)
        if sites[site] == "S":
            row, column = divmod(site, side)
            met = sum(
                seen[(row + a) % side * side + (column + b) % side] == "E" for a, b in own[site]
            )
            exits = [(beta * met / len(own[site]), "E"), (omega, "R")]
        else:
            exits = {"E": [(alpha, "I"), (gamma, "R")], "I": [(gamma, "R")], "R": [(phi, "S")]}[
                sites[site]
            ]
        point = rng.random()
        for chance, target in exits:
            if (point := point - chance) < 0:
                sites[site] = target
                break
    return [sites.count(name) for name in "SEIR"]


def fixed_stays(graph, day, seed, rate=0.2, critical=0.2182):
    """Kuryliak's model by an event queue. Returns the ordinary and the critical cases on `day`."""
    rng, cases = random.Random(seed), {}
    queue = [(0.0, rng.choice(list(graph)))]
    while queue:
        t, node = heapq.heappop(queue)
        if node not in cases:
            stay = 14 if cases and rng.random() < critical else 10
            cases[node] = t, stay
            for other in graph[node]:
                if (delay := rng.expovariate(rate)) < stay:
                    heapq.heappush(queue, (t + delay, other))
    return [
        sum(t <= day < t + stay for t, stay in cases.values() if stay == kind) for kind in (10, 14)
    ]

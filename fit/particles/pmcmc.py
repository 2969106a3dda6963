"""Particle marginal Metropolis–Hastings (Andrieu et al. 2010). A filter's likelihood is unbiased,
so the chains have the exact posterior however few the particles are."""

from collections.abc import Callable

import numpy as np

from ..inference.chains import Chains, stage
from ..inference.space import Space, pooled_root
from .filter import ParticleFilter

WINDOWS = (60, 80, 120, 160)
# Steps for each draw that is kept.
THINNING = 16
ACCEPTANCE = 0.2
# The deviation of a filter's log-likelihood that is aimed at, and the fewest particles for it.
SCATTER, FEWEST_PARTICLES = 0.7, 100


def particles_needed(particles: int, scatter: float) -> int:
    """From the `scatter` of filters of `particles`, which is also the most that are taken."""
    wanted = particles * np.nan_to_num(scatter / SCATTER, nan=1) ** 2
    return int(min(particles, max(wanted, FEWEST_PARTICLES)))


def sample(
    filter_: ParticleFilter,
    space: Space,
    position: np.ndarray,
    draws: int,
    particles: int,
    rng: np.random.Generator,
    report: Callable[[str], object],
) -> Chains:
    """A chain of `draws` from each row of `position`."""

    def log_density(position: np.ndarray) -> np.ndarray:
        values = space.values(position)
        found = filter_.at(values, space.noise(position, values, filter_.loss), particles, rng)
        return found.log_likelihood + space.log_prior(position)

    size, here, done = position.shape[1], log_density(position), 0
    root, scale, total = 0.05 * np.eye(size), 1.0, sum(WINDOWS) + THINNING * draws

    def walk(steps: int, adapts: bool) -> np.ndarray:
        nonlocal position, here, scale, done
        seen = []
        for _ in range(steps):
            report(stage(adapts, done / total))
            done += 1
            trial = position + scale * rng.standard_normal(position.shape) @ root.T
            with np.errstate(all="ignore"):
                there = log_density(trial)
                moves = np.log(rng.random(len(trial))) < there - here
            position, here = np.where(moves[:, None], trial, position), np.where(moves, there, here)
            scale *= np.exp(0.1 * adapts * (moves.mean() - ACCEPTANCE))
            seen.append(position)
        return np.stack(seen, 1)

    for steps in WINDOWS:
        seen = walk(steps, True).reshape(-1, size)
        usual = 2 / np.sqrt(size)
        root, scale = pooled_root(root * scale / usual, seen, 10 * size), usual
    kept = walk(THINNING * draws, False)[:, THINNING - 1 :: THINNING]
    values = space.values(kept)
    return Chains(values, space.noise(kept, values, filter_.loss), np.zeros(kept.shape[:2], bool))

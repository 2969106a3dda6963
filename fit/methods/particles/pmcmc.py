"""Particle marginal Metropolis–Hastings (Andrieu et al. 2010).

A filter's likelihood is unbiased, so the chains have the exact posterior however few the particles
are. They are random walks, whose steps the warm-up fits to what all the chains have seen.
"""

import numpy as np

from ....engine.jobs.parts import Arrays
from ....engine.jobs.runner import Runner, Stage
from ..sampling.chains import Chains
from ..sampling.sampler_space import SamplerSpace, pooled_root
from .filter import ParticleFilter

# The steps in each window of the warm-up.
WINDOWS = (60, 80, 120, 160)
# Steps for each draw that is kept.
THINNING = 16
FIRST_STEP = 0.05
ACCEPTANCE = 0.2
# The standard deviation of a filter's log-likelihood that is aimed at.
SCATTER = 0.7
FEWEST_PARTICLES = 100


def particles_needed(particles: int, scatter: float) -> int:
    """From the `scatter` of filters of `particles`, which is also the most that are taken."""
    wanted = particles * np.nan_to_num(scatter / SCATTER, nan=1) ** 2
    return int(min(particles, max(wanted, FEWEST_PARTICLES)))


def sample(
    particle_filter: ParticleFilter,
    space: SamplerSpace,
    positions: np.ndarray,
    draws: int,
    particles: int,
    seed: list[int],
    runner: Runner,
) -> Chains:
    """A chain of `draws` from each row of `positions`."""
    likelihood = particle_filter.posterior.likelihood
    chains, dimensions = positions.shape

    @np.errstate(all="ignore")
    def log_density(positions: np.ndarray, seed: list[int]) -> np.ndarray:
        values = space.values(positions)
        scales = space.scales(positions, values, likelihood)
        filtered = particle_filter.at(values, scales, particles, seed, Stage())
        return filtered.log_likelihood + space.log_prior(positions)

    def walk(window: int, steps: int, state: Arrays, root: np.ndarray) -> Arrays:
        adapts = window < len(WINDOWS)

        def advance(step: int, state: Arrays) -> Arrays:
            rng = np.random.default_rng([*seed, 1 + window, step, 1])
            jumps = state["step_size"] * rng.standard_normal((chains, dimensions)) @ root.T
            trials = state["positions"] + jumps
            at_trials = log_density(trials, [*seed, 1 + window, step, 2])
            with np.errstate(all="ignore"):
                moves = np.log(rng.random(chains)) < at_trials - state["log_density"]
            moved = state | {
                "positions": np.where(moves[:, None], trials, state["positions"]),
                "log_density": np.where(moves, at_trials, state["log_density"]),
            }
            if adapts:
                moved["step_size"] = state["step_size"] * np.exp(0.1 * (moves.mean() - ACCEPTANCE))
            if adapts or (step + 1) % THINNING == 0:
                moved["seen"] = np.concatenate([state["seen"], moved["positions"][:, None]], 1)
            return moved

        title = f"warming up, window {window + 1} of {len(WINDOWS)}" if adapts else "sampling"
        first = state | {"seen": np.zeros((chains, 0, dimensions))}
        return runner.stage(f"pmcmc-{window}", title).iterate(steps, first, advance)

    root = FIRST_STEP * np.eye(dimensions)
    usual_size = np.array(2 / np.sqrt(dimensions))
    state = {
        "positions": positions,
        "log_density": log_density(positions, seed),
        "step_size": np.array(1.0),
    }
    for window, steps in enumerate(WINDOWS):
        state = walk(window, steps, state, root)
        seen = state["seen"].reshape(-1, dimensions)
        root = pooled_root(root * state["step_size"] / usual_size, seen, 10 * dimensions)
        state["step_size"] = usual_size
    kept = walk(len(WINDOWS), THINNING * draws, state, root)["seen"]
    values = space.values(kept)
    return Chains(values, space.scales(kept, values, likelihood), np.full(kept.shape[:2], False))

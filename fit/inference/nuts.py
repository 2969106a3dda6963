"""Posteriors by BlackJAX's no-U-turn sampler (Hoffman and Gelman 2014), all chains as one batch.

The chains start around the optimum, in coordinates that its curvature makes round. The warm-up
then corrects those coordinates from what all of a fit's chains have seen, and tunes the step.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.common import hardware
from ...engine.simulators.ode import allowed_gap, finer
from ..likelihood.by_series import BySeries
from ..likelihood.fused_curves import FusedCurves
from ..likelihood.objective import Objective, Targets
from ..likelihood.predictor import Predictor, Solve
from .chains import Chains, stage
from .descent import Optima
from .space import Space, pooled_root

# The draws of one call, between two reports of progress.
BLOCK = 25
# The blocks in each window of the warm-up. The coordinates are corrected after the inner ones.
WINDOWS = (2, 3, 4, 6, 4)
# Above the usual 0.8, since bounds and growth bend an epidemic's posterior.
ACCEPTANCE = 0.9
MOST_DOUBLINGS = 9
# One over the variance of the logit of an even share: the curvature that bounds alone give.
OF_BOUNDS = 0.3


class Shared(NamedTuple):
    fixed: Any
    space: Space
    loss: BySeries
    adapts: Any
    # The arguments of `Program.fused`.
    fused: Any


class Chain(NamedTuple):
    observed: Any
    # Positions are `root` times the coordinates that the sampler sees.
    root: Any
    coordinates: Any
    step: Any
    # The state of the dual averaging that tunes `step`.
    tuning: Any
    key: Any


class Program(NamedTuple):
    """All that is compiled in."""

    solve: Solve
    substeps: int
    fused: FusedCurves | None

    @classmethod
    def of(cls, predictor: Predictor) -> "Program":
        return cls(predictor.solve.in_reverse(), predictor.substeps, FusedCurves.of(predictor))


def _log_density(program: Program, shared: Shared, chain: Chain, at: Array) -> Array:
    space, loss, position = shared.space, shared.loss, chain.root @ at
    (solve, substeps, fused), values = program, space.values(position)
    if fused:
        curves, status = fused(shared.fused, values)
    else:
        curves, (status, _) = solve.curves(shared.fixed, values, substeps)
    changes = solve.at_points(curves, values, loss.points)
    fitted = changes + loss.points.offset + solve.spoiler(shared.fixed, values, status)
    misfit = loss.by_level(chain.observed, fitted, space.noise(position, values, loss)).sum()
    found = space.log_prior(position) - misfit
    return jnp.where(jnp.isfinite(found), found, -jnp.inf)


def _tuner() -> Any:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    return dual_averaging_adaptation(ACCEPTANCE)


def _block(program: Program, shared: Shared, chain: Chain) -> tuple[Chain, Any]:
    import blackjax

    density = jax.jit(partial(_log_density, program, shared, chain))
    kernel, tune = blackjax.nuts.build_kernel(), _tuner()[1]

    def draw(carry: Any, key: Array) -> Any:
        state, tuning = carry
        step = jnp.where(shared.adapts, jnp.exp(tuning.log_step_size), chain.step)
        unit = jnp.ones_like(state.position)
        state, about = kernel(key, state, density, step, unit, MOST_DOUBLINGS)
        found = chain.root @ state.position, about.is_divergent
        return (state, tune(tuning, about.acceptance_rate)), found

    keys = jax.random.split(chain.key, BLOCK + 1)
    first = blackjax.nuts.init(chain.coordinates, density), chain.tuning
    (state, tuning), found = lax.scan(draw, first, keys[1:])
    return chain._replace(coordinates=state.position, tuning=tuning, key=keys[0]), found


@lru_cache(maxsize=16)
def _compiled(program: Program) -> Any:
    batch = jax.vmap(partial(_block, program), (None, 0))
    return jax.jit(batch, compiler_options=hardware.compiler_options(True))


def _advanced(program: Program, shared: Shared, now: Chain) -> tuple[Chain, Any]:
    """One block of all the chains. A CPU's cores take equal shares of them."""
    advance, count = _compiled(program), len(now.step)
    shares = math.gcd(count, hardware.cores()) if hardware.on_cpu() else 1

    def work(rows: np.ndarray) -> Any:
        return jax.tree.map(np.asarray, advance(shared, jax.tree.map(lambda x: x[rows], now)))

    parts = hardware.in_threads(work, np.split(np.arange(count), shares))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def sample(
    objective: Objective,
    best: Optima,
    targets: Targets,
    shape: tuple[int, int],
    rng: np.random.Generator,
    report: Callable[[str], object],
) -> Chains:
    """For each row of `best` and `targets`, so many chains of so many draws."""
    (predictor, unknowns, loss), (chains, draws), fits = objective, shape, len(best.values)
    assert isinstance(loss, BySeries)
    space = Space.of(unknowns, loss)
    centre, root = _at_the_optimum(objective, space, best, targets)
    position = _first_positions(objective, space, centre, root, chains, rng)
    observed, step = np.repeat(targets.observed, chains, 0), np.full(fits * chains, 0.3)
    key = rng.integers(2**32, size=(fits * chains, 2), dtype=np.uint32)
    program = Program.of(predictor)
    done, total = 0, BLOCK * (sum(WINDOWS) + -(-draws // BLOCK))

    def run(blocks: int, adapts: bool) -> tuple[np.ndarray, np.ndarray]:
        """Positions and divergences, by fit, chain and draw."""
        nonlocal position, step, key, done
        roots, parts = np.repeat(root, chains, 0), []
        coordinates = np.linalg.solve(roots, position[..., None])[..., 0]
        tuning = jax.tree.map(lambda x: np.array(x), jax.vmap(_tuner()[0])(step))
        now = Chain(observed, roots, coordinates, step, tuning, key)
        fused = program.fused and program.fused.arguments(predictor)
        shared = jax.device_put(
            Shared(predictor.problem.fixed, space, loss, np.bool_(adapts), fused)
        )
        for _ in range(blocks):
            report(stage(adapts, done / total))
            now, found = _advanced(program, shared, now)
            done, parts = done + BLOCK, [*parts, found]
        seen, diverged = (np.concatenate(x, 1) for x in zip(*parts, strict=True))
        tuned = np.median(now.tuning.log_step_size_avg.reshape(fits, chains), 1)
        position, step, key = seen[:, -1], np.repeat(np.exp(tuned), chains), now.key
        return seen.reshape(fits, chains, *seen.shape[1:]), diverged.reshape(fits, chains, -1)

    for window, blocks in enumerate(WINDOWS):
        seen = run(blocks, True)[0].reshape(fits, -1, position.shape[1])
        if 0 < window < len(WINDOWS) - 1:
            root = pooled_root(root, seen, 5 * position.shape[1])
            values = space.values(seen.reshape(-1, seen.shape[2]))
            if finer_one := _with_shorter_steps(predictor, loss, values):
                predictor, program = finer_one, Program.of(finer_one)
    seen, diverged = (x[:, :, :draws] for x in run(-(-draws // BLOCK), False))
    values = space.values(seen)
    return Chains(values, space.noise(seen, values, loss), diverged)


def _at_the_optimum(
    objective: Objective, space: Space, best: Optima, targets: Targets
) -> tuple[np.ndarray, np.ndarray]:
    """By fit: the position, and a square root of the covariance that the curvature implies."""
    (predictor, _, loss), centre = objective, space.position(best.values, best.noise)
    assert isinstance(loss, BySeries)
    slopes = predictor(best.values, loss.points).slopes
    jacobian = objective.posterior.linearised(
        best.values, best.fitted, slopes, best.noise, targets
    )[1]
    jacobian = jacobian * space.stretch(centre, space.values(centre))[..., None]
    # n reports tell the logarithm of their noise to about √(2 / n).
    of_noise = np.bincount(loss.level)[loss.is_fitted] / 2
    precision = np.tile(
        np.diag(OF_BOUNDS + np.r_[np.zeros(space.keys), of_noise]), (len(centre), 1, 1)
    )
    precision[:, : space.keys, : space.keys] += jacobian @ jacobian.swapaxes(1, 2)
    sizes, directions = np.linalg.eigh(precision)
    return centre, directions / np.sqrt(np.maximum(sizes, OF_BOUNDS))[:, None]


def _first_positions(
    objective: Objective,
    space: Space,
    centre: np.ndarray,
    root: np.ndarray,
    chains: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Apart, so that R-hat can tell; but at the optimum where the model would not run."""
    centre, root = np.repeat(centre, chains, 0), np.repeat(root, chains, 0)
    apart = centre + (root @ rng.standard_normal((*centre.shape, 1)))[..., 0]
    fitted = objective.predictor(space.values(apart), objective.loss.points, slopes=False).fitted
    return np.where(np.isfinite(fitted).all(1, keepdims=True), apart, centre)


def _with_shorter_steps(
    predictor: Predictor, loss: BySeries, values: np.ndarray
) -> Predictor | None:
    """The steps that suit the optimum can be too long for the rest of the posterior."""
    if not predictor.stepper.paired:
        return None
    gaps = predictor(values[:: -(-len(values) // 400)], loss.points, slopes=False).gap
    excess = np.nanquantile(gaps, [0.99]) / allowed_gap(predictor.problem)
    if not excess[0] > 1:
        return None
    substeps = int(finer(predictor.substeps, excess)[0])
    return Predictor(
        predictor.problem, substeps, predictor.most_points, predictor.solve.reporting, predictor.own
    )

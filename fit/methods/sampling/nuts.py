"""Posteriors by BlackJAX's no-U-turn sampler (Hoffman and Gelman 2014), all chains as one batch.

The chains start around the optimum, in coordinates that its curvature makes round. The warm-up
then corrects those coordinates from what all of a fit's chains have seen, and tunes the step.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....engine.common import hardware
from ....engine.compiling.layout import BatchShape
from ....engine.compiling.lone_kernel import LoneKernel
from ....engine.compiling.programs import program
from ....engine.gradients.reverse_mode import FusedAdjoint, OneRun, ReverseMode
from ....engine.jobs.parts import Arrays
from ....engine.jobs.runner import Runner
from ...model.likelihood import Likelihood
from ...model.posterior import Posterior, Targets
from ...model.traced import expected_in_reverse_mode
from ..descent import Optima
from .chains import Chains
from .recentring import Recentring
from .sampler_space import SamplerSpace, pooled_root

# The draws of one call, between two reports of progress.
BLOCK = 25
# The blocks in each window of the warm-up. The coordinates are corrected after the inner ones.
WINDOWS = (2, 3, 4, 6, 4)
FIRST_STEP = 0.3
# Above the usual 0.8, since bounds and growth bend an epidemic's posterior.
ACCEPTANCE = 0.9
MOST_DOUBLINGS = 9
# One over the variance of the logit of a uniform share: the curvature that bounds alone give.
OF_BOUNDS = 0.3
# A CPU takes the chains in up to so many calls. That is not the number of its cores, since a
# chain's rounding may depend on the width of its call.
CPU_CALLS = 4
# So many of a window's draws are checked against the solver's tolerance.
CHECKED_DRAWS = 400


class _Shared(NamedTuple):
    fixed: Any
    space: SamplerSpace
    likelihood: Likelihood
    adapts: Any
    substeps: Any


class _Chain(NamedTuple):
    observed: Any
    recentring: Recentring
    # Recentred positions are `root` times the coordinates that the sampler sees.
    root: Any
    coordinates: Any
    step: Any
    # The state of the dual averaging that tunes `step`.
    tuning: Any
    key: Any


def sample(
    posterior: Posterior,
    best: Optima,
    targets: Targets,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    runner: Runner,
) -> Chains:
    """For each row of `best` and `targets`, so many `chains` of so many `draws`."""
    space = SamplerSpace.of(posterior)
    fits = len(best.values)
    observed = np.repeat(targets.observed, chains, 0)
    centre, root, by_fit = _at_the_optimum(posterior, space, best, targets)
    recentring = jax.tree.map(lambda x: np.repeat(x, chains, 0), by_fit)

    def positions_of(recentred: np.ndarray) -> np.ndarray:
        """By chain and draw."""
        return jax.tree.map(lambda x: x[:, None], recentring).position(space, recentred)[0]

    position = _first_positions(posterior, space, centre, root, chains, rng, positions_of)
    step = np.full(fits * chains, FIRST_STEP)
    key = rng.integers(2**32, size=(fits * chains, 2), dtype=np.uint32)

    sampling_blocks = -(-draws // BLOCK)
    state: Arrays = {}
    for window, blocks in enumerate((*WINDOWS, sampling_blocks)):
        adapts = window < len(WINDOWS)
        roots = np.repeat(root, chains, 0)
        state = {
            "coordinates": np.linalg.solve(roots, position[..., None])[..., 0],
            "key": key,
            "positions": np.zeros((len(position), 0, position.shape[1])),
            "diverged": np.zeros((len(position), 0), bool),
        }
        tuning = jax.vmap(_step_tuner()[0])(step)
        state |= {name: np.array(part) for name, part in tuning._asdict().items()}
        fixed_part = _Chain(observed, recentring, roots, None, step, tuning, None)
        title = f"warming up, window {window + 1} of {len(WINDOWS)}" if adapts else "sampling"
        advance = _advancing(posterior, fixed_part, adapts)
        state = runner.stage(f"nuts-{window}", title).iterate(blocks, state, advance)

        position = state["positions"][:, -1]
        key = state["key"]
        tuned = np.median(state["log_step_size_avg"].reshape(fits, chains), 1)
        step = np.repeat(np.exp(tuned), chains)
        if 0 < window < len(WINDOWS) - 1:
            dimensions = position.shape[1]
            seen = state["positions"].reshape(fits, -1, dimensions)
            root = pooled_root(root, seen, 5 * dimensions)
            seen = positions_of(state["positions"]).reshape(-1, dimensions)
            posterior = _resolving(posterior, space.values(seen))

    positions = positions_of(state["positions"][:, :draws]).reshape(fits, chains, draws, -1)
    values = space.values(positions)
    return Chains(
        values=values,
        scales=space.scales(positions, values, posterior.likelihood),
        diverged=state["diverged"][:, :draws].reshape(fits, chains, draws),
    )


def backend(posterior: Posterior) -> str:
    """Of the log-density and its gradient: "fused", or "xla" and why."""
    density = _density_of(posterior, _shared_of(posterior, adapts=False))
    if density.reverse_mode.backend == "fused" and density.layout.obstacle:
        return f"xla around a fused model, because {density.layout.obstacle}"
    return density.reverse_mode.backend


def _shared_of(posterior: Posterior, adapts: bool) -> _Shared:
    return _Shared(
        fixed=posterior.simulator.problem.fixed,
        space=SamplerSpace.of(posterior),
        likelihood=posterior.likelihood,
        adapts=np.bool_(adapts),
        substeps=np.int32(posterior.simulator.forward_mode.substeps),
    )


def _advancing(
    posterior: Posterior, fixed_part: _Chain, adapts: bool
) -> Callable[[int, Arrays], Arrays]:
    """A function that takes all the chains one block further."""
    shared = jax.device_put(_shared_of(posterior, adapts))
    count = len(fixed_part.step)
    calls = np.split(np.arange(count), math.gcd(count, CPU_CALLS) if hardware.on_cpu() else 1)
    block = program(_blocks, _density_of(posterior, shared))

    def advance(number: int, state: Arrays) -> Arrays:
        tuning = fixed_part.tuning._make(state[name] for name in fixed_part.tuning._fields)
        now = fixed_part._replace(coordinates=state["coordinates"], tuning=tuning, key=state["key"])

        def call(rows: np.ndarray) -> Any:
            return jax.tree.map(np.asarray, block(shared, jax.tree.map(lambda x: x[rows], now)))

        parts = hardware.in_threads(call, calls)
        now, positions, diverged = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
        return now.tuning._asdict() | {
            "coordinates": now.coordinates,
            "key": now.key,
            "positions": np.concatenate([state["positions"], positions], 1),
            "diverged": np.concatenate([state["diverged"], diverged], 1),
        }

    return advance


class _Density(NamedTuple):
    """The log-density of a position. It holds all that is compiled in."""

    reverse_mode: ReverseMode
    # With an obstacle, XLA computes what lies around the model's run.
    layout: BatchShape

    @property
    def kernel(self) -> LoneKernel:
        return LoneKernel(_value_and_gradient, self.layout, self.reverse_mode)

    def __call__(self, shared: _Shared, observed: Array, position: Array) -> Array:
        def forward(shared: _Shared, observed: Array, position: Array) -> tuple[Array, Array]:
            return self.kernel(shared, (observed, position))

        function = jax.custom_vjp(lambda *arguments: forward(*arguments)[0])
        function.defvjp(forward, lambda gradient, weight: (None, None, weight * gradient))
        return function(shared, observed, position)


def _density_of(posterior: Posterior, shared: _Shared) -> _Density:
    """If it can be, the run, its reports, the likelihood and the way back are one kernel."""
    forward = posterior.simulator.forward_mode
    layout = forward.shape._replace(backend="auto")
    whole = _Density(FusedAdjoint.of(forward.solver, forward.shape), layout)
    like = posterior.observations.observed, np.zeros(shared.space.dimensions)
    obstacle = whole.kernel.route(shared, like).obstacle
    if not obstacle:
        return whole
    return _Density(posterior.simulator.reverse_mode, layout._replace(obstacle=obstacle))


def _value_and_gradient(reverse_mode: ReverseMode, shared: _Shared, own: Any) -> Any:
    observed, position = own
    return jax.value_and_grad(partial(_log_density, reverse_mode, shared, observed))(position)


def _log_density(
    reverse_mode: ReverseMode, shared: _Shared, observed: Array, position: Array
) -> Array:
    likelihood = shared.likelihood
    values = shared.space.values(position)
    scales = shared.space.scales(position, values, likelihood)
    run = OneRun(values, {}, shared.substeps)
    expected, ok = expected_in_reverse_mode(reverse_mode, likelihood, shared.fixed, run)
    log_density = likelihood.log_prob(observed, expected, scales)
    log_density += shared.space.log_prior(position)
    return jnp.where(ok & jnp.isfinite(log_density), log_density, -jnp.inf)


def _step_tuner() -> Any:
    """Its functions to begin, to update and to end."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    return dual_averaging_adaptation(ACCEPTANCE)


def _block(density: _Density, shared: _Shared, chain: _Chain) -> tuple[_Chain, Any, Any]:
    """The chain BLOCK draws later; and by draw its position, and whether it diverged."""
    import blackjax

    @jax.jit
    def log_density(coordinates: Array) -> Array:
        position, log_jacobian = chain.recentring.position(shared.space, chain.root @ coordinates)
        return density(shared, chain.observed, position) + log_jacobian

    kernel = blackjax.nuts.build_kernel()
    tune = _step_tuner()[1]

    def draw(carry: Any, key: Array) -> Any:
        state, tuning = carry
        step = jnp.where(shared.adapts, jnp.exp(tuning.log_step_size), chain.step)
        inverse_mass = jnp.ones_like(state.position)
        state, info = kernel(key, state, log_density, step, inverse_mass, MOST_DOUBLINGS)
        tuning = tune(tuning, info.acceptance_rate)
        return (state, tuning), (chain.root @ state.position, info.is_divergent)

    keys = jax.random.split(chain.key, BLOCK + 1)
    first = blackjax.nuts.init(chain.coordinates, log_density)
    (last, tuning), (positions, diverged) = lax.scan(draw, (first, chain.tuning), keys[1:])
    return (
        chain._replace(coordinates=last.position, tuning=tuning, key=keys[0]),
        positions,
        diverged,
    )


def _blocks(density: _Density, shared: _Shared, chains: _Chain) -> tuple[_Chain, Any, Any]:
    return jax.vmap(partial(_block, density, shared))(chains)


def _at_the_optimum(
    posterior: Posterior, space: SamplerSpace, best: Optima, targets: Targets
) -> tuple[np.ndarray, np.ndarray, Recentring]:
    """By fit: the recentred position, and a root of the covariance that the curvature implies."""
    likelihood = posterior.likelihood
    centre = space.position(best.values, best.scales)
    _, jacobian = posterior.linearised(best.values, best.scales, targets)
    jacobian = jacobian * space.jacobian_diagonal(centre, space.values(centre))[..., None]
    # n reports tell the logarithm of their scale to about √(2 / n).
    reports = np.bincount(likelihood.scale_index, minlength=len(likelihood.is_fitted))
    diagonal = OF_BOUNDS + np.r_[np.zeros(space.keys), reports[likelihood.is_fitted] / 2]
    precision = np.tile(np.diag(diagonal), (len(centre), 1, 1))
    precision[:, : space.keys, : space.keys] += jacobian @ jacobian.mT
    recentrings = [Recentring.around(space, *own) for own in zip(centre, precision, strict=True)]
    for fit, recentring in enumerate(recentrings):
        precision[fit] = recentring.precision_of(space, centre[fit], precision[fit])
        centre[fit] = recentring.recentred(space, centre[fit])
    eigenvalues, eigenvectors = np.linalg.eigh(precision)
    root = eigenvectors / np.sqrt(np.maximum(eigenvalues, OF_BOUNDS))[:, None]
    return centre, root, jax.tree.map(lambda *by_fit: np.stack(by_fit), *recentrings)


def _first_positions(
    posterior: Posterior,
    space: SamplerSpace,
    centre: np.ndarray,
    root: np.ndarray,
    chains: int,
    rng: np.random.Generator,
    positions_of: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Apart, so that R-hat can tell; but at the optimum where the model would not run."""
    centre = np.repeat(centre, chains, 0)
    root = np.repeat(root, chains, 0)
    apart = centre + (root @ rng.standard_normal((*centre.shape, 1)))[..., 0]
    values = space.values(positions_of(apart[:, None])[:, 0])
    runs_well = np.isfinite(posterior.predict(values).expected).all(1, keepdims=True)
    with np.errstate(all="ignore"):
        runs_well &= np.isfinite(space.penalty(values))[:, None]
    return np.where(runs_well, apart, centre)


def _resolving(posterior: Posterior, draws: np.ndarray) -> Posterior:
    """The steps that suit the optimum can be too long for the rest of the posterior."""
    simulator = posterior.simulator
    if not simulator.forward_mode.solver.stepper.paired:
        return posterior
    spacing = -(-len(draws) // CHECKED_DRAWS)
    errors = posterior.predict(draws[::spacing]).error_estimate
    substeps = simulator.substeps_for(float(np.nanquantile(errors, 0.99)))
    return posterior.with_substeps(substeps) if substeps else posterior

"""The log-likelihood and the log-posterior of given values, for a user's own methods."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine.common import hardware
from ..engine.common.errors import InputError, located, require_known
from ..engine.common.formatting import listed
from ..engine.common.printing import raise_warnings
from ..engine.gradients.single_run import differentiable_outputs
from ..engine.jobs.runner import Stage
from ..engine.scenario.scenario import Scenario, as_scenario
from .data.case_table import open_case_table
from .methods.particles import filter as particles
from .model import checks
from .model.build import build_model, build_posterior
from .model.likelihood import SCALE_STEPS, Likelihood
from .model.posterior import Posterior
from .model.priors import prior_warnings
from .model.simulator import Ability, why_it_lacks
from .model.traced import expected_of_run


class LogLikelihood(float):
    """A float. Its `error` is the Monte Carlo standard error, which is 0 without particles."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> Self:
        self = super().__new__(cls, value)
        self.error = error
        return self


def log_likelihood(
    scenario: Scenario | str | Path, values: Mapping[str, float] | None = None
) -> LogLikelihood:
    """The log-likelihood of the data in `[fit]`, with all its constants and without priors.

    A `dispersion` or `sd` that the scenario leaves open takes its likeliest value. The
    stochastic engine needs them stated, and averages eight particle filters, drawn by `seed`.

    Args:
        scenario: A scenario with a `[fit]` table, or the path of its file.
        values: By key, as a fit names them. Any other key keeps the scenario's value.

    Returns:
        A float, whose attribute `error` is its Monte Carlo standard error.

    Examples:
        >>> _ = Path("generated.csv").write_text("date,I\\n2030-01-01,9\\n2030-01-02,7")
        >>> fit = {"data": "generated.csv", "observe": {"I": "I"}, "loss": "poisson"}
        >>> scenario = Scenario(model="sir", population=9, initial={"I": 9}, fit=fit)
        >>> round(log_likelihood(scenario, {"gamma": 0.25}), 2)
        -3.93
    """
    scenario = as_scenario(scenario)
    values = dict(values or {})
    spec = scenario.spec
    with located(scenario.origin), hardware.computing("float64"):
        if spec.traits.sites:
            reason = why_it_lacks(Ability.RESUMING, spec)
            raise InputError(f"the {spec.engine} engine has no likelihood: {reason}")
        posterior, warnings = _posterior_of(scenario, values)
        model = posterior.model
        for key in model.space.keys:
            if key.startswith("schedules.") and key not in values:
                raise InputError(f"values: give all the knots or none; {key} is missing")
        row = np.array([list(values.values())], float)
        model.simulator.problem.check(model.simulator.columns(row))
        checks.can_be_reported(model, row)
        warnings += checks.run_in_warnings(model, posterior.observations, row[0])
        if spec.traits.is_random:
            raise_warnings(
                [*warnings, *model.simulator.engine.warnings(model.simulator.columns(row))]
            )
            return _filtered(posterior, row)
        raise_warnings(warnings)
        expected = posterior.simulate(row)
    if not np.isfinite(expected).all():
        raise ArithmeticError("the run fails at these values. `epibatch run` shows why.")
    scales = posterior.likeliest_scales(row, expected)
    observed = posterior.observations.observed
    return LogLikelihood(posterior.likelihood.log_prob(observed, expected, scales)[0])


def log_density(scenario: Scenario | str | Path, prior: bool = True) -> "LogDensity":
    """The log-posterior of a scenario's `[fit]` as a JAX function, for your own methods.

    `jit`, `vmap`, `grad` and `hessian` apply, so BlackJAX, NumPyro or optax can take it. JAX must
    be set to float64. It serves the `ode` and `discrete` engines.

    A `dispersion` or `sd` that the scenario leaves open takes its likeliest value at each call. To
    sample one, write it as a parameter and make that free.

    Args:
        scenario: A scenario with a `[fit]` table, or the path of its file.
        prior: Whether to add the priors' log-density. Without it, this equals `log_likelihood`.

    Returns:
        A function from a mapping of all the free keys, as a fit names them, to a scalar. That is
        −∞ where the run fails, and with `prior` outside the bounds. It has `bounds`, by key.

    Examples:
        >>> _ = Path("generated.csv").write_text("date,I\\n2030-01-01,9\\n2030-01-02,7")
        >>> fit = {"data": "generated.csv", "observe": {"I": "I"}, "loss": "poisson"}
        >>> fit["free"] = {"gamma": {"min": 0, "max": 1}}
        >>> density = log_density(Scenario(model="sir", population=9, initial={"I": 9}, fit=fit))
        >>> density.bounds
        {'gamma': (0.0, 1.0)}
        >>> with jax.enable_x64():
        ...     value, slope = jax.value_and_grad(density)({"gamma": 0.2})
        >>> round(float(value), 2), round(float(slope["gamma"]), 2)
        (-3.94, 0.37)
    """
    scenario = as_scenario(scenario)
    with located(scenario.origin):
        if scenario.spec.traits.is_random:
            raise InputError(
                f"the {scenario.spec.engine} engine draws at random, so its likelihood is no "
                "function that JAX can transform. See `log_likelihood` and `calibrate`."
            )
        posterior, warnings = _posterior_of(scenario, None)
        if not posterior.space.keys:
            raise InputError("fit.free: name at least one key")
    raise_warnings([*warnings, *prior_warnings(posterior.fit)])
    return LogDensity(posterior, prior)


class LogDensity:
    """What `log_density` returns."""

    def __init__(self, posterior: Posterior, has_prior: bool) -> None:
        self._posterior = posterior
        self._has_prior = has_prior
        self._compiled = jax.jit(self._of_vector)
        space = posterior.space
        ends = zip(space.lower.tolist(), space.upper.tolist(), strict=True)
        self.bounds: dict[str, tuple[float, float]] = dict(zip(space.keys, ends, strict=True))

    def __call__(self, values: Mapping[str, Any]) -> Array:
        if jnp.result_type(float) != np.float64:
            raise InputError(
                "a log-density needs float64: call jax.config.update('jax_enable_x64', True)"
            )
        require_known("free key", values.keys(), self.bounds)
        missing = [key for key in self.bounds if key not in values]
        if missing:
            raise InputError(f"there is no value for {listed(missing)}")
        for key in self.bounds:
            if jnp.ndim(values[key]):
                raise InputError(f"{key} must be one number. For many at once, use jax.vmap.")
        return self._compiled(jnp.stack([jnp.asarray(values[key], float) for key in self.bounds]))

    def _of_vector(self, values: Array) -> Array:
        likelihood = self._posterior.likelihood
        space = self._posterior.space
        problem = self._posterior.simulator.problem
        outputs = differentiable_outputs(problem, problem.fixed, values)
        expected = expected_of_run(likelihood, [outputs[x] for x in likelihood.model.names], values)
        scales = _likeliest_scales(likelihood, values, expected)
        log_density = likelihood.log_prob(likelihood.observations.observed, expected, scales)
        is_possible = jnp.isfinite(log_density)
        if self._has_prior:
            log_density += space.log_prior(values)
            is_possible &= jnp.all((space.lower <= values) & (values <= space.upper))
        return jnp.where(is_possible, log_density, -jnp.inf)


def _likeliest_scales(likelihood: Likelihood, values: Array, expected: Array) -> Array:
    """With their derivatives by `expected`, which the Hessian of the likelihood needs."""
    observed = likelihood.observations.observed
    scales = likelihood.with_stated(values, likelihood.guess_scales(observed, expected))
    is_stepped = likelihood.is_fitted & ~likelihood.has_closed_form
    if not is_stepped.any():
        return scales

    def improve(_: Array, scales: Array) -> Array:
        return likelihood.improve_scales(observed, lax.stop_gradient(expected), scales)[0]

    searched = lax.fori_loop(0, SCALE_STEPS, improve, lax.stop_gradient(scales))
    searched = jnp.where(is_stepped, searched, 1)

    def moved(log_factors: Array) -> Array:
        return jnp.where(is_stepped, searched * jnp.exp(log_factors), scales)

    # One exact Newton step from the optimum goes nowhere, and has the optimum's derivatives.
    slope_at = jax.grad(lambda x: likelihood.log_prob(observed, expected, moved(x)))
    slope, curvature = jax.jvp(slope_at, (jnp.zeros_like(scales),), (jnp.ones_like(scales),))
    # Otherwise it is at an end of its range, and stays there.
    is_interior = jnp.abs(slope) < -0.1 * curvature
    return moved(jnp.where(is_interior, -slope / jnp.where(is_interior, curvature, 1), 0))


def _posterior_of(scenario: Scenario, keys: Iterable[str] | None) -> tuple[Posterior, list[str]]:
    """For values of these `keys`, or else of the free ones. Also gives warnings."""
    table = open_case_table(scenario)
    data = table.read()
    if table.fit.separately:
        raise InputError("fit.separately: a likelihood is that of one set of values for all")
    if keys is not None:
        keys = list(keys)
        scenario = _with_knots_of(scenario, keys)
    model = build_model(scenario, data.span, table.inputs, data.day_zero, data.coarse, keys)
    return build_posterior(model, data), [*table.inputs.warnings, *data.warnings]


def _with_knots_of(scenario: Scenario, keys: list[str]) -> Scenario:
    """Of the free keys, only knots that `keys` name make a difference to the model."""
    assert scenario.spec.fit
    scheduled = {key.split(".")[1] for key in keys if key.startswith("schedules.")}
    with_knots = {
        key: free.document()
        for key, free in scenario.spec.fit.free.items()
        if free.every and key.rpartition(".")[2] in scheduled
    }
    return scenario.replace({"fit.free": with_knots})


def _filtered(posterior: Posterior, row: np.ndarray) -> LogLikelihood:
    likelihood = posterior.likelihood
    if likelihood.is_fitted.any():
        name = likelihood.model.names[likelihood.series_of[likelihood.is_fitted.argmax()]]
        raise InputError(f"fit.observe.{name}: a particle filter needs its `dispersion` or `sd`")
    values = np.repeat(row, particles.REPEATS, 0)
    scales = likelihood.with_stated(values, np.ones((len(values), len(likelihood.series_of))))
    count = posterior.fit.particles or particles.PARTICLES
    seed = posterior.model.scenario.spec.seed
    filtered = particles.ParticleFilter(posterior).at(values, scales, count, seed, Stage())
    raise_warnings(particles.collapse_warnings(posterior, filtered, count))
    return LogLikelihood(*map(float, particles.averaged(filtered.log_likelihood)))

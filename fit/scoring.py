"""The log-likelihood of given values."""

from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np

from ..engine.common import hardware
from ..engine.common.errors import InputError, located
from ..engine.common.printing import raise_warnings
from ..engine.scenario.scenario import Scenario, as_scenario
from ..engine.simulators.registry import engine_for
from .likelihood import report_checks
from .likelihood.by_series import BySeries
from .likelihood.problem import Fittable, checked_register
from .likelihood.trajectories import as_reported, run_all
from .observed.observations import Observations
from .particles import filter as particles

# Each moves the logarithm of a fitted dispersion by 2 at most.
NOISE_STEPS = 40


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

    A dispersion or deviation that the scenario leaves open takes its likeliest value. The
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
    scenario, values = as_scenario(scenario), dict(values or {})
    with located(scenario.origin), hardware.computing("float64"):
        register = checked_register(scenario)
        inputs, data = register.inputs, register.read()
        if scenario.spec.fit and scenario.spec.fit.separately:
            raise InputError("fit.separately: a likelihood is that of one set of values for all")
        scenario = _with_knots_of(scenario, values)
        fittable = Fittable(scenario, data.span, inputs, data.day_zero, list(values))
        for key in {
            x for x in fittable.unknowns.keys if x.startswith("schedules.")
        } - values.keys():
            raise InputError(f"values: give all the knots or none; {key} is missing")
        row = np.array([list(values.values())], float)
        varied = dict(zip(values, row.T, strict=True))
        fittable.problem.check(varied)
        report_checks.possible(fittable.fit, fittable.reporting, fittable.noises, row)
        loss = BySeries.of(fittable.fit, data.points, fittable.noises)
        notes = report_checks.short_run_in(fittable.fit, fittable.reporting, data, row[0])
        raise_warnings([*inputs.warnings, *data.warnings, *notes])
        if scenario.spec.traits.is_random:
            raise_warnings(engine_for(fittable.problem).cautions(varied))
            return _filtered(fittable, data, loss, row)
        curves = as_reported(fittable, run_all(fittable.problem, row), row)
    fitted, observed = data.points.read_off([*curves.values()]), data.points.observed
    if not np.isfinite(fitted := fitted + data.points.offset).all():
        raise ArithmeticError("the run fails at these values. `epibatch run` shows why.")
    with np.errstate(all="ignore"):
        noise = loss.given(row, loss.first_noise(observed, fitted))
        for _ in range(NOISE_STEPS):
            noise = loss.likeliest(observed, fitted, noise)[0]
        return LogLikelihood(-loss.by_level(observed, fitted, noise).sum())


def _with_knots_of(scenario: Scenario, values: Mapping[str, float]) -> Scenario:
    """Of the free keys, only knots that `values` name make a difference to the model."""
    assert scenario.spec.fit
    given = {key.split(".")[1] for key in values if key.startswith("schedules.")}
    free = scenario.spec.fit.free.items()
    kept = {k: x.document() for k, x in free if x.every and k.rpartition(".")[2] in given}
    return scenario.replace({"fit.free": kept})


def _filtered(
    fittable: Fittable, data: Observations, loss: BySeries, row: np.ndarray
) -> LogLikelihood:
    for name in np.array(list(fittable.fit.series))[np.array(loss.series_of)[loss.is_fitted]]:
        raise InputError(f"fit.observe.{name}: a particle filter needs its `dispersion` or `sd`")
    rows, count = (
        np.repeat(row, particles.REPEATS, 0),
        fittable.fit.particles or particles.PARTICLES,
    )
    noise = loss.given(rows, np.ones((len(rows), loss.noises)))
    rng = np.random.default_rng(fittable.scenario.spec.seed)
    filter_ = particles.ParticleFilter(fittable.problem, loss, list(fittable.fit.series))
    found = filter_.at(rows, noise, count, rng)
    raise_warnings(particles.collapse_warning(found, count, data.day_zero))
    return LogLikelihood(*map(float, particles.averaged(found.log_likelihood)))

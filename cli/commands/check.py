"""`epibatch check`: everything that run and fit verify, and nothing that they compute."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...engine.common import hardware
from ...engine.common.formatting import counted, number_text, size_text
from ...engine.common.printing import print_warnings, say, say_table
from ...engine.problem.base import BaseProblem
from ...engine.problem.compartmental import Problem
from ...engine.scenario.scenario import Scenario
from ...engine.sweep.sweep import Sweep
from ..terminal import first_command

if TYPE_CHECKING:
    from ...fit.control.problem import ControlProblem
    from ...fit.model.build import FitProblem


def check_scenario(scenario: Scenario, settings: list[str]) -> None:
    spec, model, path = scenario.spec, scenario.model, Path(scenario.origin)
    rows = [
        (
            "model",
            f"{model.name} ({', '.join(model.compartments or model.parameters)}) on {spec.engine}",
        )
    ]
    warnings, files = [], {}
    if spec.optimise:
        from ...fit.control.problem import ControlProblem

        control = ControlProblem(scenario)
        rows += _plan_rows(control)
        warnings, files = control.inputs.warnings, dict(control.inputs.summary)
    elif spec.days is not None or spec.fit is None:
        sweep = Sweep(scenario)
        rows += _sweep_rows(sweep)
        warnings, files = sweep.inputs.warnings, dict(sweep.inputs.summary)
    if spec.fit is not None:
        from ...fit.calibration import check_fit

        fit_problem = check_fit(scenario)
        rows += _fit_rows(fit_problem, with_strata=spec.days is None)
        warnings += fit_problem.warnings
        files |= fit_problem.inputs.summary
    rows += [("file", f"{name}: {findings}") for name, findings in files.items()]
    flags = [word for setting in settings for word in ("--set", setting)]
    say(f"{path} is valid.")
    say_table([*rows, ("next", first_command(spec.document(), path, *flags))])
    print_warnings(dict.fromkeys(warnings))


def _people(problem: BaseProblem) -> list[tuple[str, str]]:
    """The population in all, unless the zones or the ages say it already or it is only a unit."""
    is_stated = problem.spec.population and not problem.spec.traits.sites
    return [*problem.strata.summary, *[("people", f"{problem.people:,.10g}")] * bool(is_stated)]


def _spacing(dates: np.ndarray) -> str:
    if not len(gaps := np.diff(dates).astype(int)):
        return ""
    low, high = gaps.min(), gaps.max()
    return f", every {counted(low, 'day')}" if low == high else f", {low:,} to {high:,} days apart"


def _sweep_rows(sweep: Sweep) -> list[tuple[str, str]]:
    design, problem, kind = sweep.design, sweep.problem, sweep.scenario.spec.sweep.design
    sweep.check_runs()
    factors = [f"{len(values):,} {key}" for key, values in design.axes.items()]
    if kind != "grid":
        factors = [f"{design.points:,} points ({kind}) of {', '.join(design.keys)}"]
    factors += [counted(design.replicates, "replicate")] if design.replicates > 1 else []
    return [
        *_people(problem),
        *problem.sites.summary,
        ("runs", f"{design.size:,}" + (f" = {' × '.join(factors)}" if factors else "")),
        *([("days", f"{problem.request.days:,}")] if isinstance(problem, Problem) else []),
        *(("back end", f"{backend} ({method})") for method, backend in sweep.methods),
        ("results", ", ".join(problem.variables)),
        ("size", size_text(sweep.bytes)),
    ]


def _plan_rows(control: "ControlProblem") -> list[tuple[str, str]]:
    limits = ", ".join(f"{text} ≤ {number_text(x)}" for text, x in control.spec.limits.items())
    starts = f"{counted(control.spec.starts, 'start')} each, over {counted(control.draws, 'draw')}"
    return [
        *_people(control.reported),
        ("days", f"{control.days:,}"),
        (
            "controls",
            f"{', '.join(control.controls.parts)}: {counted(control.controls.size, 'number')}",
        ),
        ("limits", limits or "none"),
        ("plans", f"{control.points:,}, from {starts}"),
    ]


def _fit_rows(problem: "FitProblem", with_strata: bool) -> list[tuple[str, str]]:
    from ...fit.methods.registry import backend_of

    posterior = problem.posterior
    fit = posterior.fit
    dates = posterior.data.dates
    observations = posterior.observations
    rows = [
        *(_people(posterior.simulator.problem) if with_strata else ()),
        *(("data", str(problem.inputs.paths[name])) for name in fit.files),
        ("dates", f"{len(dates):,}, from {dates[0]} to {dates[-1]}{_spacing(dates)}"),
    ]
    for number, (name, one) in enumerate(fit.series.items()):
        values = observations.observed[observations.series == number]
        span = f"from {number_text(values.min())} to {number_text(values.max())}"
        meaning = f"{one.output or name} = {one.column} ({one.kind})"
        axes = " and ".join(posterior.data.resolutions[name].labels)
        meaning += f", by {axes}" if axes else ""
        rows.append(("observed", f"{meaning}: {counted(len(values), 'value')} {span}"))
    free = f"{', '.join(fit.free)}: {counted(len(posterior.space.keys), 'number')}"
    losses = " and ".join(dict.fromkeys(str(one.loss) for one in fit.series.values()))
    search = "and ABC" if fit.intervals == "abc" else f"from {counted(fit.starts, 'start')}"
    with hardware.computing("float64"):
        backend = backend_of(problem.search)
    return [*rows, ("free", f"{free}, by {losses} {search}"), ("back end", f"{backend} (the fit)")]

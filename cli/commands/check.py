"""`epibatch check`: everything that run and fit verify, and nothing that they compute."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...engine.common.formatting import counted, number_text, size_text
from ...engine.common.printing import caution, say, say_table
from ...engine.problem.base import BaseProblem
from ...engine.problem.compartmental import Problem
from ...engine.scenario.scenario import Scenario
from ...engine.sweep.plan import Plan
from ..terminal import first_command

if TYPE_CHECKING:
    from ...fit.control.goal import Goal
    from ...fit.likelihood.problem import FitSetup


def check_scenario(scenario: Scenario, settings: list[str]) -> None:
    spec, model, path = scenario.spec, scenario.model, Path(scenario.origin)
    rows = [
        (
            "model",
            f"{model.name} ({', '.join(model.compartments or model.parameters)}) on {spec.engine}",
        )
    ]
    notes, files = [], {}
    if spec.optimise:
        from ...fit.control.goal import Goal

        goal = Goal(scenario)
        rows += _plan_rows(goal)
        notes, files = goal.inputs.warnings, dict(goal.inputs.summary)
    elif spec.days is not None or spec.fit is None:
        plan = Plan(scenario)
        rows += _sweep_rows(plan)
        notes, files = plan.inputs.warnings, dict(plan.inputs.summary)
    if spec.fit is not None:
        from ...fit.likelihood.problem import FitSetup

        setup = FitSetup(scenario)
        rows += _fit_rows(setup, with_strata=spec.days is None)
        notes += setup.inputs.warnings + setup.data.warnings
        files |= setup.inputs.summary
    rows += [("file", f"{name}: {findings}") for name, findings in files.items()]
    flags = [word for setting in settings for word in ("--set", setting)]
    say(f"{path} is valid.")
    say_table([*rows, ("next", first_command(spec.document(), path, *flags))])
    caution(dict.fromkeys(notes))


def _people(problem: BaseProblem) -> list[tuple[str, str]]:
    """The population in all, unless the zones or the ages say it already or it is only a unit."""
    is_stated = problem.spec.population and not problem.spec.traits.sites
    return [*problem.strata.summary, *[("people", f"{problem.people:,.10g}")] * bool(is_stated)]


def _spacing(dates: np.ndarray) -> str:
    if not len(gaps := np.diff(dates).astype(int)):
        return ""
    low, high = gaps.min(), gaps.max()
    return f", every {counted(low, 'day')}" if low == high else f", {low:,} to {high:,} days apart"


def _sweep_rows(plan: Plan) -> list[tuple[str, str]]:
    design, problem, kind = plan.design, plan.problem, plan.scenario.spec.sweep.design
    plan.check_runs()
    factors = [f"{len(values):,} {key}" for key, values in design.axes.items()]
    if kind != "grid":
        factors = [f"{design.points:,} points ({kind}) of {', '.join(design.keys)}"]
    factors += [counted(design.replicates, "replicate")] if design.replicates > 1 else []
    return [
        *_people(problem),
        *problem.sites.summary,
        ("runs", f"{design.size:,}" + (f" = {' × '.join(factors)}" if factors else "")),
        *([("days", f"{problem.request.days:,}")] if isinstance(problem, Problem) else []),
        *(("back end", f"{backend} ({method})") for method, backend in plan.methods),
        ("results", ", ".join(problem.variables)),
        ("size", size_text(plan.bytes)),
    ]


def _plan_rows(goal: "Goal") -> list[tuple[str, str]]:
    limits = ", ".join(f"{text} ≤ {number_text(x)}" for text, x in goal.spec.limits.items())
    starts = f"{counted(goal.spec.starts, 'start')} each, over {counted(goal.draws, 'draw')}"
    return [
        *_people(goal.problem),
        ("days", f"{goal.days:,}"),
        ("controls", f"{', '.join(goal.controls.parts)}: {counted(goal.controls.size, 'number')}"),
        ("limits", limits or "none"),
        ("plans", f"{goal.points:,}, from {starts}"),
    ]


def _fit_rows(setup: "FitSetup", with_strata: bool) -> list[tuple[str, str]]:
    dates, fit, data = setup.data.dates, setup.fit, setup.data
    rows = [
        *(_people(setup.problem) if with_strata else ()),
        ("data", str(setup.inputs.paths[fit.data])),
        ("dates", f"{len(dates):,}, from {dates[0]} to {dates[-1]}{_spacing(dates)}"),
    ]
    for number, (name, one) in enumerate(fit.series.items()):
        values = data.points.observed[data.points.series == number]
        span = f"from {number_text(values.min())} to {number_text(values.max())}"
        meaning = f"{one.output or name} = {one.column} ({one.kind})"
        rows.append(("observed", f"{meaning}: {counted(len(values), 'value')} {span}"))
    free = f"{', '.join(fit.free)}: {counted(len(setup.unknowns.keys), 'number')}"
    losses = " and ".join(dict.fromkeys(str(one.loss) for one in fit.series.values()))
    return [*rows, ("free", f"{free}, by {losses} from {counted(fit.starts, 'start')}")]

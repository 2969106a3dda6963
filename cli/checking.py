"""`epibatch check`: everything that run and fit verify, and nothing that they compute."""

from pathlib import Path

from ..engine.plan import Plan
from ..engine.wording import counted, size_text
from ..fit.setup import FitSetup
from .arguments import load_scenario
from .terminal import command, say, say_table


def check_scenario(path: Path, settings: list[str]) -> None:
    scenario = load_scenario(path, settings)
    spec, model = scenario.spec, scenario.model
    rows = [("model", f"{model.name} ({', '.join(model.compartments)}) on {spec.engine}")]
    if spec.days is not None or spec.fit is None:
        rows += _sweep_rows(Plan(scenario))
    if spec.fit is not None:
        rows += _fit_rows(FitSetup(scenario))
    flags = [word for setting in settings for word in ("--set", setting)]
    verb = "run" if spec.fit is None else "fit"
    say(f"{path} is valid.")
    say_table([*rows, ("next", command(verb, path, "-o", f"{path.stem}.zarr", *flags))])


def _sweep_rows(plan: Plan) -> list[tuple[str, str]]:
    design, problem, kind = plan.design, plan.problem, plan.scenario.spec.sweep.design
    plan.check_runs()
    factors = [f"{len(values):,} {key}" for key, values in design.axes.items()]
    if kind != "grid":
        factors = [f"{design.points:,} points ({kind}) of {', '.join(design.keys)}"]
    factors += [counted(design.replicates, "replicate")] if design.replicates > 1 else []
    return [
        *problem.strata.summary,
        *problem.arena.summary,
        ("runs", f"{design.size:,}" + (f" = {' × '.join(factors)}" if factors else "")),
        ("days", f"{problem.request.days:,}"),
        ("results", ", ".join(problem.variables)),
        ("size", size_text(plan.bytes)),
    ]


def _fit_rows(setup: FitSetup) -> list[tuple[str, str]]:
    dates = setup.data.dates
    pairs = [f"{output} = {column}" for output, column in setup.fit.observe.items()]
    return [
        ("data", str(setup.data.path)),
        ("dates", f"{len(dates):,}, from {dates[0]} to {dates[-1]}"),
        ("observed", ", ".join(pairs)),
        ("free", f"{', '.join(setup.keys)}, from {counted(setup.fit.starts, 'start')}"),
    ]

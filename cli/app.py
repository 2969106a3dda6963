"""The commands and their flags. Their work is imported on use, so that --help needs no JAX."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from .options import (
    Device,
    DeviceOption,
    Every,
    Horizon,
    Origins,
    Out,
    Overwrite,
    Requeue,
    ScenarioFile,
    Settings,
    Shard,
    Store,
    Zone,
)
from .process import choose_device, configure, exit_code, sparing_collector
from .stopping import GO_ON, GO_ON_WITH_A_SWEEP, NOTHING_KEPT, interruptible, stoppable

app = typer.Typer(
    help="A batch engine for epidemic models: declare once, sweep and calibrate at speed.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"epibatch {version('epibatch')}")
        raise typer.Exit


def _loaded(path: Path, settings: list[str] | None) -> Any:
    """This comes before the engines are imported, so that a mistake is named at once."""
    from .arguments import load_scenario

    return load_scenario(path, settings or [])


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Options that stand before the command."""


@app.command()
def run(
    scenario: ScenarioFile,
    out: Out,
    settings: Settings = None,
    shard: Shard = None,
    runs: Annotated[str | None, Option(metavar="7,20-29", help="Do only these runs.")] = None,
    overwrite: Overwrite = False,
    device: DeviceOption = Device.auto,
    requeue: Requeue = False,
) -> None:
    """Run a scenario's sweep into a Zarr store."""
    with stoppable(requeue, GO_ON_WITH_A_SWEEP) as stop:
        choose_device(device)
        loaded = _loaded(scenario, settings)
        from .commands.run import run_sweep

        raise typer.Exit(run_sweep(loaded, out, shard, runs, overwrite, stop))


@app.command()
def fit(
    scenario: ScenarioFile,
    out: Out,
    settings: Settings = None,
    shard: Shard = None,
    overwrite: Overwrite = False,
    device: DeviceOption = Device.auto,
    requeue: Requeue = False,
) -> None:
    """Calibrate a scenario's free keys to case data."""
    with stoppable(requeue) as stop:
        choose_device(device)
        loaded = _loaded(scenario, settings)
        from .commands.fit import run_fit

        raise typer.Exit(run_fit(loaded, out, shard, overwrite, stop))


@app.command()
def compare(
    stores: Annotated[list[Path], Argument(help="The stores of two or more fits.")],
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="FILE", help="Also write a table.")
    ] = None,
) -> None:
    """Rank fits of the same data. It uses leave-one-out cross-validation and AIC."""
    from .commands.compare import compare_stores

    compare_stores(stores, out)


@app.command()
def forecast(
    target: Annotated[Path, Argument(help="A scenario, or the store of a fit or a backtest.")],
    out: Annotated[
        list[Path] | None,
        Option(
            "--out",
            "-o",
            metavar="FILE",
            help="A table of quantiles, a figure, a backtest's .zarr store, or a folder for a "
            "hub's submissions. Repeatable.",
        ),
    ] = None,
    horizon: Horizon = 14,
    backtest: Origins = None,
    every: Every = 7,
    settings: Settings = None,
    overwrite: Overwrite = False,
    shard: Shard = None,
    device: DeviceOption = Device.auto,
    requeue: Requeue = False,
) -> None:
    """Forecast from a fit, or score such forecasts on past data."""
    has_store = backtest and any(path.suffix == ".zarr" for path in out or [])
    with stoppable(requeue, GO_ON if has_store else NOTHING_KEPT) as stop:
        choose_device(device)
        from .commands.forecast import Past, run_forecast

        past = Past(backtest, every, shard)
        run_forecast(target, out or [], settings or [], horizon, past, overwrite, stop)


@app.command()
def optimise(
    scenario: ScenarioFile,
    out: Out,
    settings: Settings = None,
    shard: Shard = None,
    overwrite: Overwrite = False,
    device: DeviceOption = Device.auto,
    requeue: Requeue = False,
) -> None:
    """Find the cheapest measure that holds the limits."""
    with stoppable(requeue) as stop:
        choose_device(device)
        loaded = _loaded(scenario, settings)
        from .commands.optimise import run_optimise

        raise typer.Exit(run_optimise(loaded, out, shard, overwrite, stop))


@app.command()
def submit(
    scenario: ScenarioFile,
    out: Out,
    tasks: Annotated[int, Option(metavar="N", help="How many shards to divide the work into.")],
    settings: Settings = None,
    partition: Annotated[str | None, Option(help="The partition.")] = None,
    account: Annotated[str | None, Option(help="The account to charge.")] = None,
    qos: Annotated[str | None, Option(help="The quality of service.")] = None,
    time: Annotated[str | None, Option(help="Each task's time limit, such as 2:00:00.")] = None,
    memory: Annotated[str | None, Option(help="Each task's memory, such as 4G.")] = None,
    cpus: Annotated[int | None, Option(help="Each task's cores.")] = None,
    gpus: Annotated[str | None, Option(help="Each task's GPUs, such as 1 or a100:2.")] = None,
    throttle: Annotated[int | None, Option(help="The most tasks that run at once.")] = None,
    setup: Annotated[
        list[str] | None, Option(metavar="LINE", help="A shell line to run first. Repeatable.")
    ] = None,
    wait: Annotated[bool, Option("--wait", help="Return when the tasks have ended.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the script; send nothing.")] = False,
    overwrite: Overwrite = False,
    backtest: Origins = None,
    horizon: Horizon = 14,
    every: Every = 7,
) -> None:
    """Send a scenario's work to SLURM as a job array. Repeat it to send what is unfinished."""
    if not backtest and (horizon, every) != (14, 7):
        raise typer.BadParameter("--horizon and --every go with --backtest")
    past = (backtest, horizon, every) if backtest else None
    choose_device(Device.cpu)
    from .commands.submit import submit_jobs

    slurm = {"partition": partition, "account": account, "qos": qos, "time": time, "memory": memory}
    slurm |= {"cpus": cpus, "gpus": gpus, "throttle": throttle, "setup": setup}
    raise typer.Exit(
        submit_jobs(scenario, out, settings or [], slurm, tasks, overwrite, dry_run, wait, past)
    )


@app.command()
def status(
    store: Store,
    as_json: Annotated[bool, Option("--json", help="Print it as JSON.")] = False,
    verify: Annotated[
        bool, Option("--verify", help="Read every file, and mark damaged blocks as not run.")
    ] = False,
) -> None:
    """Count done, failed and missing runs. It also shows the queue and the logs."""
    from .commands.submit import show_status

    show_status(store, as_json, verify)


@app.command()
def doctor(
    device: DeviceOption = Device.auto,
    as_json: Annotated[bool, Option("--json", help="Print it as JSON.")] = False,
) -> None:
    """Check this installation. It runs each engine, and compares the device with the CPU."""
    from .commands.doctor import examine

    raise typer.Exit(examine(device, as_json))


@app.command()
def export(
    store: Store,
    out: Annotated[Path, Option("--out", "-o", metavar="FILE", help="A .csv or .parquet file.")],
    show: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A result, or `averted`. Repeatable. [default: the summaries]"),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write results as a table."""
    from .commands.export import export_store

    export_store(store, out, show or [], overwrite)


@app.command()
def check(scenario: ScenarioFile, settings: Settings = None) -> None:
    """Validate a scenario, and say what it would compute."""
    loaded = _loaded(scenario, settings)
    from .commands.check import check_scenario

    check_scenario(loaded, settings or [])


@app.command()
def plot(
    store: Store,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="FILE", help="PNG, PDF or SVG. [default: STORE.png]"),
    ] = None,
    kind: Annotated[
        str | None,
        Option(
            help="overview, scenarios, bands or heatmap; over zones also maps, peaks, lags or "
            "loops; on a lattice also snapshots or animation; for a fit, fit, rt, pooling, trace, "
            "pairs or posterior; for a backtest, fans or scores; for a plan, plan or tradeoff."
        ),
    ] = None,
    show: Annotated[
        list[str] | None, Option(metavar="NAME", help="Draw only this result. Repeatable.")
    ] = None,
    run: Annotated[int | None, Option(metavar="N", help="Draw only this run.")] = None,
    zone: Zone = None,
    log: Annotated[bool, Option("--log", help="Draw curves on a logarithmic scale.")] = False,
    by: Annotated[
        str | None, Option(metavar="AXIS", help="Split a sweep's series by this axis.")
    ] = None,
) -> None:
    """Draw a sweep, a fit, a backtest or a plan."""
    from ..analysis import plot as draw
    from ..engine.common.printing import say

    out = out or store.absolute().with_suffix(".gif" if kind == "animation" else ".png")
    draw(store, out, kind=kind, show=show or (), run=run, zone=zone, log=log, by=by)
    say(f"Wrote {out}")


@app.command()
def analyse(
    target: Annotated[str, Argument(help="A scenario, a model, a store, a table or records.")],
    kind: Annotated[
        str | None,
        Option(
            help="r0, rt, prior, first_peak, graph, topology, mean_field or phases; for a store, "
            "averted, bands, extinction, threshold, sensitivity, clusters, crossings "
            "or zones; for a case table, autoregression, pacf, "
            "critical_count, spread, gaussian or generalised_growth; for Crossref's records, "
            "publications."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="FILE", help="Also write a table, a figure or a network."),
    ] = None,
    settings: Settings = None,
    critical: Annotated[
        list[str] | None, Option(metavar="PARAMETER", help="Find its value at R0 = 1. Repeatable.")
    ] = None,
    run: Annotated[int | None, Option(metavar="N", help="The run to analyse. [default: 0]")] = None,
    show: Annotated[
        str | None, Option(metavar="NAME", help="The series, compartment or column to look at.")
    ] = None,
    zone: Zone = None,
    exponent: Annotated[
        float | None, Option(help="The power of time that the series follows at the threshold.")
    ] = None,
    by: Annotated[
        str | None, Option(metavar="AXIS", help="Give the burden averted by this axis.")
    ] = None,
    since: Annotated[
        str | None, Option(metavar="DATE", help="Count it from this date or day.")
    ] = None,
    per: Annotated[
        str | None, Option(metavar="NAME", help="Give it for each extra unit of this output.")
    ] = None,
) -> None:
    """Find R0, equilibria, thresholds and other figures."""
    from .commands.analyse import run_analysis

    options = {"kind": kind, "critical": critical or (), "run": run, "show": show, "zone": zone}
    options |= {"exponent": exponent, "by": by, "since": since, "per": per}
    run_analysis(target, out, settings or [], **options)


@app.command()
def report(
    stores: Annotated[list[Path], Argument(help="Sweeps, fits, backtests or plans.")],
    out: Annotated[Path, Option("--out", "-o", metavar="FILE", help="An .html file.")],
) -> None:
    """Write a report as one page. It has the answer, figures, assumptions and versions."""
    from ..analysis import report as write
    from ..engine.common.printing import say

    say(f"Wrote {write(stores, out)}")


@app.command()
def models(
    name: Annotated[str | None, Argument(help="A built-in model or a model file.")] = None,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="FILE", help="Draw its flow diagram: PNG, PDF or SVG."),
    ] = None,
    expanded: Annotated[
        bool, Option("--expanded", help="Write out a flow for each level of its axes.")
    ] = False,
) -> None:
    """List the built-in models, or describe one."""
    from .commands.models import describe_model, list_models

    if out and not name:
        raise typer.BadParameter("-o draws one model, so give its name")
    if expanded and not name:
        raise typer.BadParameter("--expanded writes out one model, so give its name")
    if name:
        describe_model(name, out, expanded)
    else:
        list_models()


@app.command()
def schema(
    kind: Annotated[str, Argument(help="scenario or model.")] = "scenario",
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="FILE", help="Write it there, and not here.")
    ] = None,
) -> None:
    """Print the JSON Schema of a file. With it an editor completes and checks the keys."""
    from .commands.schema import write_schema

    write_schema(kind, out)


@app.command()
def example(
    name: Annotated[str | None, Argument(help="Leave it out to list the examples.")] = None,
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to put the files.")] = Path(),
) -> None:
    """Copy an example scenario, with its files, into a folder."""
    from .commands.example import copy_example, list_examples

    copy_example(name, folder) if name else list_examples()


@app.command()
def data(
    name: Annotated[str, Argument(help="The data set: lviv.")],
    file: Annotated[
        Path | None, Option(help="NHSU's archive, if you have downloaded it yourself.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Download public case data into the data folder."""
    from ..engine.common.errors import unknown
    from ..engine.common.printing import say
    from ..engine.io import nhsu

    if name != "lviv":
        raise unknown("data set", name, ["lviv"])
    path, dates = nhsu.write_lviv(file, overwrite)
    say(f"Wrote {dates:,} dates to {path}\nData: National Health Service of Ukraine.")


def main() -> None:
    configure()
    try:
        with sparing_collector(), interruptible():
            app(prog_name="epibatch")
    except Exception as error:
        sys.exit(exit_code(error))

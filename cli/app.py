"""The commands and their flags. Their work is imported on use, so that --help needs no JAX."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

app = typer.Typer(
    help="A batch engine for epidemic models: declare once, sweep and calibrate at speed.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ScenarioFile = Annotated[Path, Argument(metavar="SCENARIO", help="A scenario file.")]
Store = Annotated[Path, Argument(metavar="STORE", help="A store that run or fit wrote.")]
Out = Annotated[Path, Option("--out", "-o", metavar="OUT.zarr", help="The store to write.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a parameter or a dotted key. Repeatable."),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what epibatch wrote there before.")]

Zone = Annotated[
    str | None, Option(metavar="NAME", help="The zone to compare with. [default: the seeded one]")
]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"epibatch {version('epibatch')}")
        raise typer.Exit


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
    shard: Annotated[
        str | None, Option(metavar="I/N", help="Do only share I of N, counting from 0.")
    ] = None,
    runs: Annotated[str | None, Option(metavar="7,20-29", help="Do only these runs.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a scenario's sweep into a Zarr store."""
    from .sweeping import run_sweep

    raise typer.Exit(run_sweep(scenario, out, settings or [], shard, runs, overwrite))


@app.command()
def fit(
    scenario: ScenarioFile, out: Out, settings: Settings = None, overwrite: Overwrite = False
) -> None:
    """Calibrate a scenario's free keys to case data."""
    from .fitting import run_fit

    raise typer.Exit(run_fit(scenario, out, settings or [], overwrite))


@app.command()
def check(scenario: ScenarioFile, settings: Settings = None) -> None:
    """Validate a scenario, and say what it would compute."""
    from .checking import check_scenario

    check_scenario(scenario, settings or [])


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
            help="overview (default), bands or heatmap; over zones also maps, peaks, lags or "
            "loops; on a lattice also snapshots or animation."
        ),
    ] = None,
    show: Annotated[
        list[str] | None, Option(metavar="NAME", help="Draw only this result. Repeatable.")
    ] = None,
    run: Annotated[int | None, Option(metavar="N", help="Draw only this run.")] = None,
    zone: Zone = None,
) -> None:
    """Draw a sweep or a fit."""
    from ..analysis import plot as draw
    from .terminal import say

    out = out or store.absolute().with_suffix(".gif" if kind == "animation" else ".png")
    draw(store, out, kind=kind, show=show or (), run=run, zone=zone)
    say(f"Wrote {out}")


@app.command()
def analyse(
    target: Annotated[str, Argument(help="A scenario, a model or a store.")],
    kind: Annotated[
        str | None,
        Option(
            help="r0, rt, first_peak or graph; for a store, bands, extinction, threshold, "
            "clusters or zones."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="FILE", help="Also write a CSV table or a figure."),
    ] = None,
    settings: Settings = None,
    critical: Annotated[
        list[str] | None, Option(metavar="PARAMETER", help="Find its value at R0 = 1. Repeatable.")
    ] = None,
    run: Annotated[int | None, Option(metavar="N", help="The run to analyse. [default: 0]")] = None,
    show: Annotated[
        str | None, Option(metavar="NAME", help="The series or compartment to look at.")
    ] = None,
    zone: Zone = None,
    exponent: Annotated[
        float | None, Option(help="The power of time that the series follows at the threshold.")
    ] = None,
) -> None:
    """Find R0, equilibria, thresholds and other figures."""
    from .analysing import run_analysis

    options = {"kind": kind, "critical": critical or (), "run": run, "show": show, "zone": zone}
    run_analysis(target, out, settings or [], exponent=exponent, **options)


@app.command()
def models(
    name: Annotated[str | None, Argument(help="A built-in model or a model file.")] = None,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="FILE", help="Draw its flow diagram: PNG, PDF or SVG."),
    ] = None,
) -> None:
    """List the built-in models, or describe one."""
    from . import catalogue

    if out and not name:
        raise typer.BadParameter("-o draws one model, so give its name")
    catalogue.describe_model(name, out) if name else catalogue.list_models()


@app.command()
def example(
    name: Annotated[str | None, Argument(help="Leave it out to list the examples.")] = None,
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to put the files.")] = Path(),
) -> None:
    """Copy an example scenario, with its files, into a folder."""
    from . import examples

    examples.copy_example(name, folder) if name else examples.list_examples()


@app.command()
def data(
    name: Annotated[str, Argument(help="The data set: lviv.")],
    file: Annotated[
        Path | None, Option(help="NHSU's archive, if you have downloaded it yourself.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Download public case data into the data folder."""
    from ..engine import nhsu
    from ..engine.errors import unknown
    from .terminal import say

    if name != "lviv":
        raise unknown("data set", name, ["lviv"])
    path, dates = nhsu.write_lviv(file, overwrite)
    say(f"Wrote {dates:,} dates to {path}\nData: National Health Service of Ukraine.")


def main() -> None:
    from .process import configure, exit_code

    configure()
    try:
        app(prog_name="epibatch")
    except Exception as error:
        sys.exit(exit_code(error))

"""The one entry to plotting: choose the kind of figure that suits a result."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from ..engine.common.errors import InputError, unknown
from ..engine.scenario.model import Model
from ..engine.schema.engines import traits_of
from ..engine.store.attributes import StoreMetadata
from ..engine.store.read import as_results
from .plots import lattice, scenarios, style, sweep, zones
from .plots.fitted import fit, forecast, plan, pooling, posterior
from .plots.flow_diagram import diagram
from .plots.notebook import ShownFigure
from .registry import ANALYSES, Drawing
from .sweeps.selection import View

# By the kind of result. The first is the default.
KINDS: dict[str, dict[str, Drawing]] = {
    "sweep": {
        "overview": sweep.overview,
        "scenarios": scenarios.compared,
        "bands": sweep.bands,
        "heatmap": sweep.heatmaps,
        "maps": zones.maps,
        "peaks": zones.peaks,
        "lags": zones.lags,
        "loops": zones.loops,
        "snapshots": lattice.snapshots,
        "animation": lattice.animation,
    },
    "fit": {
        "fit": fit.fit,
        "rt": fit.reproduction,
        "pooling": pooling.beside_their_law,
        "trace": posterior.trace,
        "pairs": posterior.pairs,
        "posterior": posterior.beside_prior,
    },
    "forecast": {"fans": forecast.fans},
    "backtest": {"fans": forecast.fans, "scores": forecast.scores},
    "plan": {"plan": plan.plan, "tradeoff": plan.tradeoff},
    **{kind: analysis.figures for kind, analysis in ANALYSES.items()},
}


def plot(
    results: xr.Dataset | Model | str | Path,
    out: str | Path | None = None,
    *,
    kind: str | None = None,
    show: Sequence[str] = (),
    run: int | None = None,
    zone: str | None = None,
    log: bool = False,
    by: str | None = None,
) -> Figure:
    """Draw a sweep, a fit, a forecast, an analysis or a model's flows.

    Args:
        results: A dataset from any function here, the path of a store, or a `Model`.
        out: A PNG, PDF or SVG file to save the figure in.
        kind: The kind of figure; by default, the first that suits the results.
        show: Only these variables.
        run: Only this run of a sweep.
        zone: The zone to compare the others with.
        log: Whether curves over time get a logarithmic scale.
        by: An axis, such as "strain" or "age". Each series of a sweep is split by it.

    Returns:
        The Matplotlib figure. A notebook shows it by itself.

    Examples:
        >>> figure = plot(Model.load("seir"), "flows.png")
        >>> Path("flows.png").exists()
        True
    """
    view = View([show] if isinstance(show, str) else list(show), run, zone, by=by)
    with style.styled():
        figure = (
            diagram(results)
            if isinstance(results, Model)
            else _draw(as_results(results), kind, view)
        )
        if log:
            style.logarithmic(figure)
        if out is not None:
            style.save(figure, Path(out))
    if isinstance(figure, ShownFigure):
        figure.show_after_the_cell()
    return figure


def _draw(results: xr.Dataset, kind: str | None, view: View) -> Figure:
    drawings = KINDS[results.attrs["kind"]]
    if kind is not None and kind not in drawings:
        raise unknown(f"kind of plot for a {results.attrs['kind']}", kind, drawings)
    if results.attrs["kind"] == "sweep" and "run" not in results.dims:
        raise InputError("plot needs the `run` dimension: open the results without `unstack`")
    compares = results.attrs["kind"] == "sweep" and len(StoreMetadata(results).scenarios) > 1
    if (
        compares
        and not (kind or view.by)
        and not traits_of(StoreMetadata(results).scenario).has_spins
    ):
        kind = "scenarios"
    drawing = drawings[kind or next(iter(drawings))]
    if view.by and drawing not in (sweep.overview, sweep.bands):
        raise InputError("`by` splits the series of a sweep, in its overview or its bands")
    return drawing(results, view)

"""The one entry to plotting: choose the kind of figure that suits a result."""

from collections.abc import Callable, Sequence
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from ..engine.errors import InputError, unknown
from ..engine.model import Model
from ..engine.results import as_results
from . import (
    analysis_plots,
    canvas,
    chance_plots,
    fit_plot,
    forecast_plots,
    lattice_plots,
    sensitivity,
    series_plots,
    spin_plots,
    sweep_plots,
    zone_plots,
)
from .diagram import diagram
from .selection import View

Drawing = Callable[[xr.Dataset, View], Figure]

# By the kind of result. The first is the default.
KINDS: dict[str, dict[str, Drawing]] = {
    "sweep": {
        "overview": sweep_plots.overview,
        "bands": sweep_plots.bands,
        "heatmap": sweep_plots.heatmaps,
        "maps": zone_plots.maps,
        "peaks": zone_plots.peaks,
        "lags": zone_plots.lags,
        "loops": zone_plots.loops,
        "snapshots": lattice_plots.snapshots,
        "animation": lattice_plots.animation,
    },
    "fit": {"fit": fit_plot.fit, "rt": fit_plot.reproduction},
    "forecast": {"fans": forecast_plots.fans},
    "backtest": {"fans": forecast_plots.fans},
    "critical_count": {"state": series_plots.critical_count},
    "spread": {"spread": series_plots.spread},
    "pacf": {"pacf": series_plots.partial_autocorrelation},
    "autoregression": {"curve": series_plots.curve},
    "gaussian": {"curve": series_plots.curve},
    "generalised_growth": {"curve": series_plots.curve},
    "r0": {"elasticities": analysis_plots.elasticities},
    "rt": {"rt": analysis_plots.reproduction},
    "first_peak": {"errors": analysis_plots.first_peak_errors},
    "bands": {"bands": chance_plots.bands},
    "extinction": {"extinction": chance_plots.extinction},
    "threshold": {"threshold": chance_plots.threshold},
    "clusters": {"clusters": chance_plots.clusters},
    "sensitivity": {"sensitivity": sensitivity.bars},
    "graph": {"graph": chance_plots.graph},
    "topology": {"degrees": chance_plots.degrees},
    "mean_field": {"order": spin_plots.mean_field},
    "phases": {"phases": spin_plots.phases},
    "crossings": {"crossings": spin_plots.crossings},
    "zones": {"lags": zone_plots.comparison},
}


def plot(
    results: xr.Dataset | Model | str | Path,
    out: str | Path | None = None,
    *,
    kind: str | None = None,
    show: Sequence[str] = (),
    run: int | None = None,
    zone: str | None = None,
) -> Figure:
    """Draw a sweep, a fit, a forecast, an analysis or a model, and save the figure at `out`.

    `show` picks variables by name, `run` one run of a sweep, and `zone` the zone to compare with.
    """
    view = View([show] if isinstance(show, str) else list(show), run, zone)
    with canvas.styled():
        figure = (
            diagram(results)
            if isinstance(results, Model)
            else _draw(as_results(results), kind, view)
        )
        if out is not None:
            canvas.save(figure, Path(out))
    return figure


def _draw(results: xr.Dataset, kind: str | None, view: View) -> Figure:
    drawings = KINDS[results.attrs["kind"]]
    if kind is not None and kind not in drawings:
        raise unknown(f"kind of plot for a {results.attrs['kind']}", kind, drawings)
    if results.attrs["kind"] == "sweep" and "run" not in results.dims:
        raise InputError("plot needs the `run` dimension: open the results without `unstack`")
    return drawings[kind or next(iter(drawings))](results, view)

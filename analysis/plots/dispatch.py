"""The one entry to plotting: choose the kind of figure that suits a result."""

from collections.abc import Callable, Sequence
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from ...engine.common.errors import InputError, unknown
from ...engine.scenario.model import Model
from ...engine.store.read import as_results
from ..sweeps import sensitivity
from ..sweeps.selection import View
from . import fit, forecast, lattice, replicates, scenario, series, spins, style, sweep, zones
from .flow_diagram import diagram

Drawing = Callable[[xr.Dataset, View], Figure]

# By the kind of result. The first is the default.
KINDS: dict[str, dict[str, Drawing]] = {
    "sweep": {
        "overview": sweep.overview,
        "bands": sweep.bands,
        "heatmap": sweep.heatmaps,
        "maps": zones.maps,
        "peaks": zones.peaks,
        "lags": zones.lags,
        "loops": zones.loops,
        "snapshots": lattice.snapshots,
        "animation": lattice.animation,
    },
    "fit": {"fit": fit.fit, "rt": fit.reproduction},
    "forecast": {"fans": forecast.fans},
    "backtest": {"fans": forecast.fans},
    "critical_count": {"state": series.critical_count},
    "spread": {"spread": series.spread},
    "pacf": {"pacf": series.partial_autocorrelation},
    "autoregression": {"curve": series.curve},
    "gaussian": {"curve": series.curve},
    "generalised_growth": {"curve": series.curve},
    "r0": {"elasticities": scenario.elasticities},
    "rt": {"rt": scenario.reproduction},
    "first_peak": {"errors": scenario.first_peak_errors},
    "bands": {"bands": replicates.bands},
    "extinction": {"extinction": replicates.extinction},
    "threshold": {"threshold": replicates.threshold},
    "clusters": {"clusters": replicates.clusters},
    "sensitivity": {"sensitivity": sensitivity.bars},
    "graph": {"graph": replicates.graph},
    "topology": {"degrees": replicates.degrees},
    "mean_field": {"order": spins.mean_field},
    "phases": {"phases": spins.phases},
    "crossings": {"crossings": spins.crossings},
    "zones": {"lags": zones.comparison},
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
    with style.styled():
        figure = (
            diagram(results)
            if isinstance(results, Model)
            else _draw(as_results(results), kind, view)
        )
        if out is not None:
            style.save(figure, Path(out))
    return figure


def _draw(results: xr.Dataset, kind: str | None, view: View) -> Figure:
    drawings = KINDS[results.attrs["kind"]]
    if kind is not None and kind not in drawings:
        raise unknown(f"kind of plot for a {results.attrs['kind']}", kind, drawings)
    if results.attrs["kind"] == "sweep" and "run" not in results.dims:
        raise InputError("plot needs the `run` dimension: open the results without `unstack`")
    return drawings[kind or next(iter(drawings))](results, view)

"""The one entry to plotting: choose the kind of figure that suits a result."""

from collections.abc import Callable, Sequence
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from ..engine.errors import InputError, unknown
from ..engine.results import as_results
from . import canvas, fit_plot, sweep_plots

Drawing = Callable[[xr.Dataset, Sequence[str]], Figure]

# By the kind of result. The first is the default.
KINDS: dict[str, dict[str, Drawing]] = {
    "sweep": {
        "overview": sweep_plots.overview,
        "bands": sweep_plots.bands,
        "heatmap": sweep_plots.heatmaps,
    },
    "fit": {"fit": fit_plot.fit},
}


def plot(
    results: xr.Dataset | str | Path,
    out: str | Path | None = None,
    *,
    kind: str | None = None,
    show: Sequence[str] = (),
) -> Figure:
    """Draw a sweep or a fit, and save the figure at `out`. `show` picks variables by name."""
    results = as_results(results)
    drawings = KINDS[results.attrs["kind"]]
    if kind is not None and kind not in drawings:
        raise unknown(f"kind of plot for a {results.attrs['kind']}", kind, drawings)
    if results.attrs["kind"] == "sweep" and "run" not in results.dims:
        raise InputError("plot needs the `run` dimension: open the results without `unstack`")
    with canvas.styled():
        figure = drawings[kind or next(iter(drawings))](
            results, [show] if isinstance(show, str) else show
        )
        if out is not None:
            canvas.save(figure, Path(out))
    return figure

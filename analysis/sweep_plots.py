"""Figures of a sweep: bands over time, and summaries against the swept keys."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..engine.errors import InputError
from . import canvas, selection

MOST_LINES = 8
MOST_BAND_RUNS = 5000


def overview(results: xr.Dataset, show: Sequence[str]) -> Figure:
    names = selection.variables(results, show)
    series = [name for name in names if "time" in results[name].dims]
    summaries = [name for name in names if name not in series]
    keys = selection.varied_keys(results)
    if len(keys) == 2 and not summaries and results.sizes["run"] > MOST_LINES:
        summaries = series
    draw = {1: _against_key, 2: _heatmap}.get(len(keys), _histogram)
    panels = [partial(_over_time, results, name) for name in series]
    panels += [partial(draw, results, name) for name in summaries]
    return canvas.panel_figure(selection.heading(results), panels)


def bands(results: xr.Dataset, show: Sequence[str]) -> Figure:
    series = [name for name in selection.variables(results, show) if "time" in results[name].dims]
    if not series:
        raise InputError("bands need a series over time; ask for one in [output] series")
    return canvas.panel_figure(
        selection.heading(results), [partial(_over_time, results, name) for name in series]
    )


def heatmaps(results: xr.Dataset, show: Sequence[str]) -> Figure:
    if len(keys := selection.varied_keys(results)) != 2:
        raise InputError(f"a heat map needs two swept keys, and this sweep has {len(keys)}")
    panels = [partial(_heatmap, results, name) for name in selection.variables(results, show)]
    return canvas.panel_figure(selection.heading(results), panels)


def _over_time(results: xr.Dataset, name: str, axes: Axes) -> None:
    good, times = selection.good_runs(results), selection.times(results)
    shown = good
    if len(good) > MOST_BAND_RUNS:
        # At random, since every n-th run of a grid can miss most values of its last key.
        shown = np.sort(np.random.default_rng(0).choice(good, MOST_BAND_RUNS, replace=False))
    curves = np.concatenate([piece.values for piece in selection.pieces(results[name], shown)])
    if len(shown) <= MOST_LINES:
        handles = [canvas.line(axes, times, curve) for curve in curves]
        labels = [selection.run_label(results, run) for run in shown]
    else:
        low, lower, median, upper, high = np.quantile(curves, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        handles = [
            canvas.line(axes, times, median, color=canvas.COLOURS[0]),
            axes.fill_between(times, lower, upper, color=canvas.COLOURS[0], alpha=0.35, lw=0),
            axes.fill_between(times, low, high, color=canvas.COLOURS[0], alpha=0.15, lw=0),
        ]
        sample = f" of {len(shown):,} sampled runs" if len(shown) < len(good) else ""
        labels = [f"median{sample}", "middle 50%", "middle 90%"]
    if any(labels):
        canvas.legend(axes, handles, labels)
    axes.set_title(selection.described(results, name))
    canvas.time_axis(axes, times)
    canvas.plain_ticks(axes.yaxis)


def _summary(results: xr.Dataset, name: str) -> tuple[pd.DataFrame, str]:
    """A table of the swept keys and one `value` per run, and its label. A series gives its peak."""
    array, everyone = results[name], np.arange(results.sizes["run"])
    selection.good_runs(results)
    timed = "time" in array.dims
    parts = [
        piece.values.max(1) if timed else piece.values
        for piece in selection.pieces(array, everyone)
    ]
    keys = selection.varied_keys(results)
    table = pd.DataFrame({index: np.asarray(results[key].values) for index, key in enumerate(keys)})
    label = f"peak of {name}" if timed else name
    if keys and results["replicate"].values.max() > 0:
        label += ", mean of replicates"
    return table.assign(value=np.concatenate(parts)), label


def _against_key(results: xr.Dataset, name: str, axes: Axes) -> None:
    (table, label), (key,) = _summary(results, name), selection.varied_keys(results)
    means = table.groupby(0)["value"].mean()
    places = _place(axes.xaxis, means.index.to_numpy())
    is_text = means.index.to_numpy().dtype == object
    axes.plot(
        places, means.to_numpy(), marker="o" if len(means) <= 30 else "", ls="" if is_text else "-"
    )
    axes.set(title=label, xlabel=key)
    canvas.plain_ticks(axes.yaxis)


def _heatmap(results: xr.Dataset, name: str, axes: Axes) -> None:
    (table, label), keys = _summary(results, name), selection.varied_keys(results)
    grid = table.groupby([1, 0])["value"].mean().unstack()
    x, y = _place(axes.xaxis, grid.columns.to_numpy()), _place(axes.yaxis, grid.index.to_numpy())
    mesh = axes.pcolormesh(
        _edges(axes.xaxis, x), _edges(axes.yaxis, y), grid.to_numpy(), rasterized=True
    )
    canvas.plain_ticks(axes.figure.colorbar(mesh, ax=axes).ax.yaxis)
    axes.set(title=label, xlabel=keys[0], ylabel=keys[1], facecolor="0.85")


def _histogram(results: xr.Dataset, name: str, axes: Axes) -> None:
    values = _summary(results, name)[0]["value"].dropna().to_numpy()
    axes.hist(values, bins=min(50, max(5, int(len(values) ** 0.5))))
    axes.set(title=name, ylabel="runs")
    canvas.plain_ticks(axes.xaxis)


def _place(axis: canvas.Axis, values: np.ndarray) -> np.ndarray:
    """Where sorted `values` lie along `axis`, whose scale and ticks are set to suit them."""
    if values.dtype == object:
        axis.set_ticks(range(len(values)), [str(value) for value in values])
        return np.arange(len(values))
    evenly = np.allclose(np.diff(values), values[1] - values[0])
    if values[0] > 0 and values[-1] > 20 * values[0] and not evenly:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    canvas.plain_ticks(axis)
    return values


def _edges(axis: canvas.Axis, centres: np.ndarray) -> np.ndarray:
    scale = axis.get_transform()
    even = scale.transform(centres.astype(float))
    padded = np.concatenate([[2 * even[0] - even[1]], even, [2 * even[-1] - even[-2]]])
    return scale.inverted().transform((padded[1:] + padded[:-1]) / 2)

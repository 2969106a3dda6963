"""Figures of a sweep: bands over time, and summaries against the swept keys."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...engine.common.errors import InputError
from ...engine.common.formatting import number_text
from ...engine.schema.engines import traits_of
from ...engine.store.attributes import StoreMetadata
from ..sweeps import selection
from ..sweeps.selection import View
from . import style
from .spins import against_temperature
from .style import name_ticks
from .time_series import MOST_LINES, series_panels
from .wording import explained, unit_of
from .zone_map import ZoneMap


def overview(results: xr.Dataset, view: View) -> Figure:
    results = selection.narrowed(results, view)
    names = selection.variables(results, view.show)
    series = [name for name in names if "time" in results[name].dims]
    by_cell = [name for name in names if name not in series and results[name].ndim > 1]
    plain = [name for name in names if results[name].ndim == 1]
    keys = selection.varied_keys(results)
    if len(keys) == 2 and series == names and results.sizes["run"] > MOST_LINES:
        plain = [name for name in series if results[name].ndim == 2]
    draw = (
        _number
        if results.sizes["run"] == 1
        else {1: _against_key, 2: _heatmap}.get(len(keys), _histogram)
    )
    if (
        "T" in keys
        and traits_of(StoreMetadata(results).scenario).has_spins
        and len(selection.points(results)) <= MOST_LINES * len(np.unique(results["T"]))
    ):
        draw = against_temperature
    panels = series_panels(results, series, view.by)
    panels += [partial(_by_cell, results, name) for name in by_cell]
    panels += [partial(draw, results, name) for name in plain]
    # The names of places take room below their panels.
    return style.panel_figure(selection.heading(results), panels, (4.2, 4.1 if by_cell else 3.1))


def bands(results: xr.Dataset, view: View) -> Figure:
    results = selection.narrowed(results, view)
    series = [
        name for name in selection.variables(results, view.show) if "time" in results[name].dims
    ]
    if not series:
        raise InputError("bands need a series over time; ask for one in [output] series")
    return style.panel_figure(selection.heading(results), series_panels(results, series, view.by))


def heatmaps(results: xr.Dataset, view: View) -> Figure:
    results = selection.narrowed(results, view)
    if len(keys := selection.varied_keys(results)) != 2:
        raise InputError(f"a heat map needs two swept keys, and this sweep has {len(keys)}")
    names = selection.variables(results, view.show)
    for name in names:
        if cells := selection.cell_dims(results, name):
            raise InputError(
                f"{name} is by {' and '.join(cells)}. For a heat map, run with output.sum_over"
            )
    return style.panel_figure(
        selection.heading(results), [partial(_heatmap, results, name) for name in names]
    )


def _number(results: xr.Dataset, name: str, axes: Axes) -> None:
    selection.good_runs(results)
    text = f"{explained(results, name, 36)}\n{number_text(results[name].item())}"
    axes.text(0.5, 0.5, text, ha="center", va="center", size=12, transform=axes.transAxes)
    axes.set_axis_off()


def _by_cell(results: xr.Dataset, name: str, axes: Axes) -> None:
    """A summary in each zone, age group or level: its mean over the runs, and their range."""
    good, dims = selection.good_runs(results), results[name].dims[1:]
    parts = (
        piece.values.reshape(len(piece), -1) for piece in selection.pieces(results[name], good)
    )
    sums, lows, highs = np.stack([(part.sum(0), part.min(0), part.max(0)) for part in parts], 1)
    mean, mapped = sums.sum(0) / len(good), dims == ("zone",) and ZoneMap.possible(results)
    if mapped:
        style.plain_ticks(
            axes.figure.colorbar(
                ZoneMap(results).draw(axes, mean, True), ax=axes, label=unit_of(results, name)
            ).ax.yaxis
        )
    else:
        axes.vlines(range(len(mean)), lows.min(0), highs.max(0), alpha=0.4)
        axes.plot(mean, "o", ms=4 if len(mean) < 100 else 1)
        name_ticks(
            axes.xaxis, selection.cell_names(results, dims), " × ".join(f"{dim}s" for dim in dims)
        )
        style.plain_ticks(axes.yaxis)
        axes.set_ylabel(unit_of(results, name))
    of_runs = f"\nmean{'' if mapped else ' and range'} of the runs" * (len(good) > 1)
    axes.set_title(explained(results, name) + of_runs)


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
    label = explained(results, f"peak_{name}" if timed else name)
    if keys and selection.drawn_key_count(results):
        label += "\nmean over the fit's draws"
    elif keys and results["replicate"].values.max() > 0:
        label += "\nmean of replicates"
    return table.assign(value=np.concatenate(parts)), label


def _against_key(results: xr.Dataset, name: str, axes: Axes) -> None:
    (table, label), (key,) = _summary(results, name), selection.varied_keys(results)
    means = table.groupby(0)["value"].mean()
    places = _place(axes.xaxis, means.index.to_numpy())
    is_text = means.index.to_numpy().dtype == object
    axes.plot(
        places, means.to_numpy(), marker="o" if len(means) <= 30 else "", ls="" if is_text else "-"
    )
    axes.set(title=label, xlabel=explained(results, key), ylabel=unit_of(results, name))
    style.plain_ticks(axes.yaxis)


def _heatmap(results: xr.Dataset, name: str, axes: Axes) -> None:
    (table, label), unit = _summary(results, name), unit_of(results, name)
    keys = [explained(results, key, 36) for key in selection.varied_keys(results)]
    if StoreMetadata(results).scenario["sweep"]["design"] != "grid":
        _scatter(table, unit, axes)
        axes.set(title=label, xlabel=keys[0], ylabel=keys[1])
        return
    grid = table.groupby([1, 0])["value"].mean().unstack()
    x, y = _place(axes.xaxis, grid.columns.to_numpy()), _place(axes.yaxis, grid.index.to_numpy())
    mesh = axes.pcolormesh(
        _edges(axes.xaxis, x), _edges(axes.yaxis, y), grid.to_numpy(), rasterized=True
    )
    style.plain_ticks(axes.figure.colorbar(mesh, ax=axes, label=unit).ax.yaxis)
    axes.set(title=label, xlabel=keys[0], ylabel=keys[1], facecolor="0.85")


def _scatter(table: pd.DataFrame, unit: str, axes: Axes) -> None:
    """Points that fill no grid, each in the colour of its value."""
    means = table.groupby([0, 1])["value"].mean().reset_index()
    places = []
    for axis, column in ((axes.xaxis, 0), (axes.yaxis, 1)):
        distinct, positions = np.unique(means[column].to_numpy(), return_inverse=True)
        spread = distinct.dtype == object or np.median(distinct) < np.mean(distinct[[0, -1]]) / 2
        places.append(_place(axis, distinct)[positions] if spread else means[column].to_numpy())
    size = float(np.clip(20_000 / len(means), 1, 40))
    dots = axes.scatter(
        places[0], places[1], size, means["value"].to_numpy(), linewidths=0, rasterized=True
    )
    style.plain_ticks(axes.figure.colorbar(dots, ax=axes, label=unit).ax.yaxis)


def _histogram(results: xr.Dataset, name: str, axes: Axes) -> None:
    values = _summary(results, name)[0]["value"].dropna().to_numpy()
    axes.hist(values, bins=min(50, max(5, int(len(values) ** 0.5))))
    axes.set(title=explained(results, name), xlabel=unit_of(results, name), ylabel="runs")
    axes.locator_params("x", nbins=5)
    style.plain_ticks(axes.xaxis)


def _place(axis: style.Axis, values: np.ndarray) -> np.ndarray:
    """Where sorted `values` lie along `axis`, whose scale and ticks are set to suit them."""
    if values.dtype == object:
        name_ticks(axis, values)
        return np.arange(len(values))
    evenly = np.allclose(np.diff(values), values[1] - values[0])
    if values[0] > 0 and values[-1] > 10 * values[0] and not evenly:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        # The ticks go by the range, and nothing is drawn yet.
        axis.set_view_interval(values[0], values[-1], ignore=True)
    style.plain_ticks(axis)
    return values


def _edges(axis: style.Axis, centres: np.ndarray) -> np.ndarray:
    scale = axis.get_transform()
    even = scale.transform(centres.astype(float))
    padded = np.concatenate([[2 * even[0] - even[1]], even, [2 * even[-1] - even[-2]]])
    return scale.inverted().transform((padded[1:] + padded[:-1]) / 2)

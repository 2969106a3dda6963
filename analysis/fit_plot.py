"""The figure of a fit: data and curve above, residuals below."""

import json

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..engine.errors import unknown
from ..engine.wording import number_text
from . import canvas
from .selection import View, titled


def fit(result: xr.Dataset, view: View) -> Figure:
    observed = json.loads(result.attrs["observed"])
    for name in view.show:
        if name not in observed:
            raise unknown("observed output", name, observed)
    names = view.show or observed
    figure = canvas.new_figure(titled(result), max(7.5, 5.5 * len(names)), 5.2)
    grid = figure.subplots(2, len(names), sharex=True, squeeze=False, height_ratios=[3, 1])
    for name, (above, below) in zip(names, grid.T, strict=True):
        _curves(result, name, above)
        _residuals(result, name, below)
    return figure


def _curves(result: xr.Dataset, name: str, axes: Axes) -> None:
    days, observed = result["curve_date"].values, result[f"observed_{name}"]
    handles = [
        canvas.line(axes, result["date"].values, observed.values, ls="", marker="o", ms=3, c="0.2"),
        canvas.line(axes, days, result[f"curve_{name}"].values, c=canvas.COLOURS[0], lw=2),
    ]
    rmse = number_text(float(result[f"rmse_{name}"]))
    labels = [
        f"data: {observed.attrs['column']}",
        f"fit: R² = {float(result[f'r2_{name}']):.3f}, RMSE = {rmse}",
    ]
    if (published := result.get(f"published_{name}")) is not None:
        handles.append(canvas.line(axes, days, published.values, c=canvas.COLOURS[1], ls="--"))
        labels.append(f"{published.attrs['source']}: R² = {published.attrs['r2']:.2f}")
    canvas.legend(axes, handles, labels)
    axes.set_ylabel(name)
    axes.set_ylim(min(0, float(result[f"curve_{name}"].min())), 1.25 * axes.get_ylim()[1])
    canvas.plain_ticks(axes.yaxis)


def _residuals(result: xr.Dataset, name: str, axes: Axes) -> None:
    dates = result["date"].values
    residuals = (result[f"observed_{name}"] - result[f"fitted_{name}"]).values
    axes.axhline(0, color="0.6", lw=0.8)
    axes.plot(dates, residuals, ls="", marker="o", ms=3, c="0.2")
    axes.set_ylabel("data − fit")
    canvas.time_axis(axes, dates)
    canvas.plain_ticks(axes.yaxis)

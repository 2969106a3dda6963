"""Figures of spins: a sweep's curves, crossings, the mean field and the phase diagram."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...engine.common.errors import InputError
from ...engine.common.formatting import number_text, settings_text
from ...engine.store.attributes import titled
from ..sweeps import selection
from ..sweeps.selection import View
from . import style


def against_temperature(results: xr.Dataset, name: str, axes: Axes) -> dict[str, Any]:
    """A line for each value of the other swept key, through the means of the replicates."""
    others = [key for key in selection.varied_keys(results) if key != "T"]
    table = results[name][selection.good_runs(results)].to_dataframe()
    keys = {}
    for values, rows in table.groupby(others) if others else [((), table)]:
        means = rows.groupby("T")[name].mean()
        label = settings_text(dict(zip(others, values, strict=True)))
        keys[label] = style.line(axes, means.index, means, marker="." * (len(means) < 60))
    axes.set(title=name, xlabel="T")
    style.plain_ticks(axes.yaxis)
    return keys if others else {}


def crossings(found: xr.Dataset, view: View) -> Figure:
    def draw(axes: Axes) -> dict[str, Any]:
        lines = axes.plot(found["T"].values, found["binder"].values.T, marker=".")
        keys = {
            settings_text({found.attrs["key"]: x}): line
            for x, line in zip(found["size"].values, lines, strict=True)
        }
        if np.isfinite(last := float(found["crossing"][-1])):
            keys[f"last crossing, T = {last:.4g}"] = axes.axvline(last, c="0.4", ls="--")
        axes.set(xlabel="T", ylabel="Binder cumulant")
        return keys

    return style.panel_figure(titled(found), [draw], (6.5, 3.6))


def mean_field(found: xr.Dataset, view: View) -> Figure:
    if "order" not in found:
        raise InputError("the spins are ordered at every temperature, so there is no curve to draw")

    def draw(axes: Axes) -> None:
        axes.plot(found["T"].values, found["order"].values, ".-", ms=3)
        axes.axvline(critical := float(found["T_c"]), c="0.4", ls="--")
        axes.set(xlabel="T", ylabel="order", title=f"mean field: T_c = {number_text(critical)}")

    return style.panel_figure(titled(found), [draw], (6.5, 3.4))


def phases(found: xr.Dataset, view: View) -> Figure:
    def draw(name: str, title: str, axes: Axes) -> None:
        values = np.where(np.isfinite(found[name]), found[name], np.nan).T
        colours = {"cmap": style.colour_map("viridis"), "norm": "log"}
        bar = axes.figure.colorbar(
            axes.pcolormesh(found["lambda"], found["mu"], values, **colours), ax=axes
        )
        ticks = (
            np.geomspace(np.nanmin(values), np.nanmax(values), 6)[1:-1]
            if name == "T_c"
            else [0.5, 1, 2, 3]
        )
        bar.set_ticks([float(f"{tick:.2g}") for tick in ticks])
        style.plain_ticks(bar.ax.yaxis)
        top = float(found["mu"][-1])
        axes.plot([5, 5, top], [top, 5, 5], [3.1, 5], [3.1, 5], c="w", lw=1, ls="--")
        axes.text(4.8, 2.6, "ordered at every T", ha="center", va="center")
        if name == "beta":
            for x, y, text in (6, 6, "β = 1/2"), (6, 4, "β = 1/(μ − 3)"), (4.2, 6, "β = 1/(λ − 3)"):
                axes.text(x, y, text, c="w", ha="center", size=8)
        axes.set(title=title, xlabel="λ, of the degrees", ylabel="μ, of the strengths")

    shown = {"beta": "measured exponent β of the order", "T_c": "T_c / J"}
    return style.panel_figure(titled(found), [partial(draw, *x) for x in shown.items()], (4.8, 4))

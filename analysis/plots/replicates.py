"""Figures of what `analyse` finds in replicates, lattices and graphs."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...engine.common.formatting import number_text
from ...engine.store.attributes import titled
from ..sweeps import selection
from ..sweeps.selection import View
from . import style
from .time_series import MOST_LINES, band
from .wording import explained, unit_of


def _some_points(found: xr.Dataset) -> xr.Dataset:
    """As many points as there are colours, evenly spread."""
    return found.isel(
        point=np.unique(np.linspace(0, found.sizes["point"] - 1, MOST_LINES).round().astype(int))
    )


def _along_points(axes: Axes, found: xr.Dataset) -> np.ndarray:
    """Where the points lie: at their values if one number is swept, and otherwise in a row."""
    keys = [key for key in found.coords if found[key].dims == ("point",) and key != "label"]
    if len(keys) == 1 and found[keys[0]].dtype.kind in "if":
        axes.set_xlabel(explained(found, str(keys[0])))
        return found[keys[0]].values
    axes.set_xticks(
        range(found.sizes["point"]), found["label"].values, rotation=30, ha="right", size=7
    )
    return np.arange(found.sizes["point"])


def _logarithmic(axes: Axes) -> None:
    axes.set(xscale="log", yscale="log")
    style.plain_ticks(axes.xaxis)
    style.plain_ticks(axes.yaxis)


def bands(found: xr.Dataset, view: View) -> Figure:
    def draw(axes: Axes) -> dict[str, Any]:
        some, times = _some_points(found), selection.times(found)
        lines = [
            band(axes, times, x, colour)
            for x, colour in zip(some["value"].values, style.COLOURS, strict=False)
        ]
        name = found.attrs["series"]
        axes.set_title(
            f"{explained(found, name, 90)}\nmedian, and middle 50% and 90% of the replicates"
        )
        axes.set_ylabel(unit_of(found, name))
        style.time_axis(axes, times)
        style.plain_ticks(axes.yaxis)
        return {
            label: line for label, line in zip(some["label"].values, lines, strict=True) if label
        }

    return style.panel_figure(titled(found), [draw], size=(7, 3.6))


def extinction(found: xr.Dataset, view: View) -> Figure:
    def draw(axes: Axes) -> None:
        places = _along_points(axes, found)
        axes.vlines(places, found["lower"].values, found["upper"].values)
        axes.plot(places, found["chance"].values, "o", ms=4)
        axes.set(
            title=f"chance of early extinction, with {found.attrs['level']:.0%} intervals",
            ylim=(-0.03, 1.03),
        )

    return style.panel_figure(titled(found), [draw])


def threshold(found: xr.Dataset, view: View) -> Figure:
    def curves(axes: Axes) -> dict[str, Any]:
        some = _some_points(found).isel(time=slice(1, None))
        lines = axes.plot(some["time"].values, some["mean"].where(some["mean"] > 0).values.T)
        axes.set(title=f"mean of {explained(found, found.attrs['series'], 40)}", xlabel="day")
        _logarithmic(axes)
        return dict(zip(some["label"].values, lines, strict=True))

    def bends(axes: Axes) -> None:
        estimate, bend = float(found["threshold"]), found["bend"].values
        axes.axhline(0, color="0.6", lw=0.8)
        axes.plot(
            _along_points(axes, found), np.where(np.isfinite(bend), bend, np.nan), "o-", c="0.2"
        )
        axes.axvline(estimate, color=style.COLOURS[1], ls="--")
        axes.set_title(
            "bend of the curve: "
            + ("no zero" if np.isnan(estimate) else f"zero at {number_text(estimate)}")
        )

    return style.panel_figure(titled(found), [curves, bends], size=(4.6, 3.6))


def clusters(found: xr.Dataset, view: View) -> Figure:
    last, name = found.isel(snapshot_day=-1), found.attrs["series"]
    day = int(last["snapshot_day"])

    def sizes(axes: Axes) -> dict[str, Any]:
        # Bins that double in width, since large clusters are rare.
        some, bins = _some_points(last), np.floor(np.log2(last["size"].values)).astype(int)
        widths = 2.0 ** np.arange(bins.max() + 1)
        densities = np.array([np.bincount(bins, row) for row in some["n_s"].values]) / widths
        lines = axes.plot(
            np.sqrt(widths * (2 * widths - 1)),
            np.where(densities > 0, densities, np.nan).T,
            ".-",
            lw=1,
        )
        axes.set(title=f"clusters of {name} per site on day {day}", xlabel="sites in the cluster")
        _logarithmic(axes)
        return {
            label: line for label, line in zip(some["label"].values, lines, strict=True) if label
        }

    def shares(axes: Axes) -> None:
        places = _along_points(axes, last)
        shown = {
            "share": (f"all of {name}", "o-"),
            "largest_share": ("its largest cluster", "s--"),
            "safe_share": ("safe", "x:"),
        }
        shown = {key: about for key, about in shown.items() if last[key].notnull().any()}
        lines = [
            style.line(
                axes, places, last[key].values, marker=form[0], ls=form[1:], c="0.2", ms=4, lw=1
            )
            for key, (_, form) in shown.items()
        ]
        style.legend(axes, lines, [label for label, _ in shown.values()])
        axes.set_title(f"share of the sites on day {day}")

    return style.panel_figure(titled(found), [sizes, shares], size=(4.6, 3.8))


def graph(found: xr.Dataset, view: View) -> Figure:
    def degrees(axes: Axes) -> None:
        linked = found["degree_share"].where(found["degree"] > 0, drop=True)
        axes.plot(linked["degree"].values, linked.values, "o", ms=3, c="0.2")
        axes.set(title="degrees", xlabel="links of a node", ylabel="share of the nodes")
        _logarithmic(axes)

    def percolation(axes: Axes) -> dict[str, Any]:
        keys, shares = {}, found["susceptible"].values
        for way, label in (("random", "vaccinating at random"), ("degree", "highest degree first")):
            measured = found["giant_share"].sel(vaccination=way).values
            keys[label] = style.line(axes, shares[1:], measured[1:])
            colour = keys[label].get_color()
            keys["threshold"] = style.line(axes, [], [], c="0.3", ls=":")
            axes.axvline(float(found[f"threshold_{way}"]), color=colour, ls=":")
        expected = found["expected_share"].where(found["expected_share"] > 0).values
        keys["an endless graph of these degrees"] = style.line(
            axes, shares, expected, c="0.3", ls="--", lw=1
        )
        axes.set(title="largest susceptible cluster", xlabel="share left susceptible")
        axes.set(ylabel="share of the nodes", yscale="log", ylim=(1 / float(found["nodes"]), 1.3))
        style.plain_ticks(axes.yaxis)
        return keys

    return style.panel_figure(titled(found), [degrees, percolation], size=(4.4, 3.5))


def degrees(found: xr.Dataset, view: View) -> Figure:
    def draw(axes: Axes) -> dict[str, Any]:
        shares = found["share_at_least"].where(
            (found["share_at_least"] > 0) & (found["degree"] > 0)
        )
        lines = axes.step(found["degree"].values, shares.values.T)
        axes.set(xlabel="degree", ylabel="share of the nodes with at least that degree")
        _logarithmic(axes)
        return dict(zip(found["graph"].values, lines, strict=True))

    return style.panel_figure(titled(found), [draw], size=(6.5, 3.6))

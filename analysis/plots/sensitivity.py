"""The figure of Sobol indices."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...engine.store.attributes import titled
from ..sweeps.selection import View
from ..sweeps.sensitivity import LEVEL, ORDERS
from . import style
from .wording import explained


def bars(found: xr.Dataset, view: View) -> Figure:
    def draw(one: xr.Dataset, axes: Axes) -> dict[str, Any]:
        places, keys = np.arange(one.sizes["key"]), {}
        for shift, colour, (order, label) in zip(
            (-0.2, 0.2), style.COLOURS, ORDERS.items(), strict=False
        ):
            keys[label] = axes.barh(places + shift, one[order].values, 0.38, color=colour)
            axes.hlines(
                places + shift,
                one[f"{order}_lower"].values,
                one[f"{order}_upper"].values,
                colors="black",
                lw=1,
            )
        axes.set_yticks(places, [explained(one, key, 26) for key in one["key"].values])
        axes.yaxis.set_inverted(True)
        axes.set(
            title=explained(one, one["result"].item(), 36),
            xlabel=f"share of the variance, with {LEVEL:.0%} intervals",
        )
        return keys

    panels = [partial(draw, found.isel(result=index)) for index in range(found.sizes["result"])]
    return style.panel_figure(titled(found), panels, (5.4, max(3.1, 0.55 * found.sizes["key"])), 2)

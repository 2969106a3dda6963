"""The figure of what the priors alone predict, beside the data."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ....engine.store.attributes import StoreMetadata, titled
from ....engine.store.series import cells_of
from ...sweeps.selection import View
from .. import style
from ..style import COLOURS, DOTS
from ..time_series import band
from .fit import MOST_CELLS, unit_of_reports


def beside_data(found: xr.Dataset, view: View) -> Figure:
    panels = []
    most = 0
    for name in view.show or StoreMetadata(found).observed:
        cells = list(cells_of(found, name)) or [("", {})]
        most = max(most, len(cells))
        panels += [partial(_panel, found.sel(at), name, label) for label, at in cells[:MOST_CELLS]]
    some = f" (the first {MOST_CELLS} of {most} places)" * (most > MOST_CELLS)
    if most > 1:
        return style.panel_figure(titled(found, some), panels, (3.1, 2), most_columns=5)
    return style.panel_figure(titled(found), panels)


def _panel(found: xr.Dataset, name: str, cell: str, axes: Axes) -> dict[str, Any]:
    observed = found[f"observed_{name}"].values
    is_known = np.isfinite(observed)
    dates = found["date"].values[is_known]
    median = band(axes, dates, found[f"prior_{name}"].values[:, is_known], COLOURS[0])
    dots = style.line(axes, dates, observed[is_known], **DOTS)
    title = ", ".join(style.shortened(part) for part in (name, cell) if part)
    axes.set(title=title, ylabel=unit_of_reports(found, name))
    style.time_axis(axes, found["date"].values)
    style.plain_ticks(axes.yaxis)
    return {
        "data": dots,
        "median under the priors": median,
        "middle 50%": Patch(fc=COLOURS[0], alpha=0.4),
        "middle 90%": Patch(fc=COLOURS[0], alpha=0.15),
    }

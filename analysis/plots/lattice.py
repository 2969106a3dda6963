"""Pictures of one run on a lattice."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from ..sweeps import selection
from ..sweeps.selection import View
from . import style

MOST_PICTURES = 8
# The susceptible are pale and the immune dark, so that the epidemic stands out.
FIRST, OTHERS, IMMUNE = (
    "#F1EEE6",
    ["#D55E00", "#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#0072B2"],
    "#3A3A3A",
)


class Pictures:
    def __init__(self, results: xr.Dataset, view: View) -> None:
        self.states = selection.snapshot_states(results)
        one = selection.narrowed(results, view._replace(run=view.run or 0))
        selection.good_runs(one)
        self.title, self.days = selection.heading(one), one["snapshot_day"].values
        self.pictures, count = one["snapshot"].values[0], len(self.states) - 2
        others = (
            OTHERS[:count]
            if count <= len(OTHERS)
            else style.colour_map("turbo")(np.linspace(0.1, 1, count))
        )
        self.colours = [FIRST, *others, IMMUNE]

    def draw(self, axes: Axes, index: int) -> AxesImage:
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color="0.6")
        scale = {"cmap": ListedColormap(self.colours), "vmin": -0.5, "vmax": len(self.states) - 0.5}
        return axes.imshow(self.pictures[index], interpolation_stage="rgba", **scale)  # pyright: ignore[reportArgumentType]

    def add_legend(self, figure: Figure) -> None:
        present = np.unique(self.pictures)
        patches = [Patch(fc=self.colours[state], ec="0.6") for state in present]
        style.legend(
            figure,
            patches,
            [self.states[state] for state in present],
            loc="outside lower center",
            ncols=6,
        )


def snapshots(results: xr.Dataset, view: View) -> Figure:
    pictures = Pictures(results, view)
    shown = np.unique(np.linspace(0, len(pictures.days) - 1, MOST_PICTURES).round().astype(int))
    rows = 1 if len(shown) <= 4 else 2
    columns = -(-len(shown) // rows)
    figure = style.new_figure(pictures.title, max(2.7 * columns, 6), 2.9 * rows + 0.7)
    for place, index in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        pictures.draw(axes, index)
        axes.set_title(f"day {pictures.days[index]}", loc="center")
    pictures.add_legend(figure)
    return figure


def animation(results: xr.Dataset, view: View) -> Figure:
    """A frame for each snapshot."""
    pictures = Pictures(results, view)
    figure = style.new_figure(pictures.title, 5.2, 5.9)
    axes = figure.add_subplot()
    image = pictures.draw(axes, 0)
    pictures.add_legend(figure)

    def show(index: int) -> list:
        image.set_data(pictures.pictures[index])
        return [image, axes.set_title(f"day {pictures.days[index]}", loc="center")]

    show(0)
    style.FRAMES[figure] = show, len(pictures.days)
    return figure

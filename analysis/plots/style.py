"""The look that all figures share. Nothing here touches pyplot or a host program's settings."""

import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...engine.common.errors import InputError
from ...engine.common.formatting import number_text
from .notebook import ShownFigure

# Draws on the axes, and may return the entries of a legend by label.
Panel = Callable[[Axes], dict[str, Any] | None]
# Matplotlib declares little of the x and y axis objects.
Axis = Any

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#8C6D31"]
LONGEST_NAME, LONGEST_LABEL, MOST_TICKS = 24, 70, 26
# A logarithmic axis reaches this far below its top at most.
DEEPEST = 1e-7
DOTS: Any = {"ls": "", "marker": "o", "ms": 3, "c": "0.2"}
STYLE: Any = {
    # Users' labels are text: a dollar sign must not start a formula.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": mpl.rcsetup.cycler(color=COLOURS),  # pyright: ignore[reportAttributeAccessIssue]
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "font.size": 9,
    "axes.labelsize": 8.5,
    "legend.frameon": False,
    "legend.fontsize": 8,
}

# For each animated figure: a function that shows a frame, and the number of frames.
FRAMES: WeakKeyDictionary[Figure, tuple[Callable[[int], list], int]] = WeakKeyDictionary()


def styled() -> Any:
    return mpl.rc_context(STYLE)


def new_figure(title: str, width: float, height: float) -> Figure:
    figure = ShownFigure(figsize=(width, height), dpi=150, layout="constrained")
    figure.styled = styled
    lines = [textwrap.fill(line, int(width * 11.5)) for line in title.splitlines()]
    figure.suptitle("\n".join(lines), fontsize=11)
    return figure


def panel_figure(
    title: str,
    panels: Sequence[Panel],
    size: tuple[float, float] = (4.2, 3.1),
    most_columns: int = 3,
) -> Figure:
    """`size` is that of one panel, in inches."""
    columns = 2 if len(panels) == 4 else min(len(panels), most_columns)
    rows = -(-len(panels) // columns)
    height = size[1] * rows + (0.9 if len(panels) == 1 else 0.4)
    figure = new_figure(title, max(size[0] * columns, 6.4), height)
    keys: dict[str, Any] = {}
    for index, draw in enumerate(panels):
        keys = (draw(figure.add_subplot(rows, columns, index + 1)) or {}) | keys
    if keys:
        # One legend below all the panels, where it hides no curve.
        fitting = max(
            1, int(figure.get_figwidth() * 15 / (min(max(map(len, keys)), LONGEST_LABEL) + 9))
        )
        legend(
            figure,
            [*keys.values()],
            [*keys],
            loc="outside lower center",
            ncols=min(len(keys), fitting),
        )
    return figure


def legend(
    axes: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **options: Any
) -> None:
    """A legend that keeps labels starting with an underscore, which Matplotlib would hide."""
    axes.legend(handles, [f" {shortened(str(x), LONGEST_LABEL)}" for x in labels], **options)


def colour_map(name: str) -> Any:
    """Missing values are grey."""
    return mpl.colormaps[name].with_extremes(bad="0.85")


def line(axes: Axes, x: Any, y: Any, **options: Any) -> Line2D:
    return axes.plot(x, y, **options)[0]


def band(axes: Axes, x: Any, low: Any, high: Any, colour: str, alpha: float = 0.25) -> Any:
    return axes.fill_between(x, low, high, color=colour, alpha=alpha, lw=0)


def time_axis(axes: Axes, times: np.ndarray) -> None:
    axes.margins(x=0.01)
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axes.set_xlabel("day")


def plain_ticks(axis: Axis) -> None:
    """Ticks such as 12,000 and 1e-05. Matplotlib's own log ticks are formulas."""
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: number_text(value)))
    axis.set_minor_formatter(ticker.NullFormatter())
    if axis.get_scale() == "log" and np.ptp(np.log10(axis.get_view_interval())) < 2:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))


def shortened(name: str, most: int = LONGEST_NAME) -> str:
    """Both ends are kept, since long names often differ only in their last word."""
    return name if len(name) <= most else f"{name[: most - most // 3 - 1]}…{name[-(most // 3) :]}"


def name_ticks(axis: Axis, names: Sequence[str] | np.ndarray, kind: str = "") -> None:
    """Names at 0, 1, 2, …; slanted if they would touch, and thinned out if there are many."""
    if kind and len(names) > MOST_TICKS:
        axis.set_label_text(f"{len(names):,} {kind}; some are named")
    at = range(0, len(names), -(-len(names) // MOST_TICKS))
    labels = [shortened(str(names[place])) for place in at]
    crowded = axis.axis_name == "x" and max(map(len, labels)) * len(labels) > 36
    slant = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(at, labels, **slant, **{"fontsize": 7} if len(labels) > 16 else {})


def logarithmic(figure: Figure) -> None:
    """For each panel whose curves have no value below zero."""
    changed = False
    for axes in figure.axes:
        values = np.concatenate([[], *(np.asarray(x.get_ydata(), float) for x in axes.lines)])
        if len(values) > 2 and not (values < 0).any() and len(above := values[values > 0]):
            top, changed = max(above.max(), axes.dataLim.y1), True
            axes.set_ylim(max(above.min(), DEEPEST * top) / 1.5, 2 * top)
            axes.set_yscale("log")
            plain_ticks(axes.yaxis)
    if not changed:
        raise InputError("this figure has no curve that a logarithmic scale could show")


def save(figure: Figure, path: Path) -> None:
    suffix, animated = path.suffix[1:].lower(), figure in FRAMES
    if suffix != "gif" if animated else suffix not in figure.canvas.get_supported_filetypes():
        raise InputError(
            f"{path}: the name must end in {'.gif' if animated else '.png, .pdf or .svg'}"
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    if animated:
        FuncAnimation(figure, *FRAMES.pop(figure)).save(path, "pillow", fps=6, dpi=110)
    else:
        figure.savefig(path)

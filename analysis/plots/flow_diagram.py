"""A model's flow diagram."""

import textwrap
from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch

from ...engine.common.errors import InputError
from ...engine.scenario.model import Model
from .style import COLOURS, new_figure

# In inches.
COLUMN, ROW, RADIUS = 2.1, 1.5, 0.27
BENDS = (0, 0.18, -0.18, 0.3, -0.3, 0.45, -0.45, 0.6, -0.6)
LABEL_PLACES = (0.5, 0.38, 0.62, 0.28, 0.72)
ALONG = np.linspace(0, 1, 41)


def diagram(model: Model) -> Figure:
    """Arrows carry each flow's rate. Those that need a contact are orange."""
    if not model.flows:
        raise InputError(f"{model.name} has no flows to draw")
    places = _places(model)
    labels: dict[tuple[str | None, str | None], list[str]] = defaultdict(list)
    for flow, checked in zip(model.spec.flows, model.flows, strict=True):
        contact = f"\nwith {flow.contact}" if flow.contact else ""
        text = f"{flow.rate}{contact}" if flow.count is None else f"{flow.count} a day"
        if (flow.source, flow.target) != (checked.source, checked.target):
            text = f"{flow.source or ''} → {flow.target or ''}:\n{text}"
        labels[checked.source, checked.target].append(text.replace(" * ", "·"))

    figure = new_figure(f"{model.name}: {model.spec.description}".rstrip(": "), 8, 4)
    axes = figure.add_subplot()
    for name, centre in places.items():
        axes.add_patch(Circle(tuple(centre), RADIUS, fc="#DCEBF5", ec=COLOURS[0], zorder=3))
        axes.text(*centre, name, ha="center", va="center", size=min(11, 60 / len(name)), zorder=4)  # pyright: ignore[reportCallIssue]
    paths: dict[tuple[str | None, str | None], np.ndarray] = {}
    for source, target in labels:
        if source and source == target:
            paths[source, target] = _loop(axes, places[source])
            continue
        start = places[source] if source else places[target or ""] + (-0.45, 0.8)
        end = places[target] if target else places[source or ""] + (0.25, -0.7)
        others = np.array([place for name, place in places.items() if name not in (source, target)])
        bend = (
            _clear_bend(start, end, others, two_way=(target, source) in labels)
            if source and target
            else 0
        )
        paths[source, target] = _arc(start, end, bend)
        colour = COLOURS[1] if "\nwith" in "".join(labels[source, target]) else "0.35"
        gaps = {"shrinkA": 72 * RADIUS * bool(source), "shrinkB": 72 * RADIUS * bool(target)}
        style = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "mutation_scale": 11}
        axes.add_patch(
            FancyArrowPatch(tuple(start), tuple(end), color=colour, lw=0.9, **gaps, **style)
        )  # pyright: ignore[reportArgumentType]
    _label(axes, labels, paths, list(places.values()))

    points = np.concatenate([*paths.values(), list(places.values())])
    low, high = points.min(0) - 0.5, points.max(0) + 0.5
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=1)
    axes.set_axis_off()
    figure.set_size_inches(max(high[0] - low[0] + 0.1, 7), high[1] - low[1] + 0.45)
    return figure


def _places(model: Model) -> dict[str, np.ndarray]:
    """Columns follow the flows from the first compartment, ignoring those that lead back."""
    depths = dict.fromkeys(model.compartments, 0)
    onward = {
        name: [f.target for f in model.flows if f.source == name and f.target and f.target != name]
        for name in depths
    }
    order: list[str] = []
    seen: set[str] = set()

    def visit(name: str) -> None:
        if name not in seen:
            seen.add(name)
            for target in onward[name]:
                visit(target)
            order.insert(0, name)

    for name in depths:
        visit(name)
    for position, name in enumerate(order):
        for target in set(onward[name]) & set(order[position:]):
            depths[target] = max(depths[target], depths[name] + 1)
    # A long chain with shortcuts zigzags, so that the shortcuts do not all lie on one line.
    crowded = len(model.flows) > 2 * len(depths)
    places = {}
    for name, depth in depths.items():
        column = [other for other in depths if depths[other] == depth]
        height = (len(column) - 1) / 2 - column.index(name)
        height = (
            1.5 * height + 0.9 * (-1) ** depth * (len(column) == 1 and depth > 2)
            if crowded
            else height
        )
        places[name] = np.array([depth * COLUMN, height * ROW])
    return places


def _loop(axes: Axes, centre: np.ndarray) -> np.ndarray:
    """Draw a move between the levels of one compartment. Gives its path, and room for its label."""
    start, end = centre + RADIUS * np.array([[-0.7, -0.7], [0.7, -0.7]])
    style = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=1.6", "mutation_scale": 11}
    axes.add_patch(FancyArrowPatch(tuple(start), tuple(end), color="0.35", lw=0.9, **style))  # pyright: ignore[reportArgumentType]
    return np.broadcast_to(centre - (0, 0.85), (len(ALONG), 2))


def _arc(start: np.ndarray, end: np.ndarray, bend: float) -> np.ndarray:
    dx, dy = end - start
    control, s = (start + end) / 2 + bend * np.array([dy, -dx]), ALONG[:, None]
    return (1 - s) ** 2 * start + 2 * s * (1 - s) * control + s**2 * end


def _clearance(points: np.ndarray, obstacles: np.ndarray) -> float:
    return (
        float(np.linalg.norm(points[:, None] - obstacles, axis=-1).min())
        if len(obstacles)
        else np.inf
    )


def _clear_bend(start: np.ndarray, end: np.ndarray, others: np.ndarray, two_way: bool) -> float:
    """The least bend that keeps the arrow off the other compartments."""
    bends = [bend for bend in BENDS if bend > 0 or not two_way]
    return max(
        bends, key=lambda bend: min(_clearance(_arc(start, end, bend), others), 1.8 * RADIUS)
    )


def _label(axes: Axes, labels: dict, paths: dict, taken: list[np.ndarray]) -> None:
    for ends, path in paths.items():
        text = "\n+ ".join(labels[ends])
        text = "\n".join(textwrap.fill(line, 22) for line in text.splitlines())
        rivals = np.concatenate(
            [taken, *(other[2:-2] for key, other in paths.items() if key != ends)]
        )
        spots = [path[int(share * (len(path) - 1))] for share in LABEL_PLACES]
        spot = max(
            spots,
            key=lambda x: (
                min(_clearance(x[None], rivals), 0.25)
                + min(_clearance(x[None], np.array(taken)), 0.6)
            ),
        )
        if None in ends:
            spot = path[0] + (0, 0.1) if ends[0] is None else path[-1] - (0, 0.1)
        taken.append(spot)
        box = {"fc": "white", "ec": "none", "pad": 1, "alpha": 0.9}
        axes.text(spot[0], spot[1], text, ha="center", va="center", size=7, bbox=box, zorder=2)

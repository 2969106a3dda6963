"""Figures of the study of publications."""

from collections.abc import Callable
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.special import zeta

from ...engine.store.attributes import titled
from ..publications.network import as_graph
from . import style
from .style import COLOURS

MOST_COUNTRIES, MOST_PERIODS = 20, 30


def _by_period(found: xr.Dataset, name: str, weight: str) -> tuple[np.ndarray, np.ndarray, int]:
    """A yearly mean over periods of several years, if there are many: their middles and length."""
    years, values = found["year"].values, np.c_[found[name].values]
    span = np.ptp(years) + 1 if len(years) else 1
    length = next(n for n in (1, 2, 5, 10, 20, 50) if span <= n * MOST_PERIODS)
    starts, places = np.unique(years // length * length, return_inverse=True)
    weights = np.where(np.isnan(values[:, 0]), 0, found[weight].values) * (
        places == np.arange(len(starts))[:, None]
    )
    sums = weights.sum(1, keepdims=True)
    return (
        starts + (length - 1) / 2,
        weights @ np.nan_to_num(values) / np.where(sums, sums, np.nan),
        length,
    )


def _years(axes: Axes, length: int = 1) -> None:
    axes.set_xlabel("year" + f", in periods of {length}" * (length > 1))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _percent(axes: Axes, title: str, of: str) -> None:
    axes.set(title=title, ylabel=f"share of {of}", ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _articles(found: xr.Dataset, axes: Axes) -> None:
    axes.bar(found["year"], found["articles"], 1, color="0.4")
    axes.set(title="journal articles", ylabel="articles a year")
    _years(axes)


def _mean_team(found: xr.Dataset, axes: Axes) -> None:
    middles, means, length = _by_period(found, "mean_authors", "authored_articles")
    axes.plot(middles, means, "o-", c="0.2", ms=3)
    axes.set(title="the mean team", ylabel="authors of an article", ylim=(0, None))
    _years(axes, length)


def _stacked(name: str, title: str, colours: list[str], found: xr.Dataset, axes: Axes) -> None:
    (middles, shares, length), bottom = _by_period(found, name, "authored_articles"), 0
    labels, bars = found[found[name].dims[1]].values, []
    for share, colour in zip(np.nan_to_num(shares).T, colours, strict=True):
        bars.append(axes.bar(middles, share, 0.9 * length, bottom, color=colour))
        bottom = bottom + share
    _percent(axes, title, "the articles with authors")
    axes.legend(
        bars,
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.2),
        ncols=4 if len(bars) < 5 else 3,
    )
    _years(axes, length)


_sizes = partial(
    _stacked, "team_share", "authors of an article", ["#C6DBEF", "#6BAED6", "#2171B5", "#08306B"]
)
_kinds = partial(
    _stacked,
    "team_kind_share",
    "teams by gender, guessed from names",
    [*(COLOURS[n] for n in (4, 5, 1, 0, 2)), "0.88"],
)


def _genders(found: xr.Dataset, axes: Axes) -> None:
    axes.bar(found["gender"].values, found["gender_count"], color=[COLOURS[1], COLOURS[0], "0.8"])
    axes.set(title="gender, guessed from names", ylabel="places in lists of authors")
    style.plain_ticks(axes.yaxis)


def _countries(found: xr.Dataset, axes: Axes) -> None:
    most = found["country_articles"][:MOST_COUNTRIES]
    axes.barh(range(len(most)), most, color="0.4")
    if len(most):
        style.name_ticks(axes.yaxis, most["country"].values)
    axes.invert_yaxis()
    axes.set(
        title=f"the first {len(most)} of {found.sizes['country']} countries", xlabel="articles"
    )


def _international(found: xr.Dataset, axes: Axes) -> None:
    found = found.assign(known=found["country_share"] * found["articles"])
    for name, weight, label in (
        ("country_share", "articles", "a known country, of all"),
        ("international_share", "known", "several, of those"),
    ):
        middles, shares, length = _by_period(found, name, weight)
        axes.plot(middles, shares, "o-", ms=3, label=label)
        _years(axes, length)
    _percent(axes, "articles with countries", "the articles")
    axes.legend()


def _network(found: xr.Dataset, axes: Axes) -> None:
    """On a circle, where no name hides another."""
    linked = found["degree"].to_series().sort_values(ascending=False, kind="stable")
    graph = as_graph(found).subgraph(names := list(linked[linked > 0].index[:MOST_COUNTRIES]))
    angles = np.linspace(0, 2 * np.pi, len(names), endpoint=False)
    places = dict(zip(names, np.c_[np.cos(angles), np.sin(angles)], strict=True))
    weights = nx.get_edge_attributes(graph, "weight")
    for (a, b), weight in weights.items():
        width = 0.4 + 3 * weight / max(weights.values())
        axes.plot(*np.c_[places[a], places[b]], c=COLOURS[0], lw=width, alpha=0.5)
    for name, (x, y) in places.items():
        turn = np.degrees(np.arctan2(y, x)) + 180 * (x < 0)
        side: Any = {"ha": "right" if x < 0 else "left", "va": "center", "rotation_mode": "anchor"}
        axes.text(1.05 * x, 1.05 * y, style.shortened(name, 15), size=7, rotation=turn, **side)
    axes.set(
        title="shared articles, among the best linked", xlim=(-2, 2), ylim=(-1.9, 1.9), aspect=1
    )
    axes.set_axis_off()


def _laws(found: xr.Dataset, axes: Axes) -> None:
    kinds = {"degree": found["degree"].values, "weight": np.triu(found["shared_articles"].values)}
    labels = {"degree": "partners of a country", "weight": "articles of a pair"}
    for (name, values), colour in zip(kinds.items(), COLOURS, strict=False):
        seen, counts = np.unique(values[values > 0], return_counts=True)
        exponent = found[f"{name}_exponent"].item()
        label = labels[name] + f": exponent {exponent:.2f}" * bool(np.isfinite(exponent))
        axes.plot(
            seen,
            counts[::-1].cumsum()[::-1] / max(counts.sum(), 1),
            "o",
            c=colour,
            ms=3,
            label=label,
        )
        axes.plot(seen, zeta(exponent, seen) / zeta(exponent), c=colour, lw=1)
    axes.set(
        title="degrees and weights, with their power laws",
        xlabel="number",
        ylabel="share with at least so many",
    )
    if found["degree"].any():
        axes.set(xscale="log", yscale="log")
    style.plain_ticks(axes.xaxis)
    style.plain_ticks(axes.yaxis)
    axes.legend()


def _teams(found: xr.Dataset, axes: Axes) -> None:
    teams = found["team"].values
    axes.set_xticks(teams, [*map(str, teams[:-1]), f"{teams[-1]}+"])
    axes.set_xlabel("authors")


def _cited(dim: str, found: xr.Dataset, axes: Axes) -> None:
    at, low, high = found[dim], found[f"shuffled_lower_by_{dim}"], found[f"shuffled_upper_by_{dim}"]
    axes.vlines(
        at, low, high, "0.8", lw=6 if dim == "team" else 1.5, label="middle 90% of the shuffles"
    )
    axes.plot(at, found[f"cited_by_{dim}"], "o", ms=4 if dim == "team" else 2.5, label="found")
    _percent(axes, f"cited articles, by {dim}", "the articles")
    _teams(found, axes) if dim == "team" else _years(axes)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)


def _order(found: xr.Dataset, axes: Axes) -> None:
    axes.bar(found["team"], found["alphabetical_share"].fillna(0), color=COLOURS[0], label="found")
    axes.plot(
        found["team"],
        found["alphabetical_chance"],
        "o-",
        c=COLOURS[1],
        ms=3,
        label="by chance, 1/n!",
    )
    _percent(axes, "authors in alphabetical order", "the articles")
    _teams(found, axes)
    axes.legend()


PANELS: dict[str, list[Callable[[xr.Dataset, Axes], Any]]] = {
    "teams": [_articles, _sizes, _mean_team],
    "countries": [_countries, _international],
    "network": [_network, _laws],
    "citations": [partial(_cited, "team"), partial(_cited, "year")],
    "order": [_order],
    "gender": [_genders, _kinds],
}


def figure(found: xr.Dataset, part: str | None) -> Figure:
    """Of one part, or of all."""
    part = part or found.attrs["part"].replace("most_cited", "citations")
    panels = PANELS[part] if part else [one for some in PANELS.values() for one in some]
    return style.panel_figure(titled(found), [partial(x, found) for x in panels], (4.6, 3.7))

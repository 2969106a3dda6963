"""The network of countries, whose weights count the articles that two of them share."""

from collections import Counter
from pathlib import Path

import networkx as nx
import numpy as np
import xarray as xr
from scipy.optimize import minimize_scalar
from scipy.special import zeta

from ...engine.common.errors import InputError
from ...engine.common.files import drafted
from .countries import name_of

WRITERS = {".graphml": nx.write_graphml, ".gexf": nx.write_gexf}


def power_law(values: np.ndarray) -> tuple[float, float]:
    """The likeliest a in P(k) = k^−a / ζ(a) for k from 1 up, and its standard error (Clauset et al.
    2009). NaN if the values are all alike."""
    values = values[values > 0]
    if len(set(values)) < 2:
        return np.nan, np.nan

    def loss(a: float) -> float:
        return float(a * np.log(values).sum() + len(values) * np.log(zeta(a)))

    a = float(getattr(minimize_scalar(loss, bounds=(1.001, 20), method="bounded"), "x"))  # noqa: B009
    return a, ((loss(a + 1e-4) - 2 * loss(a) + loss(a - 1e-4)) / 1e-8) ** -0.5


def measured(articles: Counter[str], links: Counter[tuple[str, ...]]) -> dict[str, xr.DataArray]:
    """Countries come in the order of their articles, and components in that of their sizes."""
    codes = sorted(articles, key=lambda code: (-articles[code], code))
    weights = np.array([[links[a, b] + links[b, a] for b in codes] for a in codes], int)
    weights = weights.reshape(len(codes), len(codes))
    groups = sorted(nx.connected_components(nx.from_numpy_array(weights)), key=len, reverse=True)
    component = {country: number for number, group in enumerate(groups, 1) for country in group}
    names, degrees = np.array([*map(name_of, codes)], object), (weights > 0).sum(1)
    by_country = {"country_articles": [articles[code] for code in codes], "degree": degrees}
    by_country["component"] = [component[place] for place in range(len(codes))]
    found = {
        name: xr.DataArray(np.array(x, int), {"country": names}) for name, x in by_country.items()
    }
    found["shared_articles"] = xr.DataArray(weights, {"country": names, "partner": names})
    totals = {"components": len(groups), "largest_component": len(groups[0]) if groups else 0}
    numbers: dict[str, float] = {**totals}
    for name, values in (("degree", degrees), ("weight", np.triu(weights).ravel())):
        numbers[f"{name}_exponent"], numbers[f"{name}_exponent_error"] = power_law(values)
    return found | {name: xr.DataArray(x) for name, x in numbers.items()}


def as_graph(found: xr.Dataset) -> nx.Graph:
    graph = nx.from_numpy_array(found["shared_articles"].values)
    return nx.relabel_nodes(graph, dict(enumerate(found["country"].values)))


def write_network(found: xr.Dataset, out: Path) -> None:
    if not (graph := as_graph(found)).edges:
        raise InputError("no article has authors from two countries, so there is no network")
    with drafted(out) as draft:
        WRITERS[out.suffix.lower()](graph, draft)

"""Clusters in a lattice's snapshots: sites that touch along an edge, across the borders too."""

from collections import Counter

import numpy as np
import xarray as xr
from scipy import ndimage, sparse

from ...engine.common.errors import InputError, unknown
from ...engine.store.attributes import StoreMetadata
from . import selection
from .selection import View


def labelled(inside: np.ndarray) -> np.ndarray:
    """A number from 0 for the cluster of each site that is `inside`, in the order of the sites."""
    labels, count = ndimage.label(inside)  # pyright: ignore[reportGeneralTypeIssues]
    facing = np.hstack([labels[[0, -1]], labels[:, [0, -1]].T])
    facing = facing[:, facing.all(0)]
    joins = sparse.coo_array((np.ones(facing.shape[1]), tuple(facing)), (count + 1, count + 1))
    merged = sparse.csgraph.connected_components(joins, directed=False)[1]
    return np.unique(merged[labels[inside]], return_inverse=True)[1]


def safe_share(start: np.ndarray, immune: int) -> float:
    """The share of all sites in clusters of the non-immune that hold nobody but the susceptible."""
    living = start != immune
    labels = labelled(living)
    return float((~np.isin(labels, labels[start[living] != 0])).sum() / start.size)


def clusters(results: xr.Dataset, view: View) -> xr.Dataset:
    """Means over the replicates. `show` picks the compartment, by default the first."""
    states = selection.snapshot_states(results)
    name = view.show[0] if view.show else states[0]
    if name not in states:
        raise unknown("compartment", name, states)
    points, days = selection.points(results), results["snapshot_day"].values
    sites = results.sizes["site_row"] * results.sizes["site_column"]
    tallies = [[Counter() for _ in days] for _ in points]
    largest, safe = np.zeros((len(points), len(days))), np.zeros(len(points))
    for point, runs in enumerate(points):
        for run in runs:
            pictures = results["snapshot"].isel(run=run).values
            for index, picture in enumerate(pictures):
                sizes = np.bincount(labelled(picture == states.index(name)))
                tallies[point][index].update(sizes.tolist())
                largest[point, index] += sizes.max(initial=0) / sites / len(runs)
            meaningful = days[0] == 0 and _has_four_neighbours(results, run)
            safe[point] += (
                safe_share(pictures[0], len(states) - 1) / len(runs) if meaningful else np.nan
            )
    seen = sorted({size for row in tallies for tally in row for size in tally})
    if not seen:
        raise InputError(f"no snapshot has a site in {name}")
    numbers = np.array([[[tally[size] for size in seen] for tally in row] for row in tallies])
    numbers = numbers / sites / np.array(list(map(len, points)))[:, None, None]
    by_day = ("point", "snapshot_day")
    variables = {
        "share": (by_day, numbers @ seen),
        "clusters_per_site": (by_day, numbers.sum(2)),
        "largest_share": (by_day, largest),
        "safe_share": ("point", safe),
        "n_s": ((*by_day, "size"), numbers),
    }
    coordinates = {
        "snapshot_day": days,
        "size": seen,
        **selection.point_coordinates(results, points),
    }
    return xr.Dataset(variables, coordinates, {"series": name})


def _has_four_neighbours(results: xr.Dataset, run: int) -> bool:
    """Only then is a cluster cut off from all others."""
    scenario = StoreMetadata(results).scenario
    changed = [
        scenario["schedules"],
        *(t["values"] | t["factors"] for t in scenario["triggers"].values()),
    ]
    swept = [results[key].values[run] for key in results.coords if str(key).endswith("neighbours")]
    steady = not any("neighbours" in table for table in changed)
    return steady and (swept or [scenario["parameters"]["neighbours"]]) == [4]

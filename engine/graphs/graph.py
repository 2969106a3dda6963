"""A graph as the engines hold it, and one taken from networkx."""

import hashlib
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError, unknown


class Graph(NamedTuple):
    nodes: int
    # The two ends of each edge, in the last axis. Generated graphs come with a first axis of runs.
    ends: np.ndarray
    weights: np.ndarray | None = None
    directed: bool = False


def from_networkx(graph: Any, weight: str | bool | None) -> Graph:
    edges, position = list(graph.edges(data=True)), {node: i for i, node in enumerate(graph)}
    if not edges:
        raise InputError("the graph has no edges")
    ends = np.array([(position[a], position[b]) for a, b, _ in edges], np.int32)
    name = weight if isinstance(weight, str) else "weight"
    if weight is False or (weight is None and not any(name in data for *_, data in edges)):
        return Graph(len(position), ends, None, graph.is_directed())
    for a, b, data in edges:
        if name not in data:
            raise InputError(f"edge {a!r} – {b!r}: {unknown('attribute', name, data)}")
        if not (isinstance(data[name], int | float | np.number) and 0 <= data[name] < np.inf):
            raise InputError(
                f"edge {a!r} – {b!r}: {name} is {data[name]!r:.40}, but must be 0 or more"
            )
    return Graph(
        len(position),
        ends,
        np.array([data[name] for *_, data in edges], float),
        graph.is_directed(),
    )


def as_bytes(graph: Graph) -> bytes:
    arrays: Any = {name: x for name, x in graph._asdict().items() if x is not None}
    np.savez(content := io.BytesIO(), **arrays)
    return content.getvalue()


def from_file(path: Path) -> Graph:
    """What `as_bytes` gave."""
    with np.load(path) as arrays:
        weights = arrays.get("weights")
        return Graph(int(arrays["nodes"]), arrays["ends"], weights, bool(arrays["directed"]))


def digest(graph: Graph) -> str:
    weights = b"" if graph.weights is None else graph.weights.tobytes()
    return hashlib.sha256(
        b"%d %d " % (graph.nodes, graph.directed) + graph.ends.tobytes() + weights
    ).hexdigest()

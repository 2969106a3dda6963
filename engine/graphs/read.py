"""Users' graphs: edge lists, GraphML and GEXF."""

import io
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from ..common.errors import InputError
from ..io.inputs import Source
from ..io.notation.numerals import is_number
from ..io.rows import SAMPLE
from ..io.table import Table
from ..schema.engines import FILE_KEYS, NetworkSpec
from .graph import Graph, from_networkx

END_NAMES = (("source", "from", "origin"), ("target", "to", "destination"))
OF_EVENTS = (("i", "id1", "node1", "ego"), ("j", "id2", "node2", "alter"))


def read_graph(source: Source, spec: NetworkSpec) -> Graph:
    """`weight` names the column or attribute. By default it is "weight" if there is one."""
    weight, suffixes = spec.weight, source.suffixes
    if not {".graphml", ".gexf"} & suffixes:
        return _from_edge_list(source, spec)
    for key in FILE_KEYS:
        if key != "weight" and getattr(spec, key) is not None:
            raise InputError(f"`{key}` is for edge lists; this format says so itself")
    import networkx as nx

    try:
        graph = (nx.read_gexf if ".gexf" in suffixes else nx.read_graphml)(
            io.BytesIO(source.content)
        )
    except (ParseError, nx.NetworkXError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"not a readable graph: {error}") from None
    # GraphML gives its defaults with its keys. In GEXF an edge weighs 1 unless it says otherwise.
    defaults = dict(graph.graph.get("edge_default", {}))
    if ".gexf" in suffixes and (weight or any("weight" in x for *_, x in graph.edges(data=True))):
        defaults.setdefault("weight", 1.0)
    for *_, data in graph.edges(data=True):
        data.update(defaults | data)
    return from_networkx(graph, weight)


def _columns(source: Source, spec: NetworkSpec) -> tuple[Table, list[Any], Any]:
    """The table, the columns of its two ends, and that of its weights or None."""
    table, weight = source.table(header=False, loose=True), spec.weight
    titles = [table.peek(column)[0].casefold() for column in range(len(table.header))]
    usual = [
        (*names, *more * bool(spec.events))
        for names, more in zip(END_NAMES, OF_EVENTS, strict=True)
    ]
    columns: list[Any] = [
        next((i for i, x in enumerate(titles) if x in names), None) for names in usual
    ]
    # A heading above a column of numbers shows that there is a header.
    numeric = [[*map(is_number, table.peek(column)[:SAMPLE])] for column in range(len(titles))]
    above_numbers = [len(own) > 1 and all(own[1:]) and not own[0] for own in numeric]
    has_header = None not in columns or bool(source.spec.header_row)
    if spec.source and spec.target:
        columns = [spec.source, spec.target]
        has_header |= any(above_numbers) or not all(map(str.isdecimal, columns))
    if has_header and None not in columns:
        table = source.table(loose=True)
        name = weight if isinstance(weight, str) else "weight"
        return table, columns, name if weight or (weight is None and table.has(name)) else None
    if spec.source:
        if weight is True:
            raise InputError("give `weight` as the number of its column")
        return table, columns, weight or None
    is_headed = above_numbers[0] or {"weight", *END_NAMES[0], *END_NAMES[1]} & set(titles)
    if is_headed or not 2 <= len(titles) <= (2 if spec.events else 3):
        raise InputError(
            "give the columns `source` and `target`, or two or three columns and no header. For "
            "other columns, name or number them in [network], as in source = 2 and target = 3."
        )
    if weight not in (None, True, False, "3") or (weight and len(titles) == 2):
        raise InputError("without a header, weights can only be the third column")
    return table, [0, 1], 2 if len(titles) == 3 and weight is not False else None


def _from_edge_list(source: Source, spec: NetworkSpec) -> Graph:
    (table, columns, weight_column), directed = _columns(source, spec), bool(spec.directed)
    names = np.stack([table.text(column) for column in columns], 1)
    for column in columns:
        table.require(table.text(column) != "", column, "is empty")
    codes, distinct = pd.factorize(names.ravel(), sort=True)
    ends = codes.reshape(-1, 2).astype(np.int32)
    weights = None
    if weight_column is not None:
        weights = table.numbers(weight_column)
        table.require(weights >= 0, weight_column, "is negative")
    pairs = ends if directed else np.sort(ends)
    if spec.events:
        edges, keys = pd.factorize(pairs @ np.array([len(distinct), 1]), sort=True)
        table.findings["events"] = f"{len(edges):,} contacts between {len(keys):,} pairs"
        ends = np.stack(np.divmod(keys, len(distinct)), 1).astype(np.int32)
        weights = None if spec.weight is False else np.bincount(edges, weights).astype(float)
        return Graph(len(distinct), ends, weights, directed)
    try:
        table.require_distinct(distinct[pairs[:, 0]] + " – " + distinct[pairs[:, 1]], "edge")
    except InputError as error:
        raise InputError(
            f"{error}. If each row is one direction, set directed = true; if it is one contact, "
            "events = true."
        ) from None
    return Graph(len(distinct), ends, weights, directed)

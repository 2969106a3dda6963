"""Users' graphs: edge lists, GraphML and GEXF."""

import io
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from ..common.errors import InputError
from ..io.inputs import Source
from .graph import Graph, from_networkx

END_NAMES = (("source", "from", "origin"), ("target", "to", "destination"))


def read_graph(source: Source, weight: str | bool | None, directed: bool | None) -> Graph:
    """`weight` names the column or attribute. By default it is "weight" if there is one."""
    content, suffixes = source.content, source.suffixes
    if not {".graphml", ".gexf"} & suffixes:
        return _from_edge_list(source, weight, bool(directed))
    if directed is not None:
        raise InputError("`directed` is for edge lists; this format says so itself")
    import networkx as nx

    try:
        graph = (nx.read_gexf if ".gexf" in suffixes else nx.read_graphml)(io.BytesIO(content))
    except (ParseError, nx.NetworkXError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"not a readable graph: {error}") from None
    # GraphML gives its defaults with its keys. In GEXF an edge weighs 1 unless it says otherwise.
    defaults = dict(graph.graph.get("edge_default", {}))
    if ".gexf" in suffixes and (weight or any("weight" in x for *_, x in graph.edges(data=True))):
        defaults.setdefault("weight", 1.0)
    for *_, data in graph.edges(data=True):
        data.update(defaults | data)
    return from_networkx(graph, weight)


def _from_edge_list(source: Source, weight: str | bool | None, directed: bool) -> Graph:
    table = source.table(header=False, loose=True)
    titles = [table.text(column)[0].casefold() for column in range(len(table.header))]
    columns: list[Any] = [
        next((i for i, title in enumerate(titles) if title in names), None) for names in END_NAMES
    ]
    if None not in columns:
        table = source.table(loose=True)
        name = weight if isinstance(weight, str) else "weight"
        weight_column = name if weight or (weight is None and table.has(name)) else None
    else:
        numbered = np.array([name.isdecimal() for name in table.text(0)])
        has_header = len(numbered) > 1 and numbered[1:].all() and not numbered[0]
        has_header |= bool({"weight", *END_NAMES[0], *END_NAMES[1]} & set(titles))
        if has_header or not 2 <= len(titles) <= 3:
            raise InputError(
                "give the columns `source` and `target`, or two or three columns and no header"
            )
        if isinstance(weight, str) or (weight and len(titles) == 2):
            raise InputError("without a header, weights can only be the third column")
        columns, weight_column = [0, 1], 2 if len(titles) == 3 and weight is not False else None

    names = np.stack([table.text(column) for column in columns], 1)
    for column in columns:
        table.require(table.text(column) != "", column, "is empty")
    codes, distinct = pd.factorize(names.ravel(), sort=True)
    ends = codes.reshape(-1, 2).astype(np.int32)
    pairs = distinct[ends if directed else np.sort(ends)]
    try:
        table.require_distinct(pairs[:, 0] + " – " + pairs[:, 1], "edge")
    except InputError as error:
        raise InputError(f"{error}. If each row is one direction, set directed = true.") from None
    if weight_column is None:
        return Graph(len(distinct), ends, None, directed)
    weights = table.numbers(weight_column)
    table.require(weights >= 0, weight_column, "is negative")
    return Graph(len(distinct), ends, weights, directed)

"""Measured mobility: a square matrix or origin-destination rows, as shares of the residents."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.errors import InputError, unknown
from ..io.notation.spelling import all_spelt_as, normalised
from ..io.table import Table
from ..schema.population import Mobility
from .zones import Zones

# How far from 1 a row of shares may add up, having been rounded.
ROUNDING = 0.005
HEADERS = (
    (
        "origin",
        "ori",
        "from",
        "source",
        "orig",
        "home",
        "residence",
        "h_geocode",
        "звідки",
        "откуда",
    ),
    ("destination", "dest", "to", "target", "work", "workplace", "w_geocode", "куди", "куда"),
)
COUNTS = (
    "count",
    "trips",
    "flow",
    "flows",
    "commuters",
    "workers",
    "people",
    "amount",
    "value",
    "n",
)
COUNTS += ("s000", "кількість")


class Trips(NamedTuple):
    """The share of each origin's residents who spend the day in another zone. The rest stay."""

    origins: np.ndarray
    destinations: np.ndarray
    shares: np.ndarray


def read_mobility(
    table: Table, zones: Zones, spec: Mobility, in_order: bool = False
) -> tuple[Trips, str]:
    """The trips, and the units in which the file was understood.

    An array has no names, and so is a matrix `in_order`.
    """
    names = pd.Index(zones.names)
    table.drop_remarks(zones.names)
    if len(table.header) == len(names) + 1:
        table.as_matrix(zones.names)
    given = zip((spec.origin, spec.destination), HEADERS, strict=True)
    ends = [[*map(table.position, [x] if x else filter(table.has, usual))] for x, usual in given]
    holds_names = [
        x
        for x in range(len(table.header))
        if names.isin(all_spelt_as(table.peek(x)[:50], names)).any()
    ]
    if in_order:
        if not len(table.rows) == len(table.header) == len(names):
            raise InputError(f"the {len(names):,} zones need as many rows and columns")
        amounts = np.stack([_amounts(table, column) for column in range(len(names))], 1)
        (origins, destinations), amounts = np.indices(amounts.shape).reshape(2, -1), amounts.ravel()
    elif not (spec.origin or spec.destination or spec.count) and (
        names.isin(table.header[1:]).any()
        or not (len(table.header) == 3 or all(ends) or len(holds_names) == 2)
    ):
        origins, destinations, amounts = _from_matrix(table, names)
    else:
        pair = holds_names if len(holds_names) == 2 else [0, 1]
        origins, destinations, amounts = _from_rows(table, names, ends, pair, spec.count)
    units = spec.units or _evident_units(amounts, zones)

    count, home = len(names), origins == destinations
    totals = np.bincount(origins, amounts, count)
    if units == "people":
        whole = zones.population
        has_too_many = totals > whole * (1 + 1e-9)
        if has_too_many.any():
            zone = int(has_too_many.argmax())
            raise InputError(
                f"zone {zones.names[zone]!r} has {totals[zone]:,.10g} commuters but "
                f"{whole[zone]:,.10g} residents. "
                'If these are trips or a sample, set units = "weights".'
            )
    elif units == "shares":
        complete = np.bincount(origins[home], amounts[home], count) > 0
        is_off = (totals > 1 + ROUNDING) | (complete & (totals < 1 - ROUNDING))
        if is_off.any():
            zone = int(is_off.argmax())
            raise InputError(
                f"the shares of zone {zones.names[zone]!r} add up to {totals[zone]:.6g}, not to 1"
            )
        whole = np.where(complete, totals, np.maximum(totals, 1))
    else:
        whole = totals
        listed = np.bincount(origins[home], minlength=count) > 0
        lacks_stayers = (totals > 0) & ~listed
        if lacks_stayers.any():
            zone = int(lacks_stayers.argmax())
            raise InputError(
                f"weights must include those who stay, and zone {zones.names[zone]!r} has none"
            )
    away = ~home & (amounts > 0)
    return Trips(origins[away], destinations[away], amounts[away] / whole[origins[away]]), units


def _evident_units(amounts: np.ndarray, zones: Zones) -> str:
    if amounts.max() > 1:
        return "people"
    whole_numbers = np.all(amounts % 1 == 0)
    if zones.population.max() > 1 and not whole_numbers:
        return "shares"
    raise InputError(
        "these numbers could be people or shares. "
        'Say which: mobility = { file = "…", units = "shares" }'
    )


def _positions(table: Table, column: int, names: pd.Index) -> np.ndarray:
    found = names.get_indexer(pd.Index(all_spelt_as(table.text(column), names)))
    is_unknown = found < 0
    if is_unknown.any():
        index = int(is_unknown.argmax())
        raise InputError(
            f"row {table.rows[index]}: {unknown('zone', table.text(column)[index], names)}"
        )
    return found


def _amounts(table: Table, column: int) -> np.ndarray:
    amounts = table.numbers(column)
    table.require(amounts >= 0, column, "is a negative flow")
    return amounts


def _from_rows(
    table: Table, names: pd.Index, ends: list[list[int]], pair: list[int], count: str | None
) -> tuple[np.ndarray, ...]:
    """`ends` are the columns whose headings say origin and destination, and `pair` hold names."""
    is_bare = "header" in table.findings
    if len(table.header) < 3 or (table.header[0] in names and not is_bare):
        raise InputError(
            "the rows need a header of three columns: origin, destination and count. Without one, "
            "set header_row = 0 in [files]."
        )
    origin, destination = (
        (ends[0][0], ends[1][0]) if all(ends) else _guessed_ends(table, pair, ends)
    )
    origins, destinations = _positions(table, origin, names), _positions(table, destination, names)
    spelt = names.to_numpy(object)
    table.require_distinct(spelt[origins] + " → " + spelt[destinations], "pair")
    return origins, destinations, _amounts(table, _count_column(table, count, origin, destination))


def _count_column(table: Table, given: str | None, *ends: int) -> int:
    if given:
        return table.position(given)
    others = [
        x
        for x, title in enumerate(table.header)
        if x not in ends and (title or len(table.header) == 3)
    ]
    numeric = [x for x in others if table.has_numbers(x)] or others
    found = [x for x in numeric if normalised(table.header[x]) in COUNTS] or numeric
    if len(found) != 1:
        listed = ", ".join(table.header[x] for x in found)
        raise InputError(
            f"which column counts the trips? Name it with `count`, among: {listed:.200}"
        )
    return found[0]


def _guessed_ends(table: Table, pair: list[int], ends: list[list[int]]) -> tuple[int, int]:
    """A word of a heading, as in `dest_code`, may say which of the `pair` is which."""
    titles = [table.header[column] for column in pair]
    words = [set(re.split(r"[\W_]+", title.casefold())) for title in titles]
    (first_from, first_to), (second_from, second_to) = (
        [bool(own & {*options}) for options in HEADERS] for own in words
    )
    forward = first_from or second_to or pair[0] in ends[0] or pair[1] in ends[1]
    backward = first_to or second_from or pair[0] in ends[1] or pair[1] in ends[0]
    if forward == backward:
        table.left_out.append(
            f"{titles[0]!r} is taken for the origin, where people live, and "
            f"{titles[1]!r} for the destination. Say which with `origin` and `destination`"
        )
    return (pair[1], pair[0]) if backward and not forward else (pair[0], pair[1])


def _from_matrix(table: Table, names: pd.Index) -> tuple[np.ndarray, ...]:
    columns = table.header[1:]
    if not names.isin(columns).any():
        raise InputError(
            "a matrix needs the zones' names in its first row and column, since zones are never "
            "matched by order. Rows of trips need three columns: origin, destination and count."
        )
    destinations = names.get_indexer(pd.Index(columns))
    is_unknown = destinations < 0
    if is_unknown.any():
        index = int(is_unknown.argmax())
        raise InputError(f"header: {unknown('zone', columns[index], names)}")
    is_repeated = pd.Index(columns).duplicated()
    if is_repeated.any():
        index = int(is_repeated.argmax())
        raise InputError(f"the header repeats the zone {columns[index]!r}")
    origins = _positions(table, 0, names)
    table.require_distinct(names.to_numpy(object)[origins], "zone")
    for side, present in (("row", origins), ("column", destinations)):
        absent = np.setdiff1d(np.arange(len(names)), present)
        if len(absent):
            zone = absent[0]
            raise InputError(f"the matrix has no {side} for zone {names[int(zone)]!r}")
    amounts = np.stack([_amounts(table, column + 1) for column in range(len(columns))], 1)
    return np.repeat(origins, len(columns)), np.tile(destinations, len(origins)), amounts.ravel()

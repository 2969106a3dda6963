"""Age groups and the contacts between them."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError, located, unknown
from ..io.inputs import Inputs, Source
from ..io.spelling import normalised
from ..schema.population import AgesSpec
from .zones import Zones, named_amounts, sums_among

# Surveys are this far from reciprocal by chance.
LEAST_IMBALANCE = 0.1
DAYS_A_YEAR = 365.25


class Ages(NamedTuple):
    names: list[str]
    # By age, or by zone and age if each zone has its own.
    population: np.ndarray
    # The daily contacts of one person of the row's age with people of the column's.
    contacts: np.ndarray
    # The parts that add up to them, if they were given by setting.
    settings: tuple[np.ndarray, ...]
    # By age: the share who pass into the next group each day.
    ageing: np.ndarray | None


def read_ages(spec: AgesSpec, zones: Zones | None, inputs: Inputs) -> Ages:
    names, population = _groups(spec, zones, inputs)
    if population.min() < 0:
        raise InputError(
            f"the population of {names[np.argwhere(population < 0)[0, -1]]!r} is negative"
        )
    with located("contacts"):
        settings = []
        for name in spec.settings:
            with located(name):
                if not re.fullmatch(r"\w+", name):
                    raise InputError("name a setting with letters, digits and underscores")
                settings.append(_matrix(spec.contacts[name], names, inputs))
        contacts = np.sum(settings, 0) if settings else _matrix(spec.contacts, names, inputs)
        inputs.cautions += _on_reciprocity(contacts, population.reshape(-1, len(names)).sum(0))
        if spec.normalise:
            if not (largest := np.abs(np.linalg.eigvals(contacts)).max()) > 0:
                raise InputError("a matrix with no chain of contacts cannot be normalised")
            contacts, settings = contacts / largest, [one / largest for one in settings]
    with located("years"):
        ageing = _ageing(spec.years, names) if spec.years else None
    return Ages(names, population * spec.unit, contacts, tuple(settings), ageing)


def _ageing(years: dict[str, float], names: list[str]) -> np.ndarray:
    for name in years.keys() - set(names):
        raise unknown("age group", name, names)
    if names[-1] in years:
        raise InputError(f"leave out {names[-1]}: nobody ages out of the last group")
    for name in (name for name in names[:-1] if name not in years):
        raise InputError(f"give the width of {name} too")
    return np.array([*(1 / (DAYS_A_YEAR * years[name]) for name in names[:-1]), 0])


def _matrix(given: Any, names: list[str], inputs: Inputs) -> np.ndarray:
    if not isinstance(given, str):
        return _checked(given, names)
    with inputs.open(given) as source:
        return _checked(_read_contacts(source, names), names)


def _on_reciprocity(contacts: np.ndarray, people: np.ndarray) -> list[str]:
    """All of group a meet group b as often as b meets a: N_a C_ab = N_b C_ba."""

    def imbalance(matrix: np.ndarray) -> float:
        meetings = people[:, None] * (matrix - np.diag(matrix.diagonal()))
        return np.abs(meetings - meetings.T).sum() / (2 * meetings.sum() + 1e-300)

    if imbalance(contacts) < max(LEAST_IMBALANCE, 2 * imbalance(contacts.T)):
        return []
    return [
        "ages.contacts looks transposed: its contacts are far from reciprocal, and those of its "
        "transpose are not. A row holds the daily contacts of one person of that age."
    ]


def _groups(spec: AgesSpec, zones: Zones | None, inputs: Inputs) -> tuple[list[str], np.ndarray]:
    if spec.population is not None:
        return list(spec.population), np.array(list(spec.population.values()), float)
    columns = spec.columns or {}

    def summed(column: Callable[[str], np.ndarray]) -> np.ndarray:
        return np.stack([np.sum([*map(column, parts)], 0) for parts in columns.values()], 1)

    if spec.table is None:
        if zones is None:
            raise InputError("`columns` needs `table`, or a table of zones to take them from")
        return list(columns), summed(zones.column)
    with inputs.open(spec.table) as source:
        table = source.table({name: [text] for name, text in spec.where.items()})
        if not columns:
            found = named_amounts(table, "age" if table.has("age") else 0, "age group")
            inputs.cautions += [f"{spec.table}: {note}" for note in sums_among(*found)]
            return found
        if len(table.rows) > 1:
            raise InputError(f"there are {len(table.rows)} rows; pick one with ages.where")
        return list(columns), summed(table.numbers)[0]


def _read_contacts(source: Source, names: list[str]) -> np.ndarray:
    """A bare matrix is in the order of the groups. One with names is matched by them."""
    bare = source.table(header=False)
    if len(bare.header) == len(bare.rows) == len(names):
        return np.stack([bare.numbers(column) for column in range(len(names))], 1)
    table = source.table()
    table.drop_remarks(names)
    table.as_matrix(names)
    if not len(table.rows) == len(table.header) - 1 == len(names):
        raise InputError(
            f"it has {len(bare.rows)} rows and {len(bare.header)} columns. The {len(names)} age "
            "groups need as many of each, or their names in a first row and column as well."
        )
    for side, given in (("row", table.text(0)), ("column", table.header[1:])):
        for name in (name for name in names if normalised(name) not in map(normalised, given)):
            raise InputError(f"there is no {side} for {name!r} among {', '.join(given)!s:.200}")
    order = [[*map(normalised, table.text(0))].index(normalised(name)) for name in names]
    return np.stack([table.numbers(name)[order] for name in names], 1)


def _checked(rows: Any, names: list[str]) -> np.ndarray:
    try:
        contacts = np.array(rows, float)
    except (TypeError, ValueError):
        contacts = np.zeros(0)
    if contacts.shape != (len(names), len(names)):
        raise InputError(f"give a file, or {len(names)} rows of {len(names)} numbers")
    for row, column in np.argwhere(~(np.isfinite(contacts) & (contacts >= 0))):
        raise InputError(
            f"{names[row]!r} with {names[column]!r} is {contacts[row, column]}; it must be ≥ 0"
        )
    return contacts

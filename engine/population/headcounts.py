"""Names with their populations, from a table under any headings."""

import re
from typing import TYPE_CHECKING

import numpy as np

from ..common.errors import InputError
from ..io.header import is_total

if TYPE_CHECKING:
    from ..io.table import Table

POPULATION = re.compile(
    r"popul(?!ar)|^pop($|[\W_\d]|est|tot)|[\W_]pop$|inhabit|(?<!p)resident|^people$|^persons$|населен|einwohner",
    re.IGNORECASE,
)
NO_HEADCOUNT = re.compile(r"densit|share|per|%|change|growth|rank", re.IGNORECASE)


def _begins_with_an_index(table: "Table") -> bool:
    """Whether a first column without a heading only numbers the rows. Else it has their names."""
    if table.header[0] or not all(map(str.isdecimal, table.peek(0))):
        return False
    # Codes of places are numbers too, but then no names stand beside them.
    has_names_next = len(table.header) > 1 and not table.has_numbers(1)
    return has_names_next or table.peek(0)[0] in ("0", "1")


def population_column(table: "Table", given: str | None, names: str | None) -> str:
    """The one whose heading says so; or else, with a warning, the only one that could be."""
    if given or table.has("population"):
        return given or "population"
    named = table.position(names) if names else int(_begins_with_an_index(table))
    numeric = [x for place, x in enumerate(table.header) if x and table.has_numbers(place)]
    found = [
        x
        for x in numeric
        if POPULATION.search(x) and not NO_HEADCOUNT.search(x.casefold().replace("persons", ""))
    ]
    if len(found) == 1:
        table.findings["population"] = f"the population is {found[0]!r}"
        return found[0]
    others = found or [x for x in numeric if x != table.header[min(named, len(table.header) - 1)]]
    if len(others) != 1:
        raise InputError(
            "no one column is the population. Name it with `population_column`, among: "
            f"{', '.join(table.header)!s:.200}"
        )
    table.left_out.append(
        f"{others[0]!r} is taken for the population. Say so with `population_column`"
    )
    return others[0]


def columns_of(
    table: "Table", names: str | None, population: str | None, usual: str
) -> tuple[int, int]:
    """The places of the names and the population. `usual` is the heading that names have."""
    names = names or (usual if table.has(usual) else None)
    people = table.position(population_column(table, population, names))
    if names:
        return table.position(names), people
    others = [place for place in range(len(table.header)) if place != people]
    if not others:
        raise InputError(f"it needs a column of names, such as `{usual}`")
    # A table with the heading `population` has always had its names in the first column.
    if not table.has("population") and table.has("name"):
        return table.position("name"), people
    skips_index = _begins_with_an_index(table) and not table.has("population") and len(others) > 1
    first = others[1] if skips_index else others[0]
    table.findings["names"] = f"the names are {table.header[first]!r}"
    return first, people


def named_amounts(
    table: "Table", columns: tuple[int, int], kind: str
) -> tuple[list[str], np.ndarray]:
    """The distinct names in the first of the `columns`, and the population beside each."""
    names, population = table.text(columns[0]), table.numbers(columns[1])
    table.require(names != "", columns[0], f"is empty, but each {kind} needs a name")
    table.require_distinct(names, kind)
    table.require(population >= 0, columns[1], "is negative")
    totals = np.array([is_total(name) for name in names])
    # A country's own row above or below its regions. Small made-up numbers may add up by chance.
    if len(names) > 4 and population.max() % 100:
        totals[[0, -1]] |= 2 * population[[0, -1]] == population.sum()
    table.require(~totals, columns[0], "looks like a totals row; remove it")
    return names.tolist(), population


def sums_among(names: list[str], population: np.ndarray) -> list[str]:
    """Warnings for a row that holds all the others. Published totals may be rounded apart."""
    whole = np.abs(2 * population - population.sum()) <= 1e-3 * population
    return [
        f"{names[index]!r} has as many people as all the others together. If it is their total, "
        "remove it: it is counted as one more."
        for index in (
            np.flatnonzero(whole & (population > 0)) if (population > 0).sum() > 2 else ()
        )
    ]

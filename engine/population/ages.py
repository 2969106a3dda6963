"""Age groups and the contacts between them."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError, located, require_known
from ..io.inputs import Inputs
from ..io.notation.bands import Band, band_of, bands_of, from_lower_limits, groups_of
from ..schema.population import AgesSpec
from .contacts import (
    contact_matrix,
    group_names,
    largest_eigenvalue,
    reciprocity_warnings,
)
from .finer_contacts import FineAges, merged_contacts
from .headcounts import columns_of, named_amounts, sums_among
from .zones import Zones

DAYS_A_YEAR = 365.25
ALL_AGES = re.compile(r"totals?|all( ages)?|всього|усього|разом", re.IGNORECASE)
# Headings of a column that has each band's first age, such as socialmixr's lower.age.limit.
LOWER_LIMITS = re.compile(
    r"lower[\W_]*(age|limit|bound)|(age|grp|group)[\W_]*(lower|from|start|min)$|^min[\W_]*age",
    re.IGNORECASE,
)
# A table that reaches this age has left out next to nobody.
OLDEST = 90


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
    # By group: its ages in years. Empty unless that is known of all.
    bands: dict[str, Band]


class _Groups(NamedTuple):
    names: list[str]
    population: np.ndarray
    # The bands that they were made of, if any.
    fine: FineAges | None = None


def read_ages(spec: AgesSpec, zones: Zones | None, inputs: Inputs) -> Ages:
    names, population, fine = _groups(spec, zones, inputs)

    def matrix(given: Any) -> np.ndarray:
        merged = merged_contacts(given, fine, inputs) if fine else None
        return contact_matrix(given, names, inputs) if merged is None else merged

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
                settings.append(matrix(spec.contacts[name]))
        contacts = np.sum(settings, 0) if settings else matrix(spec.contacts)
        people = population.reshape(-1, len(names)).sum(0)
        inputs.scenario_warnings += reciprocity_warnings("ages", contacts, people)
        if spec.normalise:
            largest = largest_eigenvalue(contacts)
            contacts = contacts / largest
            settings = [setting / largest for setting in settings]
    with located("years"):
        ageing = _ageing(spec.years, names) if spec.years else None
    return Ages(
        names, population * spec.unit, contacts, tuple(settings), ageing, _bands(spec, names)
    )


def _bands(spec: AgesSpec, names: list[str]) -> dict[str, Band]:
    with suppress(InputError):
        return bands_of(spec.groups or names)
    bands = {}
    for name, labels in (spec.columns or {}).items():
        parts = sorted(filter(None, map(band_of, labels)))
        if len(parts) < len(labels) or any(a[1] != b[0] for a, b in pairwise(parts)):
            return {}
        bands[name] = parts[0][0], parts[-1][1]
    return bands


def _ageing(years: dict[str, float], names: list[str]) -> np.ndarray:
    require_known("age group", years, names)
    if names[-1] in years:
        raise InputError(f"leave out {names[-1]}: nobody ages out of the last group")
    for name in names[:-1]:
        if name not in years:
            raise InputError(f"give the width of {name} too")
    return np.array([*(1 / (DAYS_A_YEAR * years[name]) for name in names[:-1]), 0])


def _groups(spec: AgesSpec, zones: Zones | None, inputs: Inputs) -> _Groups:
    if spec.population is not None:
        return _Groups(list(spec.population), np.array(list(spec.population.values()), float))
    if spec.table is None:
        if zones is None:
            raise InputError("the groups need `table`, or a table of zones to take them from")
        parts = spec.columns or _parts(spec.groups or [], zones.headings, inputs)
        return _summed(parts, zones.column)
    groups = spec.groups or (not spec.columns and _of_the_contacts(spec, inputs))
    with inputs.open(spec.table) as source:
        table = source.table({name: [text] for name, text in spec.where.items()})
        listed = [part for parts in (spec.columns or {}).values() for part in parts]
        if any(map(table.has, listed)) or (
            groups and sum(map(bool, map(band_of, table.header))) > 2
        ):
            if len(table.rows) > 1:
                raise InputError(f"there are {len(table.rows)} rows; pick one with ages.where")
            parts = spec.columns or _parts(groups or [], table.header, inputs)
            return _of_one_row(_summed(parts, table.numbers))
        columns = columns_of(table, spec.name_column, spec.population_column, "age")
        if (groups or listed) and (
            totals := np.array([bool(ALL_AGES.fullmatch(x)) for x in table.text(columns[0])])
        ).any():
            table.left_out.append(f"row {table.rows[totals.argmax()]} is left out as a totals row")
            table.keep(~totals)
        labels, people = named_amounts(table, columns, "age group")
        are_limits = LOWER_LIMITS.search(table.header[columns[0]]) and all(
            map(str.isdecimal, labels)
        )
        if groups and are_limits:
            labels = from_lower_limits(labels)
        inputs.scenario_warnings += [f"{spec.table}: {note}" for note in sums_among(labels, people)]
        if not (spec.groups or listed or (groups and len(labels) > len(groups))):
            return _Groups(labels, people)
        for label in labels:
            if not (listed or band_of(label)):
                raise InputError(f"{label!r} is no age, nor a band such as 0-4 or 85+")
        require_known("age", listed, labels)
        if unused := [label for label in labels if listed and label not in listed]:
            table.left_out.append(f"no group takes the ages {', '.join(unused)!s:.200}")
        parts = spec.columns or _parts(groups or [], labels, inputs)
        return _of_one_row(_summed(parts, lambda label: people[[labels.index(label)]]))


def _of_one_row(groups: _Groups) -> _Groups:
    return groups._replace(population=groups.population[0])


def _of_the_contacts(spec: AgesSpec, inputs: Inputs) -> list[str]:
    given = next(iter(spec.contacts.values()), None) if spec.settings else spec.contacts
    if not isinstance(given, str):
        return []
    with inputs.open(given) as source, suppress(InputError):
        return group_names(source)
    return []


def _parts(
    groups: list[str] | dict[str, float], labels: Sequence[str], inputs: Inputs
) -> dict[str, list[str]]:
    """By group, those of `labels` that are bands of ages within it. Each band must lie in one."""
    bands, labels = bands_of(groups), [label for label in labels if band_of(label)]
    found, ends = groups_of(labels, bands), sorted(filter(None, map(band_of, labels)))
    for label, group in zip(labels, found, strict=True):
        if not group:
            raise InputError(
                f"the ages {label!r} lie within none of the groups {', '.join(bands)!s:.200}"
            )
    for (_, end), (begin, _) in pairwise(ends):
        if end != begin:
            raise InputError(
                f"the age {min(begin, end):g} is {'missing' if begin > end else 'counted twice'}"
            )
    for name in bands:
        if name not in found:
            raise InputError(f"there are no ages for the group {name!r}")
    youngest, oldest = min(bands.values())[0], max(bands.values())[1]
    if ends[0][0] > youngest:
        raise InputError(f"the age {youngest:g} is missing")
    if ends[-1][1] < oldest < math.inf:
        raise InputError(f"the age {ends[-1][1]:g} is missing")
    if ends[-1][1] < min(oldest, OLDEST):
        inputs.scenario_warnings.append(
            f"The table of ages ends at {ends[-1][1] - 1:g}, and its last group has no end. Unless "
            "the last row takes in all who are older, they are left out."
        )
    return {
        name: [x for x, group in zip(labels, found, strict=True) if group == name] for name in bands
    }


def _summed(parts: dict[str, list[str]], column: Callable[[str], np.ndarray]) -> _Groups:
    """`column` gives the people of one band, by row."""
    people = {label: column(label) for own in parts.values() for label in own}
    population = np.stack([np.sum([people[x] for x in own], 0) for own in parts.values()], 1)
    fine = FineAges(parts, {label: float(by_row.sum()) for label, by_row in people.items()})
    return _Groups(list(parts), population, fine)

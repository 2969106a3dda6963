"""The groups of a model's zones and ages that a table reports on, where they are coarser."""

import math

import numpy as np
import pandas as pd

from ...engine.common.errors import InputError
from ...engine.io.case_tables.cases import COLUMNS, names_in
from ...engine.io.header import is_total
from ...engine.io.notation.bands import Band, band_of, in_whole_years
from ...engine.io.notation.spelling import all_spelt_as
from ...engine.io.table import Table
from ...engine.population.ages import ALL_AGES
from ...engine.population.resolution import Groups
from ...engine.population.strata import Strata
from ...engine.scenario.axes import AGE, ZONE
from ...engine.schema.observed import TableSpec


def coarse_groups(table: Table, spec: TableSpec, strata: Strata) -> dict[str, Groups]:
    """By each axis for which the table has a label that covers several levels."""
    coarse = {}
    if spec.zone:
        zones = list(strata.axes[ZONE].levels)
        labels = pd.unique(names_in(table, spec.zone, [])).tolist()
        if spec.all_zones and spec.all_zones not in labels:
            raise InputError(f"all_zones: there is no row for {spec.all_zones!r}")
        if spec.all_zones in zones:
            raise InputError(f"all_zones: {spec.all_zones!r} is one of the model's zones")
        totals = [x for x in labels if x == spec.all_zones or (is_total(x) and x not in zones)]
        totals = [label for label in totals if label not in spec.exclude_zones]
        if totals:
            coarse[ZONE] = {zone: [zone] for zone in zones} | dict.fromkeys(totals, zones)
    if spec.age:
        groups = _age_groups(table, spec, strata)
        if any(len(levels) > 1 for levels in groups.values()):
            coarse[AGE] = groups
    return coarse


def _age_groups(table: Table, spec: TableSpec, strata: Strata) -> Groups:
    """A label that is finer than the model's, or unknown, is left to the reader of the cases."""
    assert strata.ages and spec.age
    names, bands = strata.ages.names, strata.ages.bands
    cells = names_in(table, spec.age, [])
    labels = [label for label in pd.unique(cells) if label not in spec.exclude_zones]
    groups = {}
    for label, spelt in zip(labels, all_spelt_as(labels, names), strict=True):
        band = band_of(in_whole_years(label))
        if spelt in names:
            groups[spelt] = [spelt]
        elif is_total(label) or ALL_AGES.fullmatch(label):
            groups[label] = names
        elif band and bands:
            place = (
                "header" if spec.age == COLUMNS else f"row {table.rows[np.argmax(cells == label)]}"
            )
            covered = _covered(band, bands, f"{place}: the ages {label!r}")
            groups[label if len(covered) > 1 else covered[0]] = covered
    # A row for all ages that is added to its parts is the reader's to refuse.
    if spec.sum_rows or spec.count_rows:
        groups = {label: own for label, own in groups.items() if len(own) < len(names)}
    return dict(sorted(groups.items(), key=lambda x: (names.index(x[1][-1]), len(x[1]))))


def _covered(band: Band, bands: dict[str, Band], what: str) -> list[str]:
    """The model's groups that a band consists of, or the one that it lies within."""
    low, high = band
    touched = [name for name, (first, end) in bands.items() if first < high and low < end]
    oldest = max(end for _, end in bands.values())
    for name in touched if len(touched) > 1 else ():
        first, end = bands[name]
        if first < low or min(end, oldest) > high:
            ages = f"{first:g}+" if end == math.inf else f"{first:g} to {end - 1:g}"
            raise InputError(
                f"{what} cut through the model's group {name!r} ({ages}). Give the model groups "
                "that the table's bands consist of."
            )
    if not touched:
        raise InputError(f"{what} lie outside all of the model's groups")
    return touched

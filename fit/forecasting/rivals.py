"""Tables that a backtest is scored with: other people's forecasts, and periods to leave out."""

import re
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError
from ...engine.io.inputs import Source
from ...engine.io.notation.numerals import MISSING
from ...engine.io.notation.spelling import all_spelt_as
from ...engine.population.resolution import EVERYWHERE
from ...engine.schema.forecast import Hub
from .submission import target_names
from .targets import NEW, TOTAL, ForecastTargets

if TYPE_CHECKING:
    from ...engine.io.table import Table

GIVEN = "given"
SUBMISSION = re.compile(r"\d{4}-\d\d-\d\d-([^.]+)\..*")
# Two targets whose names differ in one of these are not the same.
OUTCOMES = ("case", "death", "hosp|admi"), (rf"\b{NEW}\b", rf"\b{TOTAL}\b")


class Cells(NamedTuple):
    """What a backtest forecasts."""

    targets: ForecastTargets
    origins: np.ndarray
    locations: list[str]
    hub: Hub | None

    @property
    def ends(self) -> np.ndarray:
        return np.array([self.targets.end_dates(origin) for origin in self.origins])

    def places(self, table: "Table") -> tuple[np.ndarray, np.ndarray]:
        """Each row's target and location, or −1."""
        return self._target_of_rows(table), self._location_of_rows(table)

    def _target_of_rows(self, table: "Table") -> np.ndarray:
        """One target needs no column. Beside one other, its name may differ, but not its kind."""
        targets = [str(target) for target in self.targets.targets]
        if len(targets) == 1 and not table.has("target"):
            return np.zeros(len(table.rows), int)
        if self.hub and self.hub.targets:
            aliases = {theirs: x for x, theirs in target_names(self.hub, targets).items()}
            return _places(table, "target", targets, aliases)
        aliases = {target.series: str(target) for target in self.targets.targets}
        aliases |= {f"wk {target}": target for target in targets}
        written = set(table.text("target"))
        if len(targets) == len(written) == 1 and not _contradict(*targets, *written):
            aliases = dict.fromkeys(written, targets[0])
        return _places(table, "target", targets, aliases)

    def _location_of_rows(self, table: "Table") -> np.ndarray:
        """One location needs no column. A fit without zones has no name that could differ."""
        if len(self.locations) == 1 and not table.has("location"):
            return np.zeros(len(table.rows), int)
        written = set(table.text("location"))
        aliases = {}
        if self.hub and self.hub.location:
            aliases = {self.hub.location: EVERYWHERE}
        elif self.locations == [EVERYWHERE] and len(written) == 1:
            aliases = dict.fromkeys(written, EVERYWHERE)
        return _places(table, "location", self.locations, aliases)


def _contradict(ours: str, theirs: str) -> bool:
    for kinds in OUTCOMES:
        one, other = ({x for x in kinds if re.search(x, name.lower())} for name in (ours, theirs))
        if one and other and not one & other:
            return True
    return False


def _places(table: "Table", column: str, known: list[str], aliases: dict[str, str]) -> np.ndarray:
    """By row: the place of its name among the `known`, or −1."""
    codes, written = pd.factorize(table.text(column))
    names = all_spelt_as([aliases.get(name, str(name)) for name in written], known)
    if not set(names) & set(known):
        raise InputError(
            f"no row's {column} is one of: {', '.join(known):.200}. It has "
            f"{', '.join(written):.200}. [forecast.hub] can give a hub's names."
        )
    return pd.Index(known).get_indexer(pd.Index(names))[codes]


def _column(table: "Table", *names: str) -> str:
    return next(filter(table.has, names), names[0])


def _model_of_rows(table: "Table", source: Source) -> np.ndarray:
    """A hub names its models in the folders and the files, and not in a column."""
    column = _column(table, "model_id", "model")
    if table.has(column):
        return table.text(column)

    def model_of(file: str) -> str:
        path = PurePosixPath(file)
        match = SUBMISSION.fullmatch(path.name)
        return match[1] if match else path.parent.name or GIVEN

    codes, files = pd.factorize(table.files)
    return np.array([model_of(file or source.path.name) for file in files], object)[codes]


def _origin_of_rows(table: "Table", ends: np.ndarray, cells: Cells) -> np.ndarray:
    """The last day of data that each forecast had."""
    column = _column(table, "reference_date", "origin", "origin_date")
    references = table.dates(column)
    if cells.hub:
        return references - cells.hub.lag * ONE_DAY
    if (ends <= references).any():
        row = int(np.argmax(ends <= references))
        raise InputError(
            f"row {table.rows[row]} forecasts {ends[row]} from the {column} {references[row]}, so "
            "that may not be the last day of its data. Say how many days earlier those ended, "
            "with `lag` in [forecast.hub]: 7 for FluSight, or 0 for a nowcast of ours."
        )
    return references


def read_forecasts(source: Source, cells: Cells) -> tuple[list[str], np.ndarray, list[str]]:
    """The models, their quantiles in the layout of a backtest's own, and warnings."""
    table = source.table()
    if table.has("output_type"):
        table.keep(table.text("output_type") == "quantile")
    # A target such as the season's peak has no date.
    table.keep(np.array([x.casefold() not in MISSING for x in table.text("target_end_date")], bool))
    if not len(table.rows):
        raise InputError("it has no quantiles of dated periods")
    target, location = cells.places(table)
    is_ours = (target >= 0) & (location >= 0)
    table.keep(is_ours)
    target, location = target[is_ours], location[is_ours]

    codes, models = pd.factorize(_model_of_rows(table, source))
    ends = table.dates("target_end_date")
    origin = pd.Index(cells.origins).get_indexer(pd.Index(_origin_of_rows(table, ends, cells)))
    horizon, rest = np.divmod((ends - cells.ends[origin, 0]).astype(int), cells.targets.length)
    levels = table.numbers(_column(table, "output_type_id", "quantile")).round(6)
    level = pd.Index(cells.targets.levels).get_indexer(pd.Index(levels))
    places = np.array([codes, origin, target, horizon, location, level])
    used = (places >= 0).all(0) & (horizon < cells.targets.periods) & (rest == 0)
    if not used.any():
        lag = cells.hub.lag if cells.hub else 0
        later = f" plus {lag} days" * bool(lag)
        raise InputError(
            "it forecasts none of this backtest's periods. Its reference dates must be the "
            f"origins{later}, such as {cells.origins[0] + lag * ONE_DAY}, "
            f"with a target_end_date like {cells.ends[0, cells.targets.past]}. If they are later "
            "than its data, set `lag` in [forecast.hub]."
        )
    shape = len(models), len(cells.origins), len(cells.targets.targets), cells.targets.periods
    count = len(cells.targets.levels)
    values = np.full((*shape, len(cells.locations), count), np.nan)
    table.keep(used)
    flat = np.asarray(np.ravel_multi_index(tuple(places[:, used]), values.shape))
    table.require(~pd.Index(flat).duplicated(), "value", "is a second value of the same quantile")
    values.flat[flat] = table.numbers("value")
    falls = np.zeros(values.shape, bool)
    falls[..., 1:] = np.diff(values) < -1e-9 * np.abs(values[..., 1:])
    table.require(~falls.flat[flat], "value", "is below the quantile of the level before it")
    incomplete = np.sum(np.isnan(values).any(-1) & ~np.isnan(values).all(-1))
    warnings = []
    if incomplete:
        warnings.append(
            f"{incomplete:,} forecasts lack some of the {count} quantiles, and are not scored"
        )
    return models.tolist(), values, warnings


def read_unscored(table: "Table", cells: Cells) -> np.ndarray:
    """By origin, target, period and location: the listed periods, and all that is forecast from
    the last day of one."""
    ends = cells.ends
    shape = len(ends), len(cells.targets.targets), cells.targets.periods, len(cells.locations)
    is_unscored = np.full(shape, False)
    dates = table.dates("target_end_date")
    for date, target, location in zip(dates, *cells.places(table), strict=True):
        if target >= 0 and location >= 0:
            is_unscored[:, target, :, location] |= (ends == date) | (cells.origins == date)[:, None]
    return is_unscored

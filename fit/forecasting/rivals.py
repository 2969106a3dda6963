"""Tables that a backtest is scored with: other people's forecasts, and periods to leave out."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ...engine.common.errors import InputError
from ...engine.io.notation.spelling import all_spelt_as
from .quantiles import LEVELS
from .targets import ForecastTargets

if TYPE_CHECKING:
    from ...engine.io.table import Table

GIVEN = "given"


class Cells(NamedTuple):
    """What a backtest forecasts."""

    targets: ForecastTargets
    origins: np.ndarray
    locations: list[str]

    @property
    def ends(self) -> np.ndarray:
        return np.array([self.targets.end_dates(origin) for origin in self.origins])

    def places(self, table: "Table") -> tuple[np.ndarray, np.ndarray]:
        """Each row's target and location, or −1. One of each needs no column, nor the same name."""
        targets = [str(target) for target in self.targets.targets]
        by_series = {target.series: str(target) for target in self.targets.targets}
        return _places(table, "target", targets, by_series), _places(
            table, "location", self.locations
        )


def _places(
    table: "Table", column: str, known: list[str], short_names: dict[str, str] | None = None
) -> np.ndarray:
    """By row: the place of its name among the `known`, or −1."""
    if len(known) == 1 and (not table.has(column) or len({*table.text(column)}) == 1):
        return np.zeros(len(table.rows), int)
    codes, written = pd.factorize(table.text(column))
    names = all_spelt_as([(short_names or {}).get(name, str(name)) for name in written], known)
    if not set(names) & set(known):
        raise InputError(f"no row's {column} is one of: {', '.join(known):.200}")
    return pd.Index(known).get_indexer(pd.Index(names))[codes]


def _column(table: "Table", *names: str) -> str:
    return next(filter(table.has, names), names[0])


def read_forecasts(table: "Table", cells: Cells) -> tuple[list[str], np.ndarray, list[str]]:
    """The models, their quantiles in the layout of a backtest's own, and warnings."""
    if table.has("output_type"):
        table.keep(table.text("output_type") == "quantile")
    model = _column(table, "model_id", "model")
    codes, models = pd.factorize(
        table.text(model) if table.has(model) else np.full(len(table.rows), GIVEN)
    )
    dates = table.dates(_column(table, "reference_date", "origin", "origin_date"))
    origin = pd.Index(cells.origins).get_indexer(pd.Index(dates))
    horizon, rest = np.divmod(
        (table.dates("target_end_date") - cells.ends[origin, 0]).astype(int), cells.targets.length
    )
    levels = table.numbers(_column(table, "output_type_id", "quantile")).round(3)
    target, location = cells.places(table)
    places = np.array(
        [codes, origin, target, horizon, location, pd.Index(LEVELS).get_indexer(pd.Index(levels))]
    )
    used = (places >= 0).all(0) & (horizon < cells.targets.periods) & (rest == 0)
    if not used.any():
        raise InputError(
            "it forecasts none of this backtest's periods. Its reference dates must be the "
            f"origins, such as {cells.origins[0]}, with a target_end_date like {cells.ends[0, 0]}."
        )
    shape = len(models), len(cells.origins), len(cells.targets.targets), cells.targets.periods
    values = np.full((*shape, len(cells.locations), len(LEVELS)), np.nan)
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
            f"{incomplete:,} forecasts lack some of the {len(LEVELS)} quantiles, and are not scored"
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

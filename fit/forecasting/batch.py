"""Forecasts from many origins and zones, whose fits descend as one batch."""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...engine.common import hardware
from ...engine.common.errors import InputError, located
from ...engine.scenario.scenario import Scenario
from ...engine.schema.forecast import Forecast
from ..inference.descent import Optima
from ..inference.evidence import Beliefs
from ..inference.identifiability import listed
from ..inference.multistart import Progress, Searcher, best_of_groups, succeeded
from ..inference.uncertainty import assess
from ..likelihood.problem import FitSetup
from ..observed.observations import Observations
from ..observed.points import Points
from ..observed.pooling import on_corrections
from ..observed.register import Register
from . import baselines
from .predictive import BLEND, forecasts, require_smooth, start_of
from .quantiles import LEVELS, summarised
from .targets import Outlook

# The fits that are held at once.
CPU_FITS, GPU_FITS = 256, 4096
# The fits' points are padded to a multiple of this.
POINTS_STEP = 32
UNFINISHED = "it had not converged"


class Made(NamedTuple):
    """By origin first."""

    # Then by model, target, period and location, and last as `summarised` gives them.
    values: np.ndarray
    # Then by fit: what went wrong, if anything.
    troubles: np.ndarray


class Member(NamedTuple):
    """One fit. Its `zone` is None if it has them all."""

    row: int
    zone: int | None
    searcher: Searcher


class Batch:
    """The data as they stood at each of the `origins`, and a model that suits them all.

    A batch that `is_past` has baselines. Otherwise its one origin sees the newest version.
    """

    def __init__(
        self,
        scenario: Scenario,
        register: Register,
        outlook: Outlook,
        origins: np.ndarray,
        is_past: bool,
    ) -> None:
        self.outlook, self.origins = outlook, origins
        self.spec = scenario.spec.forecast or Forecast()
        self.data: list[Observations | InputError] = []
        with located(scenario.origin):
            latest = register.read().span
            for origin in origins:
                try:
                    self.data.append(register.read(origin if is_past else None))
                except InputError as error:
                    self.data.append(error)
            if not (read := [one for one in self.data if isinstance(one, Observations)]):
                raise InputError(f"at the first origin, {origins[0]}: {self.data[0]}")
        lag = max(0, max(one.span for one in read) - latest)
        self.setup = setup = FitSetup(scenario, lag + outlook.days, register=register)
        require_smooth(setup)
        assert scenario.spec.fit
        self.locations = setup.data.zones
        self.zones = range(len(self.locations)) if scenario.spec.fit.separately else [None]
        every = Points.joined([one.points for one in read])
        self._among = every.take(np.unique([every.series, every.interval], True, axis=1)[1])
        counts = (
            np.bincount(x.points.zone * (self.zones[0] is not None), minlength=1) for x in read
        )
        self._size = POINTS_STEP * -(-max(int(x.max()) for x in counts) // POINTS_STEP)
        self._baselines = list(baselines.BASELINES) if is_past else []
        self.models = [
            setup.scenario.model.name,
            *[BLEND] * bool(self.spec.blend),
            *self._baselines,
        ]
        if len(set(self.models)) < len(self.models):
            raise InputError(
                f"the model's name, {self.models[0]}, is that of a baseline or the blend"
            )
        corrections = on_corrections(x for one in read for x in one.corrections)
        # That of the fits that this process has made.
        self.backend = "none"
        self.notes = [f"{setup.fit.data}: {note}." for note in corrections]

    def made(self, rows: np.ndarray, report: Progress) -> Made:
        """The forecasts from these of the origins. None depends on which others are made."""
        shape = len(rows), len(self.models), len(self.outlook.targets), self.outlook.periods
        values = np.full(
            (*shape, len(self.locations) or 1, len(LEVELS) + self.spec.samples), np.nan
        )
        made = Made(values, np.full((len(rows), len(self.zones)), "", object))
        step = max(1, (CPU_FITS if hardware.on_cpu() else GPU_FITS) // len(self.zones))
        with hardware.computing("float64"):
            for first in range(0, len(rows), step):
                some = slice(first, first + step)
                self._make(rows[some], Made(*(part[some] for part in made)), report)
        return made._replace(troubles=made.troubles.astype(str))

    def _make(self, rows: np.ndarray, made: Made, report: Progress) -> None:
        def screened(at: int) -> list[Member]:
            found, data = [], self.data[rows[at]]
            for zone in self.zones:
                try:
                    if isinstance(data, InputError):
                        raise data
                    setup = self.setup.member(data, zone, self._among, self._size)
                    found.append(Member(at, zone, Searcher(setup, lambda stage: None)))
                except InputError as error:
                    made.troubles[at, zone or 0] = str(error)
            return found

        def continued(fit: tuple[Member, tuple[Optima, Beliefs | None]]) -> None:
            (at, zone, searcher), (optima, beliefs) = fit
            places = slice(None) if zone is None else slice(zone, zone + 1)
            try:
                found = self._forecast(self.origins[int(rows[at])], zone, searcher, optima, beliefs)
            except (ArithmeticError, np.linalg.LinAlgError) as error:
                made.troubles[at, zone or 0] = str(error)
                return
            for into, model in zip(made.values[at], found, strict=True):
                into[:, :, places, : model.shape[-1]] = model
            made.troubles[at, zone or 0] = "" if optima.converged[0] else UNFINISHED

        def heard(finished: Sequence[int]) -> None:
            at = rows[members[min(len(finished), len(members) - 1)].row]
            if at != said[-1]:
                said.append(at)
                report(f"origin {at + 1} of {len(self.origins)}, {self.origins[at]}")

        report("screening starting points")
        groups, said = hardware.in_threads(screened, range(len(rows))), [-1]
        if members := [one for group in groups for one in group]:
            self.backend = members[0].searcher.objective.predictor.backend
            searchers = [[one.searcher for one in group] for group in groups]
            fits = best_of_groups(searchers, [one.searcher.starts for one in members], report)
            hardware.in_threads(continued, list(zip(members, fits, strict=True)), report=heard)

    def _forecast(
        self,
        origin: Any,
        zone: int | None,
        searcher: Searcher,
        optima: Optima,
        beliefs: Beliefs | None,
    ) -> list[np.ndarray]:
        """For each model, by target, period and zone."""
        setup, outlook, objective = searcher.setup, self.outlook, searcher.objective
        place = zlib.crc32(b"" if zone is None else self.locations[zone].encode())
        rng = np.random.default_rng([setup.scenario.spec.seed, origin.item().toordinal(), place])
        day, names = int((origin - setup.data.day_zero).astype(int)), list(setup.fit.series)
        uncertainty = assess(objective, succeeded(optima), setup.fit, rng, beliefs=beliefs)
        basis = start_of(setup, objective.loss, optima, uncertainty, day)
        own = forecasts(setup, basis, outlook, (day, origin), rng)
        found = [[summarised(x, self.spec.samples) for x in model] for model in own]
        for name in self._baselines:
            samples = [
                baselines.continued(name, setup.data, names.index(series), form, outlook, day, rng)
                for series, form in outlook.targets
            ]
            found.append([summarised(x, 0) for x in samples])
        return [np.array(model) for model in found]

    def on_troubles(self, troubles: np.ndarray) -> list[str]:
        """A note for each kind. If nothing was forecast at all, an error."""
        notes = []
        for trouble in filter(None, dict.fromkeys(troubles.ravel().tolist())):
            places = [
                f"{self.origins[row]}"
                + ("" if self.zones[0] is None else f" in {self.locations[zone]}")
                for row, zone in np.argwhere(troubles == trouble)
            ]
            what = "Doubtful fit" if trouble == UNFINISHED else "No forecast"
            notes.append(f"{what} from {listed(places)}: {trouble.rstrip('.')}.")
        if not np.isin(troubles, ["", UNFINISHED]).any():
            raise InputError(notes[0])
        return notes

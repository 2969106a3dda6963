"""Forecasts from many origins and zones. Fits with derivatives descend as one batch."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...engine.common import hardware
from ...engine.common.errors import InputError, located
from ...engine.common.formatting import listed
from ...engine.jobs.parts import Arrays
from ...engine.jobs.runner import Runner, Stage
from ...engine.scenario.scenario import Scenario
from ...engine.schema.forecast import Forecast
from ..data.case_data import CaseData
from ..data.case_table import CaseTable
from ..data.observations import Observations
from ..data.pooling import correction_warnings
from ..methods.inference import Inference
from ..methods.registry import METHODS, AroundAnOptimum, method_name, require_method
from ..methods.search import Optimum, find_optima, require_success, screen
from ..model.build import FitProblem, Search, build_member, build_problem
from . import baselines
from .predictive import BLEND, sample_forecasts, why_no_forecast
from .quantiles import summarised
from .start import start_of
from .targets import ForecastTargets

# The fits that are made at once, for each worker. A stop loses at most those.
CPU_FITS, GPU_FITS = 32, 2048
# The fits' observations are padded to a multiple of this.
PADDING_STEP = 32
UNFINISHED = "it had not converged"


class BatchForecast(NamedTuple):
    """By origin first."""

    # Then by model, target, period and location, and last as `summarised` gives them.
    values: np.ndarray
    # Then by fit: what went wrong, if anything.
    failures: np.ndarray


class _Member(NamedTuple):
    """One fit."""

    # The place of its origin among those that are being made.
    row: int
    origin: np.datetime64
    # None if it has them all.
    zone: int | None
    search: Search


@dataclass(frozen=True, eq=False)
class Batch:
    """The data as they stood at each of the `origins`, and a model that suits them all."""

    problem: FitProblem
    targets: ForecastTargets
    origins: np.ndarray
    # By origin: its data, or why there are none.
    data: list[CaseData | InputError]
    # By origin and zone, where that zone's rows alone could not be read: why not.
    spoilt: dict[tuple[int, int | None], InputError]
    baselines: list[str]
    # Each kind of observation that any fit has, and the most that any has.
    kinds: Observations
    padded_size: int

    @property
    def spec(self) -> Forecast:
        return self.problem.declared.spec.forecast or Forecast()

    @property
    def locations(self) -> list[str]:
        return self.problem.posterior.data.locations

    @property
    def zones(self) -> list[int | None]:
        """Of the fits at each origin."""
        return list(range(len(self.locations))) if self.problem.zone_numbers else [None]

    @property
    def models(self) -> list[str]:
        blend = [BLEND] if self.spec.blend else []
        return [self.problem.declared.model.name, *blend, *self.baselines]

    @property
    def warnings(self) -> list[str]:
        usable = [data for data in self.data if isinstance(data, CaseData)]
        corrections = [correction for data in usable for correction in data.corrections]
        return correction_warnings(corrections)

    def forecast(self, stage: Stage) -> BatchForecast:
        """From all the origins. None depends on which others are made with it."""
        workers = len(hardware.workers())
        fits = workers
        if isinstance(METHODS[method_name(self.problem.declared.spec)], AroundAnOptimum):
            fits *= CPU_FITS if hardware.on_cpu() else GPU_FITS
        origins_at_once = max(1, fits // len(self.zones))
        arrays = stage.map(len(self.origins), origins_at_once, self._make, has_own_threads=True)
        return BatchForecast(**arrays)

    def failure_warnings(self, failures: np.ndarray) -> list[str]:
        """One for each kind. If nothing was forecast at all, an error."""
        warnings = []
        for failure in filter(None, dict.fromkeys(failures.ravel().tolist())):
            places = []
            for row, zone in np.argwhere(failures == failure):
                where = f" in {self.locations[zone]}" if self.problem.zone_numbers else ""
                places.append(f"{self.origins[row]}{where}")
            what = "Doubtful fit" if failure == UNFINISHED else "No forecast"
            warnings.append(f"{what} from {listed(places)}: {failure.rstrip('.')}.")
        if not np.isin(failures, ["", UNFINISHED]).any():
            raise InputError(warnings[0])
        return warnings

    def _make(self, numbers: np.ndarray) -> Arrays:
        """The forecasts from the origins with these `numbers`."""
        shape = len(numbers), len(self.models), len(self.targets.targets), self.targets.periods
        locations = len(self.locations) or 1
        values = np.full((*shape, locations, len(self.targets.levels) + self.spec.samples), np.nan)
        failures = np.full((len(numbers), len(self.zones)), "", object)
        method = METHODS[method_name(self.problem.declared.spec)]

        def members_at(row: int) -> list[_Member]:
            members = []
            data = self.data[numbers[row]]
            for zone in self.zones:
                try:
                    if error := self.spoilt.get((int(numbers[row]), zone)):
                        raise error
                    if isinstance(data, InputError):
                        raise data
                    search = build_member(self.problem, data, zone, self.kinds, self.padded_size)
                    members.append(_Member(row, self.origins[int(numbers[row])], zone, search))
                except InputError as error:
                    failures[row, zone or 0] = str(error)
            return members

        def finish(fit: tuple[_Member, Optimum | None]) -> None:
            member, optimum = fit
            rng = self._generator(member)
            try:
                if optimum and isinstance(method, AroundAnOptimum):
                    require_success(optimum.optima)
                    inference = method.intervals(optimum, rng, Runner())
                else:
                    inference = method.infer(member.search, rng, Runner())
                by_model = self._quantiles(member.origin, inference, rng)
            except (ArithmeticError, np.linalg.LinAlgError) as error:
                failures[member.row, member.zone or 0] = str(error)
                return
            places = slice(None) if member.zone is None else slice(member.zone, member.zone + 1)
            for into, quantiles in zip(values[member.row], by_model, strict=True):
                into[:, :, places, : quantiles.shape[-1]] = quantiles
            if not inference.optima.converged[0]:
                failures[member.row, member.zone or 0] = UNFINISHED

        groups = hardware.in_threads(members_at, range(len(numbers)))
        members = [member for group in groups for member in group]
        optima: list[Optimum] | list[None] = [None] * len(members)
        if members and isinstance(method, AroundAnOptimum):
            screened = iter(hardware.in_threads(lambda x: screen(x.search, Runner()), members))
            optima = find_optima([[next(screened) for _ in group] for group in groups])
        hardware.in_threads(finish, list(zip(members, optima, strict=True)))
        return {"values": values, "failures": failures.astype(str)}

    def _generator(self, member: _Member) -> np.random.Generator:
        location = "" if member.zone is None else self.locations[member.zone]
        seed = self.problem.declared.spec.seed
        ordinal = member.origin.item().toordinal()  # pyright: ignore[reportAttributeAccessIssue, reportOptionalMemberAccess]
        return np.random.default_rng([seed, ordinal, zlib.crc32(location.encode())])

    def _quantiles(
        self, origin: np.datetime64, inference: Inference, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """For each model: by target, period and zone, and then as `summarised` gives them."""
        model = inference.posterior.model
        data = inference.posterior.data
        day = data.day_of(origin)
        levels = self.targets.levels
        by_model = []
        for by_target in sample_forecasts(
            model, start_of(inference, day), self.targets, origin, rng
        ):
            by_model.append(np.array([summarised(x, levels, self.spec.samples) for x in by_target]))
        for baseline in self.baselines:
            by_target = []
            for name, form in self.targets.targets:
                series = model.observation.names.index(name)
                samples = baselines.continued(baseline, data, series, form, self.targets, day, rng)
                by_target.append(summarised(samples, levels, 0))
            by_model.append(np.array(by_target))
        return by_model


def require_forecastable(scenario: Scenario) -> None:
    """Refuse, before any data are read, a scenario whose fits cannot be made or forecast."""
    require_method(scenario.spec)
    if reason := why_no_forecast(scenario.spec):
        raise InputError(reason)


def _read_what_can_be(
    table: CaseTable, known_on: np.datetime64 | None
) -> tuple[CaseData | InputError, dict[int, InputError]]:
    """The data; and of zones that are fitted separately, those whose errors were left out."""

    def read(dropped: Iterable[int]) -> CaseData | InputError:
        try:
            return replace(table, dropped=tuple(dropped)).read(known_on)
        except InputError as error:
            return error

    data = read(())
    if isinstance(data, CaseData) or not table.fit.separately:
        return data, {}
    zones = range(len(table.sources[0].resolution.locations))
    alone = {zone: read(other for other in zones if other != zone) for zone in zones}
    errors = {zone: own for zone, own in alone.items() if isinstance(own, InputError)}
    return (read(errors), errors) if 0 < len(errors) < len(zones) else (data, {})


def build_batch(
    scenario: Scenario,
    table: CaseTable,
    targets: ForecastTargets,
    origins: np.ndarray,
    is_past: bool,
) -> Batch:
    """A batch that `is_past` has baselines. Otherwise its one origin sees the newest version."""
    with located(scenario.origin):
        by_origin: list[CaseData | InputError] = []
        spoilt = {}
        for number, origin in enumerate(origins):
            data, errors = _read_what_can_be(table, origin if is_past else None)
            by_origin.append(data)
            spoilt |= {(number, zone): error for zone, error in errors.items()}
        usable = [data for data in by_origin if isinstance(data, CaseData)]
        if not usable:
            raise InputError(f"at the first origin, {origins[0]}: {by_origin[0]}")
        try:
            latest = table.read()
        except InputError:
            # The table as it stands today is no origin's.
            latest = usable[-1]
        # An origin may lie after the last row of its version.
        lag = max(0, max(data.span for data in usable) - latest.span)
        problem = build_problem(scenario, table, days_ahead=lag + targets.days, data=latest)

    every = Observations.joined([data.observations for data in usable])
    _, first_of_each_kind = np.unique([every.series, every.interval], True, axis=1)
    if table.fit.separately:
        most = max(np.bincount(data.observations.cell, minlength=1).max() for data in usable)
    else:
        most = max(data.observations.size for data in usable)
    batch = Batch(
        problem=problem,
        targets=targets,
        origins=origins,
        data=by_origin,
        spoilt=spoilt,
        baselines=list(baselines.BASELINES) if is_past else [],
        kinds=every.take(first_of_each_kind),
        padded_size=PADDING_STEP * max(1, -(-int(most) // PADDING_STEP)),
    )
    if len(set(batch.models)) < len(batch.models):
        raise InputError(f"the model's name, {batch.models[0]}, is that of a baseline or the blend")
    return batch

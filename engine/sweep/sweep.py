"""A sweep made ready: its design, and a problem and an engine for each variant."""

import itertools
import math
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from ...kernels.compartmental.system import Status
from ..common import hardware
from ..common.errors import InputError, located
from ..io.inputs import Inputs
from ..problem.base import BaseProblem, is_batchable
from ..problem.compartmental import Problem
from ..problem.idle_keys import idle_keys, outside_the_run
from ..scenario.scenario import Scenario
from ..simulators.base import Engine, Results
from ..simulators.next_generation import BasicNumbers
from ..simulators.registry import engine_for, problem_of
from ..store.attributes import as_attributes
from ..store.provenance import provenance
from . import blocks
from .design import AcrossScenarios, design_of
from .from_fit import Edition, Fitted
from .last_states import PATH, FromLastStates
from .named_scenarios import DRAW, SCENARIO, Variant, variants_of

SHAPE_THE_STORE = (
    "sweep",
    "output",
    "fit",
    "replicates",
    "start",
    "slurm",
    "files",
    "common_random_numbers",
)
MAX_VARIANTS = 10_000
CHECKED_AT_ONCE = 1 << 16
# Warnings about the method rest on so many runs, from the first to the last.
RUNS_TRIED = 1009


class Sweep:
    """Keys that only change numbers are batched. Any other key makes a *variant* per value.

    An earlier `edition` plans it as an earlier release did, so that its store ends as it began.
    """

    def __init__(self, scenario: Scenario, edition: Edition = Edition.CURRENT) -> None:
        self.inputs = Inputs(scenario.find, scenario.spec.files)
        with located(scenario.origin):
            fitted = Fitted(scenario, self.inputs, edition) if scenario.spec.sweep.fit else None
        self.scenario = scenario = fitted.scenario if fitted else scenario
        with located(scenario.origin):
            self.design = design = design_of(scenario, self.inputs, fitted)
            named = [SCENARIO] if scenario.spec.scenarios else []
            keys = design.keys[: len(design.keys) - len(named)]
            numeric = [x for x in keys if x not in design.axes or design.axes[x].dtype != object]
            self._batched = [key for key in numeric if is_batchable(scenario.full_key(key))]
            self._shaping = [key for key in keys if key not in self._batched]
            for key in self._shaping:
                if key.partition(".")[0] in SHAPE_THE_STORE:
                    raise InputError(f"sweep.values: {key} shapes the store, so it cannot be swept")
                if key not in design.axes:
                    raise InputError(
                        f"sweep.values: {key} needs a set-up for each value, so list them"
                    )
        set_ups = self._set_ups()
        if edition == Edition.FORMAT_1:
            set_ups = list(map(_in_equal_steps, set_ups))
        self._fitted = fitted
        self._variants = [variant for one in set_ups for variant in self._named_variants(one)]
        self._shaping += named
        variants = [variant.scenario for variant in self._variants]
        with located(scenario.origin):
            self.problems = list(map(self._problem_of, range(len(variants))))
            self.problem = self.problems[0]
            self._check_shapes()
            self._engines = list(map(self._engine_for, self.problems))
            wants_r0 = scenario.spec.output.r0
            self._numbers = [
                BasicNumbers(problem)
                for problem in self.problems
                if wants_r0 and isinstance(problem, Problem)
            ]
        varied_keys = {key for problem in self.problems for key in problem.varied.values()}
        self.inputs.scenario_warnings += idle_keys(variants, varied_keys)
        self.inputs.scenario_warnings += fitted.warnings(self.inputs) if fitted else []
        self._tried = np.linspace(0, design.size - 1, min(design.size, RUNS_TRIED), dtype=int)
        for variant, _, varied in self.by_variant(self._tried):
            self.inputs.scenario_warnings += self._engines[variant].warnings(varied)
        self.inputs.scenario_warnings += self._idle_schedules()

    def _named_variants(self, set_up: Scenario) -> list[Variant]:
        if not set_up.spec.scenarios:
            return [Variant(set_up)]
        knots = self._fitted.knots if self._fitted else ()
        variants = variants_of(set_up.replace({"sweep": {}}), knots, self.inputs)
        drawn = self._fitted.values if self._fitted else {}
        swept = [
            key for key in self.design.keys[:-1] if key in self.design.axes or key not in drawn
        ]
        for name, variant in zip(set_up.spec.scenarios, variants, strict=True):
            if key := next((x for x in swept if variant.replaces(set_up.full_key(x))), None):
                raise InputError(f"{set_up.origin}: scenarios.{name} sets {key}, which is swept")
        return variants

    def _keys_of(self, variant: int) -> list[str]:
        """Those of the design that vary within it."""
        own = self._variants[variant]
        return [key for key in self._batched if not own.replaces(self.scenario.full_key(key))]

    def _problem_of(self, variant: int) -> BaseProblem:
        scenario, _, numbers = self._variants[variant]
        names = list(scenario.spec.scenarios)
        with located(f"scenarios.{names[variant % len(names)]}") if names else nullcontext():
            return problem_of(scenario, [*self._keys_of(variant), *numbers], self.inputs)

    def _engine_for(self, problem: BaseProblem) -> Engine:
        states = self._fitted and self._fitted.last_states
        if states and isinstance(problem, Problem):
            return FromLastStates(problem, states)
        return engine_for(problem)

    def _idle_schedules(self) -> list[str]:
        """A warning for each schedule that lies outside every run that was tried."""
        found = []
        for variant, _, varied in self.by_variant(self._tried):
            problem = self.problems[variant]
            found.append(outside_the_run(problem, varied) if isinstance(problem, Problem) else {})
        return [text for key, text in found[0].items() if all(key in other for other in found)]

    @cached_property
    def methods(self) -> list[tuple[str, str]]:
        """For each engine of the sweep: its method, and the back end of its first variant."""
        found = {}
        with hardware.computing(self.problem.dtype.name), located(self.scenario.origin):
            for variant, _, varied in self.by_variant(self._tried):
                problem, engine = self.problems[variant], self._engines[variant]
                method = f"{problem.spec.engine}: {engine.method}"
                if isinstance(problem, Problem) and problem.keeps_shares:
                    method += ", places keep their shares"
                if method not in found:
                    found[method] = engine.backend(varied)
        return list(found.items())

    @property
    def attrs(self) -> dict[str, Any]:
        return self._provenance

    @cached_property
    def _provenance(self) -> dict[str, Any]:
        notes = dict.fromkeys(note for one in self.problems for note in one.strata.notes)
        past = self._fitted.past if self._fitted else {}
        if past:
            notes[f"Values are drawn from the fit “{past['title']}”."] = None
        attributes = provenance("sweep", self.scenario, self.inputs, notes)
        if past:
            attributes |= as_attributes(past=past)
        if "model" in self._shaping:
            models = {one.spec.model: one.scenario.model.spec.document() for one in self.problems}
            attributes |= as_attributes(swept_models=models)
        return attributes

    @property
    def bytes(self) -> int:
        """The size of the results. Coordinates and statuses compress to little beside it."""
        sampled = len(self.design.keys) - len(self.design.axes)
        return self.design.size * (self.problem.bytes_per_run + 8 * sampled)

    def block_size(self, shards: int = 1, memory: int | None = None) -> int:
        """`memory` is that of one worker; by default, a share of what is free here."""
        layouts, problem = [engine.layout for engine in self._engines], self.problem
        workers = len(hardware.workers())
        memory = memory or hardware.free_memory() // workers
        sizes = problem.bytes_per_run, len(problem.variables)
        return blocks.block_size(self.design.size, layouts, *sizes, shards, workers, memory)

    def check_runs(self) -> None:
        """Raise an InputError if any run has impossible numbers."""
        with located(self.scenario.origin):
            for first in range(0, self.design.size, CHECKED_AT_ONCE):
                runs = np.arange(first, min(first + CHECKED_AT_ONCE, self.design.size))
                for variant, _, varied in self.by_variant(runs):
                    self.problems[variant].check(varied)

    def compute(self, runs: np.ndarray) -> Results:
        streams = self.streams(runs)
        parts = [
            (which, self._compute(variant, varied, streams[which] if self._shaping else streams))
            for variant, which, varied in self.by_variant(runs)
        ]
        results = parts[0][1]
        if len(parts) > 1:
            order = np.argsort(np.concatenate([which for which, _ in parts]))
            results = Results(
                {n: np.concatenate([p.values[n] for _, p in parts])[order] for n in results.values},
                np.concatenate([part.status for _, part in parts])[order],
            )
        failed = np.flatnonzero(results.status != Status.GOOD)
        for value in results.values.values():
            value[failed] = np.nan if value.dtype.kind == "f" else -1
        return results

    def streams(self, runs: np.ndarray) -> np.ndarray:
        """Which random numbers each run draws. All named scenarios draw the same."""
        if isinstance(self.design, AcrossScenarios):
            runs = runs % self.design.inner.size
        return self.problem.streams(runs)

    def _compute(self, variant: int, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        if not self._numbers:
            return self._engines[variant].compute(varied, runs)
        numbers = self._numbers[variant].compute(varied, runs)
        if list(self.problem.variables) == ["R0"]:
            return numbers
        values, status = self._engines[variant].compute(varied, runs)
        return Results(
            values | numbers.values, np.where(status == Status.GOOD, numbers.status, status)
        )

    def _set_ups(self) -> list[Scenario]:
        if not self._shaping:
            return [self.scenario]
        axes = [[_whole(x) for x in self.design.axes[key].tolist()] for key in self._shaping]
        if (count := math.prod(map(len, axes))) > MAX_VARIANTS:
            raise InputError(
                f"{self.scenario.origin}: sweeping {', '.join(self._shaping)} needs {count:,} "
                f"separate set-ups; the limit is {MAX_VARIANTS:,}"
            )
        return [
            self.scenario.replace({"sweep": {}} | dict(zip(self._shaping, values, strict=True)))
            for values in itertools.product(*axes)
        ]

    def by_variant(self, runs: np.ndarray) -> list[tuple[int, np.ndarray, dict[str, np.ndarray]]]:
        """For each variant among `runs`: its number, its places in `runs`, and their values."""
        if not self._shaping:
            return [(0, np.arange(len(runs)), self.design.swept(runs))]
        axes, positions = self.design.axes, self.design.columns(runs)
        variants = np.zeros(len(runs), int)
        for key in self._shaping:
            variants = variants * len(axes[key]) + positions[key]
        groups = []
        for variant in np.flatnonzero(np.bincount(variants)).tolist():
            which = np.flatnonzero(variants == variant)
            varied = {
                key: self.design.resolved(key, positions[key][which])
                for key in self._keys_of(variant)
            }
            for key, number in self._variants[variant].numbers.items():
                varied[key] = np.full(len(which), number)
            if self._fitted and self._fitted.last_states:
                varied[PATH] = self.design.values(runs[which])[DRAW]
            groups.append((variant, which, varied))
        return groups

    def _check_shapes(self) -> None:
        shapes = _result_shapes(self.problem)
        for problem in self.problems[1:]:
            if _result_shapes(problem) != shapes:
                raise InputError(
                    f"sweeping {', '.join(self._shaping)} gives results of different shapes. "
                    "Ask in [output] only for results that all the runs share."
                )


def _in_equal_steps(scenario: Scenario) -> Scenario:
    """Format 1 knew no other stochastic method."""
    is_open = scenario.spec.stochastic.method == "auto" and scenario.spec.traits.is_counted
    return scenario.replace({"stochastic.method": "steps"}) if is_open else scenario


def _whole(value: Any) -> Any:
    """A range yields floats, but keys such as `days` want integers."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _result_shapes(problem: BaseProblem) -> tuple[Any, ...]:
    labels = {
        name: [problem.coordinates[dim].tolist() for dim in dims]
        for name, dims in sorted(problem.variables.items())
    }
    return labels, problem.dtype

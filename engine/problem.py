"""A scenario made ready to compute: fixed numbers, varied keys, and the outputs asked for."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..kernels.system import Request
from .dynamics import Dynamics
from .errors import InputError, unknown
from .scenario import Scenario


class Problem:
    """`varied` are the keys whose values will come with each run, from a sweep or a fit."""

    def __init__(
        self, scenario: Scenario, varied: Iterable[str] = (), request: Request | None = None
    ) -> None:
        self.scenario, self.spec = scenario, scenario.spec
        self.dtype = np.dtype(self.spec.precision)
        self.varied = {key: scenario.full_key(key) for key in varied}
        for key, full_key in self.varied.items():
            if list(self.varied.values()).count(full_key) > 1:
                raise InputError(f"{full_key} is given twice")
            if not is_batchable(full_key):
                raise InputError(f"{key} sets the shape of a run, so it cannot vary smoothly")
        self.request = request or _request(scenario)
        self.dynamics = Dynamics(scenario.model, self.request.names)
        self.fixed = {key: np.asarray(x, self.dtype) for key, x in self._fixed_values().items()}
        self.coordinates: dict[str, np.ndarray] = {"time": np.arange(self.request.days + 1)}

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each result of one run."""
        request = self.request
        summaries = [f"{form}_{name}" for name in request.peak for form in ("peak", "peak_day")]
        summaries += [f"final_{name}" for name in request.final]
        for name in set(summaries) & {*request.series, *self.varied}:
            raise InputError(f"two results would both be named {name!r}; rename the model's own")
        return dict.fromkeys(request.series, ("time",)) | dict.fromkeys(summaries, ())

    @property
    def bytes_per_run(self) -> int:
        shapes = [[len(self.coordinates[dim]) for dim in dims] for dims in self.variables.values()]
        return self.dtype.itemsize * sum(int(np.prod(shape)) for shape in shapes)

    def by_full_key(self, values: dict[str, Any]) -> dict[str, Any]:
        return {full_key: values[key] for key, full_key in self.varied.items()}

    def _fixed_values(self) -> dict[str, Any]:
        spec, model = self.spec, self.scenario.model
        values = {f"parameters.{k}": x for k, x in (model.parameters | spec.parameters).items()}
        values |= {f"initial.{name}": amount for name, amount in spec.initial.items()}
        for full_key in self.varied.values():
            table, _, name = full_key.partition(".")
            known = model.compartments if table == "initial" else model.parameters
            if name and name not in known:
                raise unknown("compartment" if table == "initial" else "parameter", name, known)
        given = {*values, *self.varied.values()}
        if not any(key.startswith("initial.") for key in given):
            values |= {f"share.{name}": share for name, share in model.spec.initial.items()}
        # With every compartment given, the population is their sum unless it is stated too.
        if spec.population is not None or f"initial.{model.compartments[0]}" not in given:
            values["population"] = spec.population or 1.0
        return values


def is_batchable(full_key: str) -> bool:
    """Whether runs that differ in this key can share compiled code."""
    return full_key == "population" or full_key.startswith(("parameters.", "initial."))


def _request(scenario: Scenario) -> Request:
    spec, model = scenario.spec, scenario.model
    days = spec.days
    if days is None and spec.fit and spec.fit.first and spec.fit.last:
        days = (spec.fit.last - spec.fit.first).days
    if days is None or days < 1:
        raise InputError("days: this key is required, as in `days = 365`")
    series, peak, final = (tuple(dict.fromkeys(names)) for _, names in spec.output)
    if not (series or peak or final):
        series = (*model.compartments, *model.spec.observables)
    return Request(days, series, peak, final)

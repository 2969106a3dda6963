"""A scenario of spins, made ready to compute."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ...kernels.individual.spin_mean_field import Classes
from ..common.errors import InputError, require_known
from ..common.seeds import SHARED, Use
from ..io.inputs import Inputs
from ..scenario.model import SPIN_OUTPUTS
from ..scenario.scenario import Scenario
from .base import BaseProblem

WEAKEST = 2.0
PANELS = np.array([0, 0.4, 1, 2, *range(4, 68, 3)])
STRENGTH_CLASSES = 200


class SpinProblem(BaseProblem):
    def __init__(
        self, scenario: Scenario, varied: Iterable[str] = (), inputs: Inputs | None = None
    ) -> None:
        super().__init__(scenario, varied, inputs)
        self.is_ising, self.spin = scenario.model.name == "ising", self.spec.spin
        self.states = 2 if self.is_ising else self.spin.states or 3
        if self.is_ising and self.spin.states:
            raise InputError('spin.states: an Ising spin has two; for more, use model = "potts"')
        known = [f"parameters.{name}" for name in scenario.parameters]
        require_known("key", self.varied.values(), known)
        for name, value in scenario.parameters.items():
            if not isinstance(value, int | float):
                raise InputError(f"parameters.{name}: should be a number, not {value!r:.60}")
        if self.sites.expected_degrees is None and self.sites.shared_graph.directed:
            raise InputError("network: spins interact both ways, so the graph cannot be directed")
        if self.spin.method == "mean_field" and self.sites.expected_degrees is None:
            self.strata.notes.append("The mean field uses only the degrees of this graph.")

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(SPIN_OUTPUTS[: -1 if self.spin.method == "mean_field" else None], ())

    @property
    def people(self) -> float:
        return self.sites.size

    def heat(self, varied: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
        """T, J and H for each run."""
        given = self.by_full_key(varied)
        return {
            name: np.broadcast_to(np.asarray(given.get(f"parameters.{name}", value), float), count)
            for name, value in self.scenario.parameters.items()
        }

    def check(self, varied: dict[str, np.ndarray]) -> None:
        heat = self.heat(varied, max(map(len, varied.values()), default=1))
        rules = [("T", heat["T"] > 0, "must be above 0")]
        if self.spin.method == "mean_field":
            rules.append(("J", heat["J"] > 0, "the mean field needs it above 0"))
            rules.append(
                ("H", (heat["H"] >= 0) | self.is_ising, "the Potts mean field needs 0 or more")
            )
        for name, holds, complaint in rules:
            if not holds.all():
                raise InputError(f"{name} is {heat[name][holds.argmin()]:g}, but {complaint}")

    @cached_property
    def strengths(self) -> np.ndarray:
        """The quantiles of their law, dealt to the sites at random."""
        size, exponent = self.sites.size, self.spin.strength_exponent
        if exponent is None:
            return np.ones(size)
        shares = np.random.default_rng([self.spec.seed, SHARED, Use.KINDS]).permutation(size) + 0.5
        return WEAKEST * (shares / size) ** (-1 / (exponent - 1))

    def classes(self, infinite: bool = False) -> Classes:
        """The sites by degree and strength. If `infinite`, power laws have no end."""
        sites, network, exponent = self.sites, self.spec.network, self.spin.strength_exponent
        degrees = sites.expected_degrees
        if degrees is None:
            graph = sites.shared_graph
            real = (graph.ends[:, 0] != graph.ends[:, 1]) * (
                1 if graph.weights is None else graph.weights
            )
            degrees = np.bincount(graph.ends.ravel(), np.repeat(real, 2), sites.size)
        endless = (
            infinite and network.graph in ("annealed", "configuration") and not network.max_degree
        )
        return crossed(
            power_law(network.exponent or 2.5, network.min_degree or 2)
            if endless
            else _tallied(degrees),
            power_law(exponent, WEAKEST) if infinite and exponent else _tallied(self.strengths),
        )


Law = tuple[np.ndarray, np.ndarray]


def power_law(exponent: float, lowest: float) -> Law:
    """Values from `lowest` up, and their shares, by Gauss–Legendre in the logarithm.

    The panels are narrow where most sites are, and reach far enough to stand for infinity.
    """
    points, weights = np.polynomial.legendre.leggauss(3)
    halves = np.diff(PANELS)[:, None] / 2
    logs = (PANELS[:-1, None] + halves * (1 + points)).ravel()
    shares = (halves * weights).ravel() * np.exp((1 - exponent) * logs)
    return lowest * np.exp(logs), shares / shares.sum()


def crossed(degrees: Law, strengths: Law) -> Classes:
    degree, strength = np.meshgrid(degrees[0], strengths[0], indexing="ij")
    parts = np.outer(degrees[1], strengths[1]), degree, strength
    return Classes._make(part.ravel() for part in parts)


def _tallied(values: np.ndarray) -> Law:
    """Many distinct values are merged into narrow bins, each at its mean."""
    distinct, bins = np.unique(values, return_inverse=True)
    if len(distinct) > STRENGTH_CLASSES:
        logs = np.log(np.maximum(values, distinct[1] / 2))
        bins = np.unique(np.floor(STRENGTH_CLASSES * logs / np.ptp(logs)), return_inverse=True)[1]
    counts = np.bincount(bins)
    return np.bincount(bins, values) / counts, counts / len(values)

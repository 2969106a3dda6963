"""The engines by name. `schema.engines.TRAITS` holds what lower layers need to know of them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ..io.inputs import Inputs
from ..problem.base import BaseProblem
from ..problem.compartmental import Problem
from ..problem.spin import SpinProblem
from ..scenario.scenario import Scenario
from .base import Engine
from .discrete import DiscreteEngine
from .lattice import LatticeEngine
from .network import NetworkEngine
from .ode import OdeEngine
from .spin import SpinEngine
from .stochastic import StochasticEngine


class Entry(NamedTuple):
    """An engine's adapter, and the kind of problem that it is built from."""

    adapter: Callable[[Any], Engine]
    problem: Callable[..., BaseProblem] = Problem


ENGINES = {
    "ode": Entry(OdeEngine),
    "discrete": Entry(DiscreteEngine),
    "stochastic": Entry(StochasticEngine),
    "lattice": Entry(LatticeEngine),
    "network": Entry(NetworkEngine),
    "spin": Entry(SpinEngine, SpinProblem),
}


def problem_of(scenario: Scenario, varied: Iterable[str], inputs: Inputs) -> BaseProblem:
    return ENGINES[scenario.spec.engine].problem(scenario, varied, inputs=inputs)


def engine_for(problem: BaseProblem) -> Engine:
    return ENGINES[problem.spec.engine].adapter(problem)

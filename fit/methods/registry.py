"""The methods by their name in `intervals`, and the one check of what each needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.common.errors import InputError
from ...engine.jobs.runner import Runner
from ...engine.schema.scenario import ScenarioSpec
from ..model.build import Search
from ..model.simulator import Ability, why_it_lacks
from . import abc, intervals
from .inference import Inference
from .particles.inference import by_particles
from .sampling import nuts
from .search import Optimum, find_optimum, require_success, screen

Rng = np.random.Generator


class AroundAnOptimum(NamedTuple):
    """A method whose estimate the optimiser finds."""

    intervals: Callable[[Optimum, Rng, Runner], Inference]
    needs: Ability = Ability.DERIVATIVES

    def infer(self, search: Search, rng: Rng, runner: Runner) -> Inference:
        optimum = find_optimum(screen(search, runner), runner)
        require_success(optimum.optima)
        runner.announce(f"estimating intervals ({search.posterior.fit.intervals})")
        try:
            return self.intervals(optimum, rng, runner)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            alone = intervals.estimate_alone(optimum)
            failure = (
                f"The intervals could not be computed ({error}), so this is the estimate alone."
            )
            return alone._replace(warnings=[failure, *alone.warnings])


class WithOwnSearch(NamedTuple):
    """A method that finds its estimate by itself."""

    infer: Callable[[Search, Rng, Runner], Inference]
    needs: Ability
    # What a store notes in place of an optimiser.
    search_name: str


METHODS: dict[str, AroundAnOptimum | WithOwnSearch] = {
    "laplace": AroundAnOptimum(intervals.by_laplace),
    "profile": AroundAnOptimum(intervals.by_profile),
    "bootstrap": AroundAnOptimum(intervals.by_bootstrap),
    "evidence": AroundAnOptimum(intervals.by_evidence),
    "nuts": AroundAnOptimum(intervals.by_nuts),
    "pmcmc": WithOwnSearch(by_particles, Ability.RESUMING, "iterated filtering"),
    "abc": WithOwnSearch(abc.by_abc, Ability.RUNS, "ABC-SMC"),
}
NEEDS = {
    Ability.RUNS: "runs over time",
    Ability.DERIVATIVES: "gradients",
    Ability.RESUMING: "a particle filter",
}


def method_name(spec: ScenarioSpec) -> str:
    """On the stochastic engine, particle MCMC takes the place of the default."""
    assert spec.fit
    if spec.fit.intervals == "laplace" and spec.traits.is_counted:
        return "pmcmc"
    return spec.fit.intervals


def search_name(search: Search) -> str:
    method = METHODS[method_name(search.posterior.model.scenario.spec)]
    return method.search_name if isinstance(method, WithOwnSearch) else search.optimiser.name


def backend_of(search: Search) -> str:
    """The compiler of the kernels that a fit spends its time in: "fused", or "xla" and why."""
    posterior = search.posterior
    method = method_name(posterior.model.scenario.spec)
    simulator = posterior.simulator
    values = search.candidates[:1]
    if METHODS[method].needs is not Ability.DERIVATIVES:
        return simulator.engine.backend(simulator.columns(values))
    backends = [simulator.backend_of_forward_mode(values)]
    if not search.optimiser.takes_curvature:
        backends.append(simulator.reverse_mode.backend)
    if method == "nuts":
        backends.append(nuts.backend(posterior))
    return next((backend for backend in backends if backend != "fused"), "fused")


def require_method(spec: ScenarioSpec, has_own_optimiser: bool = False) -> None:
    """Refuse a method that the scenario's engine cannot serve, and keys that it would ignore."""
    fit = spec.fit
    if fit is None:
        return
    name = method_name(spec)
    needs = METHODS[name].needs
    if reason := why_it_lacks(needs, spec):
        able = [f'"{x}"' for x, method in METHODS.items() if not why_it_lacks(method.needs, spec)]
        advice = f" Set intervals = {' or '.join(able)}." if able else ""
        raise InputError(f"fit.intervals = {name!r} needs {NEEDS[needs]}, but {reason}.{advice}")
    if has_own_optimiser and needs is not Ability.DERIVATIVES:
        raise InputError(f'an optimiser needs gradients, which intervals = "{name}" does not take')
    unused = {"pmcmc": ["restarts"], "abc": ["restarts", "max_steps", "start_from"]}
    for key in unused.get(name, []):
        if getattr(fit, key) is not None:
            raise InputError(
                f'fit.{key} belongs to a search that intervals = "{name}" does not make'
            )
    if name in ("nuts", "pmcmc"):
        chains = fit.chain_count(of_particles=name == "pmcmc")
        if fit.draws % chains or fit.draws < 4 * chains:
            raise InputError(
                f"fit.draws counts all {chains} chains together, so it must be a multiple of that, "
                f"from {4 * chains} up"
            )


def shared_units(search: Search) -> tuple[int, str]:
    """What the shards of a fit divide: how many, and their name."""
    if search.posterior.fit.intervals == "abc":
        return abc.runs_per_generation(search.posterior), "runs of a generation"
    return min(search.posterior.fit.starts, len(search.candidates)), "starts of the fit"

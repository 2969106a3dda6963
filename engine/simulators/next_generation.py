"""Reproduction numbers by the next-generation matrix (van den Driessche and Watmough 2002)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels.compartmental.mixing import inverse
from ...kernels.compartmental.system import State, Status, cast
from ...kernels.primitives.linalg import perron_root, settle, solve
from ..common import hardware
from ..common.errors import InputError
from ..compiling.batching import as_floats, tiled
from ..compiling.layout import BatchShape, gpu_layout
from ..expressions.expression import evaluate
from ..problem.compartmental import Problem
from ..problem.dynamics import Dynamics
from ..problem.equations import Equations
from ..problem.flows import AGEING
from ..problem.force_of_infection import Scope
from ..problem.values.numbers import Numbers
from ..scenario.flow import FLUX
from ..scenario.infected import InfectedStates, infected_states
from .base import Results

# The matrices are dense, and as wide as this many compartments times cells.
MAX_STATE = 4000


def checked_infected_states(problem: Problem) -> InfectedStates:
    scheme = problem.dynamics.scheme
    if (size := problem.strata.residents.size * len(scheme.compartments)) > MAX_STATE:
        raise InputError(
            f"R0 takes at most {MAX_STATE:,} compartments × cells, and this has {size:,}"
        )
    if problem.spec.traits.sites:
        raise InputError(f"R0 assumes mixing, which the {problem.spec.engine} engine does not have")
    if problem.dynamics.migration:
        raise InputError(
            "R0 is not defined here with [migration], which is not a flow of the model"
        )
    roles = infected_states(scheme, problem.scenario.model.spec.infected)
    for flow in problem.dynamics.counted:
        if {end for leg in flow.legs for end in (leg.source, leg.target)} & {*roles.infected}:
            raise InputError(
                f"R0 is not defined with {flow.label}: its `count` moves the infected, and does "
                "not fall with their number"
            )
    return roles


class NextGeneration:
    """One run's linearised epidemic. States hold every compartment."""

    def __init__(self, dynamics: Dynamics, roles: InfectedStates, values: Numbers) -> None:
        self.equations = Equations(dynamics, values, for_linearising=True)
        self._settling = self.equations
        if dynamics.ageing and all(flow.source for flow in dynamics.scheme.flows):
            # Without births everybody would end in the last group, so ages stay as on day 0.
            still = replace(values, named=values.named | {AGEING: 0 * values.named[AGEING]})
            self._settling = Equations(dynamics, still, for_linearising=True)
        self._named = values.named
        self.roles, self.flows = roles, dynamics.scheme.flows
        self.names = self.equations.compartments
        self.zero = jnp.zeros((), self.equations.start[0].dtype)
        # The parameters of day 0, with no measure in force.
        idle = [False] * len(dynamics.timeline.measures)
        self.args = self.equations.settings_on(self.zero, idle)
        self._settling_args = self._settling.settings_on(self.zero, idle)

    def slopes(self, state: Array) -> Array:
        counters = self.equations.start[len(self.names) :]
        return jnp.stack(
            self._settling.steady_field(self.zero, (*state, *counters), self._settling_args)[
                : len(state)
            ]
        )

    def disease_free(self) -> tuple[Array, Array]:
        """The state that the population settles in without infection, and whether it does.

        It starts as on day 0, with all whom an infection has reached made susceptible again,
        each in their own species.
        """
        start = dict(zip(self.names, self.equations.start, strict=False))
        for species in self.roles.species:
            returned = sum(start[name] for name in species if name in self.roles.affected)
            own = [name for name in species if name in self.roles.susceptible]
            susceptible = jnp.stack([start[name] for name in own]).sum(0)
            for number, name in enumerate(own):
                share = jnp.where(susceptible > 0, start[name] * inverse(susceptible), number == 0)
                start[name] = start[name] + share * returned
        state = jnp.stack([x * (name not in self.roles.affected) for name, x in start.items()])
        people = state.sum()

        free = np.array([i for i, name in enumerate(self.names) if name not in self.roles.affected])
        passive = (*self.roles.affected, *self.roles.infected)
        if any(f.source not in passive and f.target not in self.roles.infected for f in self.flows):
            settled = settle(lambda part: self.slopes(state.at[free].set(part))[free], state[free])
            state = state.at[free].set(settled)
        steady = jnp.abs(self.slopes(state)).sum() <= 1e-10 * state.sum()
        # Where births and deaths do not balance, the only steady state is that of nobody.
        return state, steady & (state.sum() > 1e-9 * people) & jnp.all(state >= -1e-9 * people)

    def basic_number(self) -> Array:
        """R0, or NaN if there is no disease-free state."""
        return self.basic_numbers().max()

    def basic_numbers(self) -> Array:
        """The same by strain."""
        state, steady = self.disease_free()
        numbers = self.numbers(self.zero, tuple(state), self.args, anywhere=True)
        return numbers * jnp.where(steady, 1, jnp.nan)

    def current_numbers(self, t: Array, state: State, args: Scope) -> Array:
        """R_t, and then that of each strain. Each strain counts by the people who have it."""
        numbers = self.numbers(t, state, args, anywhere=False)
        if len(numbers) == 1:
            return jnp.tile(numbers, 2)
        people = dict(zip(self.names, state, strict=True))
        ill = jnp.stack([sum(people[x].sum() for x in strain) for strain in self.roles.strains])
        mean = jnp.where(ill > 0, numbers * ill, 0).sum() * inverse(ill.sum())
        return jnp.append(jnp.where(ill.sum() > 0, mean, numbers.max()), numbers)

    def numbers(self, t: Array, state: State, args: Scope, anywhere: bool) -> Array:
        """By strain: the cases that one would cause if the uninfected and the rates stayed.

        Unless `anywhere`, cells that the strain's present cases cannot reach do not count.
        """
        infected, people = self.roles.infected, dict(zip(self.names, state, strict=True))
        counters = self.equations.start[len(self.names) :]
        entries = [
            n
            for n in infected
            if any(f.target == n and f.source not in infected for f in self.flows)
        ]

        def new_and_lost(ill: Array) -> tuple[Array, Array]:
            now = people | dict(zip(infected, ill, strict=True))
            rates = self.equations.rates_around(t, (*now.values(), *counters), args, state)
            new, lost = (dict.fromkeys(group, 0 * ill[0]) for group in (entries, infected))
            for flow, rate in zip(self.flows, rates, strict=True):
                flux = rate * now[flow.source] if flow.source else rate
                arrivals = evaluate(flow.arriving(FLUX), self._named | {FLUX: flux}, jnp)
                if flow.source in lost:
                    lost[flow.source] += flux
                    if flow.target in lost:
                        lost[flow.target] -= arrivals
                elif flow.target in new:
                    new[flow.target] += arrivals
            return jnp.stack([*new.values()]), jnp.stack([*lost.values()])

        ill = jnp.stack([people[name] for name in infected])
        new, lost = (matrix.reshape(-1, ill.size) for matrix in jax.jacfwd(new_and_lost)(ill))
        entering = np.eye(ill.size)[
            :, np.repeat([name in entries for name in infected], ill[0].size)
        ]
        matrix = new @ solve(lost, jnp.asarray(entering))
        # If some of the infected never leave, one case goes on infecting for ever.
        endless = jnp.all(jnp.isfinite(lost)) & ~jnp.all(jnp.isfinite(matrix))
        unbounded = jnp.where(jnp.any(new > 0), jnp.inf, 0).astype(matrix.dtype)
        found = []
        for strain in self.roles.strains:
            own = np.flatnonzero(np.repeat([name in strain for name in entries], ill[0].size))
            block = matrix[np.ix_(own, own)]
            if ill[0].size > 1 and not anywhere:
                present = jnp.ravel(sum(people[name] for name in strain)) > 0
                reached = _reached(block > 0, jnp.resize(present | ~present.any(), own.shape))
                block = jnp.where(reached[:, None] & reached, block, 0)
            found.append(lax.select(endless, unbounded, perron_root(block) if len(own) else 0 * t))
        return jnp.stack(found)


def _reached(links: Array, start: Array) -> Array:
    """All that `links`, by target and source, lead to from `start`."""
    return lax.fori_loop(0, len(start), lambda _, now: now | (links & now).any(1), start)


class BasicNumbers:
    """R0 for each run of a sweep, in the form of an engine."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.roles = problem, checked_infected_states(problem)
        size = problem.strata.residents.size * len(problem.dynamics.scheme.compartments)
        width = max(1, min(256, (1 << 16) // size**2))
        self.layout = BatchShape(16, width) if hardware.on_cpu() else gpu_layout(64 * size**2, size)

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        problem = self.problem
        with hardware.computing("float64", jax.config.jax_default_device):  # pyright: ignore[reportAttributeAccessIssue]
            kernel = tiled(_kernel, self.layout, problem.dynamics, self.roles)
            numbers = kernel(problem.fixed, as_floats(problem.by_full_key(varied)), len(runs))
        status = np.where(np.isnan(numbers), Status.NO_DISEASE_FREE_STATE, Status.GOOD)
        return Results({"R0": numbers.astype(problem.dtype)}, status.astype(np.int8))


def _kernel(
    dynamics: Dynamics, roles: InfectedStates, fixed: Any, varied: dict[str, Array]
) -> Array:
    return NextGeneration(dynamics, roles, cast(fixed | varied, jnp.float64)).basic_number()


def days_in_force(problem: Problem, results: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """By trigger: whether its measure holds, by run and day."""
    days = np.arange(problem.request.days + 1.0)[:, None]
    in_force = {}
    for name in problem.spec.triggers:
        begun = (days >= results[f"on_day_{name}"][:, None]).sum(2)
        ended = (days >= results[f"off_day_{name}"][:, None]).sum(2)
        in_force[name] = begun > ended
    return in_force


def along_runs(
    problem: Problem,
    roles: InfectedStates,
    varied: dict[str, np.ndarray],
    states: Sequence[np.ndarray],
    in_force: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """R_t, from every compartment's series and the days under each measure.

    It is by run, day and strain, with that of the whole epidemic in front of the strains'.
    """
    days, size = problem.request.days + 1, states[0][0, 0].size * len(states)
    tiles = max(1, min(64, (1 << 16) // (days * size)))
    layout = (
        BatchShape(tiles, 1) if hardware.on_cpu() else gpu_layout(8 * size * (days + size), size)
    )
    kernel = tiled(_along_a_run, layout, problem.dynamics, roles, plain=True)
    columns = as_floats(problem.by_full_key(varied)), tuple(states), tuple(in_force)
    return kernel(problem.fixed, columns, len(states[0]))


def _along_a_run(dynamics: Dynamics, roles: InfectedStates, fixed: Any, own: Any) -> Array:
    varied, states, in_force = own
    generations = NextGeneration(dynamics, roles, cast(fixed | varied, jnp.float64))

    def on_day(day: tuple[Array, State, tuple[Array, ...]]) -> Array:
        t, state, measures = day
        return generations.current_numbers(t, state, generations.equations.settings_on(t, measures))

    return lax.map(on_day, (jnp.arange(float(len(states[0]))), states, in_force))

"""Where spins order, and how: in the mean field, and from Monte Carlo's Binder cumulants."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax

from ...engine.common import hardware
from ...engine.common.errors import InputError
from ...engine.problem.spin import WEAKEST, SpinProblem, crossed, power_law
from ...kernels.individual.spin_mean_field import Classes, instability, solve
from ..sweeps import selection
from ..sweeps.selection import View
from .selected_run import Choice

# Exponents are measured between these distances from the critical point, in T and in H.
NEAR = np.array([1e-4, 1e-5])
WEAK = np.array([1e-9, 1e-10])
EXPONENTS = np.arange(2.25, 7.01, 0.25)
JUMP = 1e-3


def mean_field(choice: Choice) -> xr.Dataset:
    """Of the infinite graph, where its degrees or strengths follow a power law without an end."""
    problem, varied = choice.problem, choice.varied
    if not isinstance(problem, SpinProblem):
        raise InputError('the mean field is that of spins: set model = "ising" or "potts"')
    coupling = problem.heat(varied, 1)["J"][0] * (1 + problem.is_ising)
    if coupling <= 0:
        raise InputError("the mean field needs J above 0")
    sites, network = problem.classes(infinite=True), problem.spec.network
    endless = network.graph in ("annealed", "configuration") and not network.max_degree
    tails = [
        problem.spin.strength_exponent or np.inf,
        (network.exponent or 2.5) if endless else np.inf,
    ]
    about = {"title": problem.spec.title}
    if min(tails) <= 3:
        return xr.Dataset({"T_c": np.inf}, attrs=about)
    found = {name: float(x) for name, x in _critical(sites, problem.states, coupling).items()}
    temperatures = found["T_c"] * np.linspace(0.02, 1.4, 139)
    order = _orders(sites, problem.states, coupling, temperatures)
    return xr.Dataset({**found, "order": ("T", np.asarray(order))}, {"T": temperatures}, about)


def phases(choice: Choice) -> xr.Dataset:
    problem = choice.problem
    if not (isinstance(problem, SpinProblem) and problem.is_ising):
        raise InputError('the phase diagram is that of model = "ising"')
    lowest = problem.spec.network.min_degree or 2

    def row(degrees: float) -> dict[str, np.ndarray]:
        laws = [
            crossed(power_law(degrees, lowest), power_law(x, WEAKEST))
            for x in EXPONENTS[EXPONENTS > 3]
        ]
        return jax.device_get(_critical_row(jax.tree.map(lambda *parts: np.stack(parts), *laws)))

    rows, size = hardware.in_threads(row, EXPONENTS[EXPONENTS > 3].tolist()), len(EXPONENTS)
    variables = {}
    for name in ("T_c", "beta", "gamma", "delta"):
        # Without a second moment, spins are ordered at every temperature.
        grid = np.full((size, size), np.inf if name == "T_c" else np.nan)
        grid[-len(rows) :, -len(rows) :] = [one[name] for one in rows]
        variables[name] = (("lambda", "mu"), grid)
    about = {"title": "Ising spins on an annealed graph: mean field"}
    return xr.Dataset(variables, {"lambda": EXPONENTS, "mu": EXPONENTS}, about)


@jax.jit
def _critical_row(sites: Classes) -> dict[str, Array]:
    return lax.map(lambda one: _critical(one, 2, 2.0), sites)


@partial(jax.jit, static_argnums=1)
def _orders(sites: Classes, states: int, coupling: Array, temperatures: Array) -> Array:
    return lax.map(lambda t: solve(sites, states, t, coupling, 0 * t)["order"], temperatures)


@partial(jax.jit, static_argnums=1)
def _critical(sites: Classes, states: int, coupling: Array) -> dict[str, Array]:
    """Where the order jumps, it has no exponents."""
    critical = instability(sites, states, coupling)
    jump, saturated = jnp.zeros(()), sites.mean(sites.strength)
    if states > 2:

        def halve(_: Array, ends: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            order = solve(sites, states, middle, coupling, 0 * middle)["order"]
            return jax.tree.map(
                partial(jnp.where, order > JUMP * saturated),
                (middle, ends[1], order),
                (ends[0], middle, ends[2]),
            )

        critical, _, jump = lax.fori_loop(0, 40, halve, (critical, states * critical, jump))
    temperatures = critical * np.concatenate([1 - NEAR, 1 + NEAR, [1, 1]])
    fields = critical * np.concatenate([0 * NEAR, 0 * NEAR, WEAK])
    found = lax.map(lambda at: solve(sites, states, at[0], coupling, at[1]), (temperatures, fields))
    order, response = jnp.log10(found["order"]), jnp.log10(found["susceptibility"])
    exponents = {
        "beta": order[0] - order[1],
        "gamma": response[3] - response[2],
        "delta": 1 / (order[4] - order[5]),
    }
    return {"T_c": critical, "jump": jump} | {
        n: jnp.where(jump > 0, jnp.nan, x) for n, x in exponents.items()
    }


def crossings(results: xr.Dataset, view: View) -> xr.Dataset:
    """Where the Binder cumulant of each size of graph crosses that of the size before."""
    keys = selection.varied_keys(results)
    temperature = next((key for key in keys if key in ("T", "parameters.T")), None)
    if "binder" not in results or temperature is None or len(keys) != 2:
        raise InputError("this needs Monte Carlo spins, swept over T and over the graph's size")
    (size,) = set(keys) - {temperature}
    table = results["binder"][selection.good_runs(results)].to_dataframe()
    means = table.groupby([size, temperature])["binder"].mean().unstack()
    temperatures, found = means.columns.to_numpy(float), []
    for gap in np.diff(means.to_numpy(), axis=0):
        # The larger graph lies above when cold and below when hot. Noise makes other crossings,
        # but this is where the sum of the gaps so far is highest.
        at = int(np.nancumsum(gap).argmax())
        crosses = at + 1 < len(gap) and gap[at] > 0 > gap[at + 1]
        found.append(
            np.interp(0, -gap[at : at + 2], temperatures[at : at + 2]) if crosses else np.nan
        )
    variables = {
        "binder": (("size", "T"), means.to_numpy()),
        "crossing": ("size", [np.nan, *found]),
    }
    return xr.Dataset(variables, {"size": means.index.to_numpy(), "T": temperatures}, {"key": size})

"""Sweeps over many cells and large networks, beside loops in C, in CPU time."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse
import xarray as xr
from epibatch.engine import Scenario, run
from epibatch.engine.common.files import data_folder
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

from .peers import c_loops
from .support import places
from .support.harness import cpu_seconds, lag_text, loosest
from .support.places import DAYS, LOCKDOWN, Arrays
from .support.tables import print_table

ALPHA, GAMMA, HIDDEN = 0.125, 0.059, 0.425
# So many runs, spread through a sweep, are held against SciPy.
CHECKED = 5
# By zones and ages: the runs of a sweep.
SIZES = {(20, 1): 16384, (50, 1): 8192, (5, 16): 8192, (250, 1): 1024, (500, 1): 512}
SIZES |= {(62, 16): 512, (1000, 1): 256}


def main() -> None:
    if not c_loops.has_compiler():
        print("\nThe loops in C are left out: there is no compiler.")
        return
    # Idle threads of BLAS spin, which would count as anybody's CPU time.
    with threadpool_limits(1):
        _deterministic()
        rows = [_stochastic_zones(), _network()]
    header = ("", "epibatch", "C", "epibatch takes", "mean peak", "in C")
    print_table("Random runs, CPU time for one", header, rows)


def _betas(count: int, lowest: float = 0.3, highest: float = 0.7) -> dict[str, np.ndarray]:
    return {"sweep.values.beta": np.linspace(lowest, highest, count)}


def _deterministic() -> None:
    mobility = _betas(32) | {"sweep.values.mobility_scale": np.linspace(0.2, 1, 32)}
    scenarios = {
        "124 zones": places.city(_betas(4096)),
        "the same, with mobility swept": places.city(mobility),
        "the same, with a lockdown": places.city(_betas(1024) | LOCKDOWN),
    }
    if (data_folder() / "ukraine_oblast_zones.csv").exists():
        scenarios["16 ages × 25 regions"] = places.ukraine(_betas(2048, 0.025, 0.055))
    for (zones, ages), runs in SIZES.items():
        name = f"{ages} ages × " * (ages > 1) + f"{zones:,} zones, with a lockdown"
        scenarios[name] = places.generated(zones, ages, _betas(runs) | LOCKDOWN)
    rows = [(name, *_beside_c(scenario)) for name, scenario in scenarios.items()]
    header = ("", "runs", "epibatch", "error", "C", "error", "epibatch takes")
    header += ("less its set-up", "beside C in float32")
    print_table(f"SEI(HU)R(DP), {DAYS} days, peak by cell, CPU time for a run", header, rows)


def _beside_c(scenario: Scenario) -> tuple[str, ...]:
    result = run(scenario)
    runs = result.sizes["run"]
    arrays = Arrays.of(scenario)
    factors = np.ones(DAYS)
    if scenario.spec.schedules:
        factors[60:120] = 0.5
    scales = result["mobility_scale"].values if "mobility_scale" in result else np.ones(runs)
    checked = np.linspace(0, runs - 1, CHECKED).astype(int)
    exact = [_by_scipy(arrays, result["beta"].values[x] * factors, scales[x]) for x in checked]

    def error(peaks: np.ndarray) -> float:
        return float(np.abs(peaks.reshape(runs, -1)[checked] / exact - 1).max())

    peers = []
    errors = []
    for dtype in (np.float64, np.float32):
        peaks = _in_c(arrays, result, scales, factors, dtype)
        days_a_step, worst = loosest((4, 3, 2, 1), lambda days, peaks=peaks: error(peaks(days)))
        peers.append(partial(peaks, days_a_step))
        errors.append(worst)
    # A sweep of one run takes little more than reading the scenario's files.
    works = partial(run, scenario), partial(run, scenario.replace({"sweep": {}})), *peers
    ours, setting_up, double, single = 1e6 * cpu_seconds(*works) / runs
    return (
        f"{runs:,}",
        f"{ours:,.0f} µs",
        f"{error(result['peak_I'].values):.0e}",
        f"{double:,.0f} µs",
        f"{errors[0]:.0e}",
        lag_text(ours / double),
        lag_text((ours - setting_up) / double),
        lag_text(ours / single),
    )


def _by_scipy(arrays: Arrays, betas: np.ndarray, scale: float) -> np.ndarray:
    """The peak of each cell. `betas` are by day."""
    trips = (1 - scale) * np.eye(len(arrays.trips)) + scale * arrays.trips
    present = trips.T @ arrays.people

    def field(t: float, state: np.ndarray, beta: float) -> np.ndarray:
        S, E, I = state.reshape(3, *present.shape)
        infected = beta * HIDDEN * (trips @ (trips.T @ I / present) @ arrays.contacts.T) * S
        return np.ravel([-infected, infected - ALPHA * E, ALPHA * E - GAMMA * I])

    state = np.ravel([arrays.people - arrays.seeds, arrays.seeds, 0 * present])
    peaks = np.zeros(present.size)
    for first, last in ((0, 60), (60, 120), (120, DAYS)):
        days = np.arange(first, last + 1)
        settings = {"args": (betas[first],), "rtol": 1e-10, "atol": 1e-12}
        states = solve_ivp(field, (first, last), state, "DOP853", days, **settings).y
        state = states[:, -1]
        peaks = np.maximum(peaks, states[-present.size :].max(1))
    return peaks


def _in_c(
    arrays: Arrays, result: xr.Dataset, scales: np.ndarray, factors: np.ndarray, dtype: type
) -> Callable[[int], np.ndarray]:
    """From the days in a step to the peaks, by run and cell."""
    zones, ages = arrays.people.shape
    is_folded = "mobility_scale" not in result
    real = "double" if dtype is np.float64 else "float"
    sizes = {"ZONES": zones, "AGES": ages, "FOLDED": int(is_folded)}
    sweep = c_loops.library("metapopulation.c", REAL=real, **sizes).sweep
    matrix = arrays.folded if is_folded else arrays.trips
    given = matrix, arrays.trips.T, *arrays[1:], result["beta"].values, scales
    given = [np.ascontiguousarray(x, dtype) for x in given]

    def peaks(days_a_step: int) -> np.ndarray:
        highest = np.zeros((len(scales), zones * ages), dtype)
        by_step = factors[::days_a_step].astype(dtype)
        c_loops.call(sweep, len(scales), len(by_step), days_a_step, *given, by_step, highest)
        return highest

    return peaks


def _random_row(name: str, *works: Callable[[], np.ndarray]) -> tuple[str, ...]:
    """Each of epibatch and the peer gives a peak for each run."""
    peaks = [work() for work in works]
    ours, theirs = 1e3 * cpu_seconds(*works, rounds=2) / len(peaks[0])
    means = [f"{x.mean():,.0f} ± {x.std() / len(x) ** 0.5:.0f}" for x in peaks]
    return name, f"{ours:.1f} ms", f"{theirs:.1f} ms", lag_text(ours / theirs), *means


def _stochastic_zones(runs: int = 128, steps: int = 4) -> tuple[str, ...]:
    keys = {"engine": "stochastic", "replicates": runs, "stochastic.steps_per_day": steps}
    scenario = places.city(keys)
    arrays = Arrays.of(scenario)
    matrix = np.pad(arrays.folded[0], [(0, 0), (0, 4)])
    loop = c_loops.library("whole_people.c").zones

    def in_c() -> np.ndarray:
        peaks = np.zeros((runs, len(matrix)))
        c_loops.call(loop, runs, DAYS, steps, 0.6, matrix, arrays.people, arrays.seeds, peaks)
        return peaks.sum(1)

    name = f"124 zones of whole people, {steps} steps a day"
    return _random_row(name, lambda: run(scenario)["peak_I"].values.sum(1), in_c)


def _network(runs: int = 64, nodes: int = 100_000, days: int = 200) -> tuple[str, ...]:
    """epibatch's time includes making the graph, and the peer's does not."""
    scenario = Scenario(
        model="sir",
        engine="network",
        days=days,
        replicates=runs,
        parameters={"beta": 0.04, "gamma": 0.15},
        network={"graph": "erdos_renyi", "nodes": nodes, "degree": 10},
        initial={"I": 20},
        output={"series": ["I"]},
    )
    ends = np.random.default_rng(0).integers(nodes, size=(2, 5 * nodes))
    graph = scipy.sparse.csr_array((np.ones(ends.size), (ends.ravel(), ends[::-1].ravel())))
    links = graph.indptr.astype(np.int32), graph.indices.astype(np.int32)
    loop = c_loops.library("whole_people.c").network

    def in_c() -> np.ndarray:
        ill = np.zeros((runs, days + 2), np.int32)
        c_loops.call(loop, runs, nodes, *links, 0.04, 0.15, 20, days, ill)
        return ill[:, :-1].max(1)

    return _random_row(f"SIR on {nodes:,} nodes", lambda: run(scenario)["I"].values.max(1), in_c)

"""Ising and Potts spins, against exact enumeration and the known critical points."""

import itertools

import networkx as nx
import numpy as np
import oracles
import pytest
import xarray as xr
from epibatch.analysis import analyse, plot
from epibatch.engine import InputError, Scenario, run
from epibatch.engine.graphs.colouring import chunked
from epibatch.engine.sweep.sweep import Sweep
from scipy.optimize import brentq

OUTPUTS = ("order", "energy", "susceptibility", "heat_capacity", "binder")


def spins(model, network, replicates=1, spin=None, **values):
    keys = {"network": network, "spin": spin or {}, "sweep": {"values": values}}
    return Scenario(model=model, engine="spin", replicates=replicates, **keys)


def enumerated(model, bonds, strengths, T, J, H):
    """The outputs, as sums over every state. `bonds` is the symmetric matrix of links."""
    size, q = len(strengths), 2 if model == "ising" else 3
    states = np.array(list(itertools.product(range(q), repeat=size)))
    weights = np.triu(bonds, 1) * np.outer(strengths, strengths)
    if model == "ising":
        signs = 1 - 2 * states
        energy = -J * ((signs @ weights) * signs).sum(1) - H * signs @ strengths
        order = np.abs(signs @ strengths)
    else:
        alike = sum((((states == s) @ weights) * (states == s)).sum(1) for s in range(q))
        energy = -J * alike - H * (states == 0) @ strengths
        largest = np.max([(states == s) @ strengths for s in range(q)], 0)
        order = (q * largest - strengths.sum()) / (q - 1)
    chance = np.exp((energy.min() - energy) / T)
    m, m2, m4, e, e2 = (
        np.array([order, order**2, order**4, energy, energy**2]) @ chance / chance.sum()
    )
    return (
        m / size,
        e / size,
        (m2 - m**2) / (size * T),
        (e2 - e**2) / (size * T**2),
        1 - m4 / (3 * m2**2),
    )


@pytest.mark.parametrize("graph", ["given", "star", "complete", "annealed"])
@pytest.mark.parametrize(("model", "size"), [("ising", 12), ("potts", 10)])
def test_the_samplers_equal_exact_enumeration(model, size, graph):
    # A graph with triangles and a hub cannot be updated as a chessboard.
    # The hub of a near star is so far above the mean degree that it gets a chunk of its own.
    given = nx.gnm_random_graph(size, 2 * size if graph == "given" else 1, seed=3)
    given.add_edges_from((0, other) for other in range(1, size))
    nx.set_edge_attributes(
        given, {edge: 0.1 + sum(edge) % 4 / 10 for edge in given.edges}, "weight"
    )
    is_given = graph in ("given", "star")
    network = {"graph": given} if is_given else {"graph": graph, "nodes": size}
    spin = {"sweeps": 50_000, "strength_exponent": 4, "start": "random"}
    scenario = spins(model, network, 16, spin, T=[14], J=[1, -0.7], H=[0, 1.5])
    problem, found = Sweep(scenario).problem, run(scenario)
    if is_given:
        bonds = nx.to_numpy_array(given)
        parts, _ = chunked(problem.sites.shared_graph, problem.strengths)
        assert len(parts) == (2 if graph == "star" else 1)
    else:
        degrees = problem.sites.expected_degrees if graph == "annealed" else np.ones(size)
        bonds = np.outer(degrees, degrees) / degrees.sum()
    for first in range(0, 64, 16):
        point = found.isel(run=slice(first, first + 16))
        exact = enumerated(model, bonds, problem.strengths, *(point[x][0].item() for x in "TJH"))
        for name, value in zip(OUTPUTS, exact, strict=True):
            error = point[name].std(ddof=1).item() / 4
            assert point[name].mean().item() == pytest.approx(value, abs=5 * error), name
            assert error < 0.02 * max(abs(value), 0.1)


def test_chunks_keep_every_link_and_hold_no_two_linked_sites():
    # Unlike any graph small enough to enumerate, this one has hubs that are linked to each other.
    given = nx.barabasi_albert_graph(300, 3, seed=1)
    graph = Sweep(spins("ising", {"graph": given}, T=[1])).problem.sites.shared_graph
    # Each site's strength is its number, from 1, so it can be recognised in its new place.
    parts, numbers = chunked(graph, np.arange(1.0, 301))
    assert len(parts) == 2
    found, first = np.zeros((301, 301)), 0
    numbers = numbers.astype(int)
    for starts, neighbours, weights in parts:
        for begin, end in itertools.pairwise(starts):
            own = numbers[first : first + neighbours.shape[2]]
            first += len(own)
            assert given.subgraph(own[own > 0] - 1).number_of_edges() == 0
            np.add.at(found, (own, numbers[neighbours[begin:end]]), weights[begin:end])
    assert sorted(numbers[numbers > 0]) == list(range(1, 301))
    expected = np.pad(nx.to_numpy_array(given), (1, 0)) * np.outer(range(301), range(301))
    np.testing.assert_array_equal(found, expected)


def test_a_run_is_the_same_alone_and_in_a_batch():
    scenario = spins("ising", {"graph": "square", "nodes": 64}, 7, {"sweeps": 50}, T=[2, 2.5, 3])
    whole = run(scenario)
    xr.testing.assert_equal(run(scenario, runs=[18]).isel(run=18), whole.isel(run=18))
    assert len(np.unique(whole["energy"][7:])) > 10


def test_binder_cumulants_cross_at_onsagers_temperature():
    changes = {"sweep.values.network.nodes": [64, 256], "replicates": 3}
    found = analyse(run(Scenario.load(oracles.EXAMPLES / "ising.toml", changes)))
    assert found["crossing"][-1].item() == pytest.approx(2 / np.log(1 + 2**0.5), rel=0.02)
    assert plot(found).axes


@pytest.mark.slow
@pytest.mark.newest
def test_three_potts_states_jump_on_the_complete_graph():
    critical = 1 / (4 * np.log(2))
    network = {"graph": "complete", "nodes": 5000}
    scenario = spins("potts", network, 4, {"sweeps": 400}, T=[0.99 * critical, 1.025 * critical])
    cold, hot = run(scenario)["order"].values.reshape(2, 4)
    assert cold.min() > 0.5 > 0.12 > hot.max()
    found = analyse(scenario)
    assert (found["T_c"].item(), found["jump"].item()) == pytest.approx((critical, 0.5), rel=1e-5)


@pytest.mark.parametrize(
    ("degrees", "strengths", "beta"), [(4.5, 6, 1 / 1.5), (6.5, 4, 1), (4, 4.5, 1), (6, 7, 0.5)]
)
def test_the_order_grows_by_the_exponent_of_the_heavier_tail(degrees, strengths, beta):
    network = {"graph": "annealed", "exponent": degrees}
    found = analyse(spins("ising", network, spin={"strength_exponent": strengths}))
    assert found["beta"].item() == pytest.approx(beta, rel=0.1)

    def moment(exponent, power):
        return 2**power * (exponent - 1) / (exponent - 1 - power)

    critical = moment(degrees, 2) * moment(strengths, 2) / moment(degrees, 1)
    assert found["T_c"].item() == pytest.approx(critical, rel=1e-3)


def test_heavy_tails_are_ordered_at_every_temperature(cli):
    out = cli("analyse", "ising", "--set", "network.graph=annealed").out
    assert "every temperature" in out


@pytest.mark.slow
@pytest.mark.newest
def test_monte_carlo_meets_the_mean_field_on_an_annealed_graph():
    network = {"graph": "annealed", "nodes": 20_000, "exponent": 4.5}
    spin = {"strength_exponent": 6, "sweeps": 200}
    scenario = spins("ising", network, 1, spin, T=[6, 11, 40], H=[0.3, -2])
    sampled, solved = run(scenario), run(scenario.replace({"spin.method": "mean_field"}))
    for name in ("order", "energy"):
        np.testing.assert_allclose(sampled[name], solved[name], rtol=0.03, atol=0.005)

    problem = Sweep(scenario).problem
    k, S = np.meshgrid(problem.sites.expected_degrees[::-40], problem.strengths[:2000])

    def spin_at(x):
        return S * np.tanh((k * x + 0.3) * S / 6)

    x = brentq(lambda x: np.mean(k * spin_at(x)) / k.mean() - x, 0.1, 9)
    assert solved["order"][0].item() == pytest.approx(spin_at(x).mean(), rel=0.02)


def test_the_mean_field_of_the_complete_graph_is_curie_and_weisss():
    found = run(spins("ising", {"graph": "complete"}, 1, {"method": "mean_field"}, T=[0.7, 2]))
    m = brentq(lambda m: np.tanh(m / 0.7) - m, 0.1, 1)
    response = (1 - m**2) / (0.7 - 1 + m**2)
    expected = [[m, 0], [-(m**2) / 2, 0], [response, 1], [m**2 * response / 0.7, 0]]
    np.testing.assert_allclose([found[name] for name in OUTPUTS[:4]], expected, atol=1e-9)


@pytest.mark.slow
def test_the_phase_diagram_has_its_three_regions():
    found = analyse("ising", kind="phases")
    least = np.minimum(found["lambda"], found["mu"])
    assert (np.isinf(found["T_c"]) == (least <= 3)).all()
    # On the diagonal and near 5 there are logarithmic corrections.
    clear = (least > 3.3) & (abs(least - 5) > 0.3) & (found["lambda"] != found["mu"])
    assert abs(found["beta"] * (least.clip(max=5) - 3) - 1).where(clear).max() < 0.1
    assert len(plot(found).axes) >= 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"T": 0}}, "T is 0, but must be above 0"),
        ({"days": 5}, "cannot honour days"),
        ({"engine": "ode"}, "go together"),
        ({"spin": {"states": 3}}, "an Ising spin has two"),
        ({"network": {"graph": "square", "nodes": 50}}, "square"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        run(Scenario(**{"model": "ising", "engine": "spin"} | keys))


def test_spins_have_a_description_and_no_diagram(cli):
    assert "temperature" in cli("models", "potts").out
    outcome = cli("models", "potts", "-o", "flows.png")
    assert (outcome.code, "no flows" in outcome.err) == (2, True)

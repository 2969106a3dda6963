"""The network engine, its graphs and their statistics."""

import gzip
import random

import networkx as nx
import numpy as np
import oracles
import pandas as pd
import pytest
from epibatch.analysis import analyse
from epibatch.engine import InputError, Model, Scenario, run
from inside import sites_of
from one_event import fixed_stays, gillespie, same_law
from scipy import stats

FIXED = {"fixed_stays": ["I", "Ic"]}


def outbreak(network, model="sir", **keys):
    return Scenario(
        model=model, engine="network", network=network, **{"days": 100, "initial": {"I": 1}} | keys
    )


@pytest.mark.parametrize(
    ("network", "peak", "error"),
    [
        ({"graph": "barabasi_albert", "m": 2}, 182.7, 0.4),
        ({"graph": "erdos_renyi", "edges": 400}, 165.6, 0.7),
        ({"graph": "watts_strogatz", "degree": 4, "rewiring": 0.1}, 124.5, 0.3),
    ],
)
def test_kuryliaks_peaks_within_three_standard_errors(network, peak, error):
    network = network | FIXED | {"nodes": 200, "fresh": True}
    peaks = run(outbreak(network, "kuryliak", replicates=4000, output={"peak": ["cases"]}))[
        "peak_cases"
    ]
    assert peaks.mean() == pytest.approx(peak, abs=3 * np.hypot(error, stats.sem(peaks.values)))


@pytest.mark.slow
def test_ages_and_sexes_give_the_national_mean_and_the_law_of_an_event_queue():
    table = pd.read_csv(oracles.EXAMPLES / "kuryliak_ages.csv")
    assert np.average(table["fatality"], weights=table["population"]) == pytest.approx(
        0.0182, abs=5e-5
    )
    graph = nx.watts_strogatz_graph(60, 4, 0.2, seed=1)
    network = FIXED | {"graph": graph, "node_types": str(oracles.EXAMPLES / "kuryliak_ages.csv")}
    ours = run(outbreak(network, "kuryliak", days=14, replicates=4000))
    for day in (9, 14):
        plain = np.array([fixed_stays(graph, day, seed) for seed in range(2000)])
        same_law(ours["I"][:, day], plain[:, 0])
        same_law(ours["Ic"][:, day], plain[:, 1])


@pytest.mark.slow
def test_each_node_keeps_its_own_type(write):
    """Half the nodes can never be infected, which is not the same as half the rate for all."""
    write("types.csv", "population,beta\n1,0\n1,5")
    for dynamics in ("exact", "stepped"):
        network = {
            "graph": "complete",
            "nodes": 41,
            "node_types": "types.csv",
            "dynamics": dynamics,
        }
        left = run(outbreak(network, "si", days=3, replicates=400))["S"][:, -1]
        same_law(left, np.random.default_rng(0).binomial(40, 0.5, 4000))


@pytest.mark.slow
@pytest.mark.parametrize(("dynamics", "waning"), [("exact", 0), ("stepped", 0.3)])
def test_it_has_the_law_of_gillespies_method_on_a_weighted_directed_graph(dynamics, waning):
    graph, rng = nx.gnm_random_graph(16, 56, seed=2, directed=True), random.Random(0)
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.2, 2) for edge in graph.edges}, "weight")
    flows = [
        {"from": "S", "to": "E", "rate": 0.5, "contact": "0.4 * E + I"},
        {"from": "E", "to": "I", "rate": 0.7},
        {"from": "E", "to": "R", "rate": 0.2},
        {"from": "I", "to": "R", "rate": 0.4},
        *([{"from": "R", "to": "S", "rate": waning}] if waning else []),
    ]
    sources = {node: [(a, w) for a, _, w in graph.in_edges(node, "weight")] for node in graph}

    def events(states):
        for node, state in enumerate(states):
            if state == "S":
                yield (
                    0.5 * sum(w * {"E": 0.4, "I": 1}.get(states[a], 0) for a, w in sources[node]),
                    node,
                    "E",
                )
            for rate, target in {
                "E": [(0.7, "I"), (0.2, "R")],
                "I": [(0.4, "R")],
                "R": [(waning, "S")],
            }.get(state, []):
                yield rate, node, target

    network = {"graph": graph, "dynamics": dynamics, "steps_per_day": 60}
    ours = run(
        outbreak(
            network,
            Model(compartments=list("SEIR"), flows=flows),
            days=3,
            initial={"I": 2},
            replicates=4000,
        )
    )
    plain = [
        gillespie(rng.sample(["I"] * 2 + ["S"] * 14, 16), events, 3, seed) for seed in range(2000)
    ]
    for name in "SEIR":
        same_law(ours[name][:, -1], [states.count(name) for states in plain])


@pytest.mark.slow
@pytest.mark.parametrize(("model", "seeded"), [("seir", "I"), ("seirs2", "E")])
def test_a_complete_graph_approaches_the_ode(model, seeded):
    keys = {"population": 500, "initial": {seeded: 50}, "parameters": {"beta": 0.5}, "days": 30}
    scenario = outbreak(
        {"graph": "complete", "contact": "share", "steps_per_day": 8}, model, replicates=12, **keys
    )
    exact = run(scenario.replace({"engine": "ode", "replicates": 1}))["I"][0]
    # The mean of twelve runs has a standard error of 2% of the peak.
    assert oracles.error(run(scenario)["I"].mean("run"), exact) < 0.08


@pytest.mark.slow
@pytest.mark.newest
def test_vaccinating_the_hub_of_a_star_stops_everything():
    sweep = {"values": {"network.vaccination": ["degree", "random"]}}
    network = {"graph": nx.relabel_nodes(nx.Graph([(k, 9) for k in range(9)]), str), "immune": 0.1}
    result = run(
        outbreak(network, "si", parameters={"beta": 5}, days=9, sweep=sweep, replicates=400)
    )
    assert (result["S"] + result["I"] == 9).all()
    targeted, at_random = result["I"][:, -1].values.reshape(2, -1)
    assert (targeted == 1).all()
    assert np.mean(at_random == 1) == pytest.approx(0.1, abs=4 * 0.015)


def graphs(count, **network):
    return sites_of(outbreak(network)).graphs(np.arange(count)).ends


@pytest.mark.parametrize(
    ("network", "theirs"),
    [
        ({"graph": "erdos_renyi", "edges": 150}, lambda seed: nx.gnm_random_graph(30, 150, seed)),
        ({"graph": "barabasi_albert", "m": 3}, lambda seed: nx.barabasi_albert_graph(30, 3, seed)),
        (
            {"graph": "watts_strogatz", "degree": 6, "rewiring": 0.3},
            lambda seed: nx.watts_strogatz_graph(30, 6, 0.3, seed),
        ),
    ],
)
def test_generated_graphs_are_simple_and_have_the_law_of_networkx(network, theirs):
    ours = [nx.Graph(ends.tolist()) for ends in graphs(500, nodes=30, **network)]
    others = list(map(theirs, range(500)))
    assert {(graph.size(), nx.number_of_selfloops(graph)) for graph in ours} == {
        (others[0].size(), 0)
    }
    for measure in (nx.transitivity, lambda graph: sum(degree**2 for _, degree in graph.degree)):
        same_law(list(map(measure, ours)), list(map(measure, others)))


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize(
    ("exponent", "at_random", "by_degree"),
    [(2.1, 0.062, 0.81), (2.5, 0.099, 0.84), (2.9, 0.166, 0.87)],
)
def test_the_percolation_thresholds_of_scale_free_graphs(exponent, at_random, by_degree):
    network = {"graph": "configuration", "nodes": 6000, "exponent": exponent, "fresh": True}
    found = [analyse(outbreak(network, replicates=4), run=number) for number in range(4)]
    # One graph's thresholds vary by up to 8% and by 0.007; these are three standard errors.
    assert np.mean([one["threshold_random"] for one in found]) == pytest.approx(at_random, rel=0.12)
    assert np.mean([one["threshold_degree"] for one in found]) == pytest.approx(
        by_degree, abs=0.015
    )


def test_graph_statistics_equal_networkxs(cli, write, tmp_path):
    graph = nx.barabasi_albert_graph(80, 2, seed=3)
    nx.write_graphml(graph, "g.graphml")
    write("s.toml", 'model = "sir"\nengine = "network"\nnetwork.file = "g.graphml"')
    assert (
        cli("analyse", "s.toml", "-o", "g.csv").code
        == cli("analyse", "s.toml", "-o", "g.png").code
        == 0
    )
    found = pd.read_csv(tmp_path / "g.csv", index_col=0)["value"]
    measures = {
        "edges": nx.number_of_edges,
        "global_clustering": nx.transitivity,
        "mean_clustering": nx.average_clustering,
        "diameter": nx.diameter,
        "mean_path": nx.average_shortest_path_length,
    }
    assert found[list(measures)].tolist() == pytest.approx(
        [measure(graph) for measure in measures.values()]
    )


WEIGHTED = nx.Graph([("1", "2", {"weight": 0.5}), ("2", "3", {"weight": 2.0})])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("g.csv", "Weight,Target,Source\n0.5,2,1\n2,3,2"),
        ("g.csv", "1,2,0.5\n2,3,2"),
        ("g.txt", "# a comment\n1  2 0.5\n2 3   2\n"),
        ("g.tsv.gz", gzip.compress(b"1\t2\t0.5\n2\t3\t2", mtime=0)),
        ("g.graphml", "\n".join(nx.generate_graphml(WEIGHTED))),
        ("g.gexf", "\n".join(nx.generate_gexf(WEIGHTED))),
    ],
    ids=range(6),
)
def test_every_form_of_file_gives_the_same_graph(write, name, content):
    graph = sites_of(outbreak({"file": write(name, content).name})).shared_graph
    assert (graph.nodes, graph.ends.tolist(), graph.weights.tolist()) == (
        3,
        [[0, 1], [1, 2]],
        [0.5, 2],
    )


def test_the_school_loads_as_it_is(reference_data):
    graph = sites_of(Scenario.load(oracles.EXAMPLES / "school.toml")).shared_graph
    assert (graph.nodes, len(graph.ends), graph.weights.min()) == (236, 5899, 20)


@pytest.mark.parametrize(
    ("network", "model", "message"),
    [
        ({"file": "twice.csv"}, "sir", "row 3 repeats the edge 'a – b' of row 2. If each row"),
        ({"file": "titled.csv"}, "sir", "give the columns `source` and `target`"),
        ({"file": "broken.gexf"}, "sir", "not a readable graph"),
        ({"graph": "erdos"}, "sir", "unknown graph 'erdos'"),
        ({"graph": "complete", "m": 2}, "sir", "but not `m`"),
        ({"graph": "watts_strogatz", "degree": 3}, "sir", "must be even"),
        ({"dynamics": "exact"}, "sirs", "exact dynamics cannot honour the cycle"),
        ({"fixed_stays": "I"}, "sis", "fixed_stays needs exact dynamics"),
    ],
)
def test_a_mistake_is_named(write, network, model, message):
    write("twice.csv", "source,target\na,b\nb,a")
    write("titled.csv", "one,other\n1,2\n2,3")
    write("broken.gexf", "<gexf")
    with pytest.raises(InputError, match=message):
        run(outbreak(network, model))


@pytest.mark.slow
@pytest.mark.parametrize("fresh", [False, True])
def test_fused_shortest_paths_give_xlas_outbreaks(fresh):
    network = {"graph": "erdos_renyi", "nodes": 300, "degree": 5, "fresh": fresh, "immune": 0.1}
    keys = {"days": 40, "replicates": 20, "initial": {"I": 3}, "network": network}
    scenario = Scenario(model="seir", engine="network", parameters={"beta": 0.2}, **keys)
    found = run(scenario)
    assert found["R"].max() > 50
    np.testing.assert_array_equal(found["I"], run(scenario.replace({"backend": "xla"}))["I"])

"""Annealed, degree-correlated and block-grown graphs."""

import networkx as nx
import numpy as np
import oracles
import pytest
from epibatch.analysis import analyse, plot
from epibatch.analysis.scenarios import topology
from epibatch.engine import Scenario
from epibatch.engine.graphs.block_growth import grown
from epibatch.engine.graphs.power_law import expected_degrees
from epibatch.engine.sweep.sweep import Sweep
from inside import sites_of
from scipy import stats


def network(**keys):
    return Scenario(model="sir", engine="network", days=1, network=keys)


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("keys", [{"graph": "annealed"}, {"graph": "correlated", "epsilon": 2.2}])
def test_each_pair_is_linked_with_its_own_chance(keys):
    scenario, count = network(**keys, nodes=40, exponent=2.5, fresh=True), 3000
    k = expected_degrees(40, scenario.spec.network)
    odds = np.maximum.outer(k, k) * np.minimum.outer(k, k) ** (2.5 - keys.get("epsilon", 1.5))
    chance = (odds * k.sum() / odds.sum())[np.triu_indices(40, 1)]
    seen = np.zeros((40, 40))
    np.add.at(
        seen, tuple(np.sort(sites_of(scenario).graphs(np.arange(count)).ends).reshape(-1, 2).T), 1
    )
    scores = (seen[np.triu_indices(40, 1)] - count * chance) / np.sqrt(
        count * chance * (1 - chance)
    )
    assert stats.kstest(scores, "norm").pvalue > 1e-3


def plain_growth(articles, block, novelty, rng):
    uses, links = [], set()
    for _ in range(articles):
        old = min(block - rng.binomial(block, novelty), len(uses))
        chosen = [*rng.choice(len(uses), old, False, np.divide(uses, sum(uses)))] if old else []
        chosen += range(len(uses), len(uses) + block - old)
        uses += [0] * (block - old)
        for concept in chosen:
            uses[concept] += 1
        links |= {(a, b) for a in chosen for b in chosen if a < b}
    return len(uses), len(links)


@pytest.mark.slow
@pytest.mark.newest
def test_growth_has_the_law_of_a_plain_loop():
    rng, law = np.random.default_rng(0), (np.array([5]), np.ones(1))
    ours = [(one.nodes, len(one.ends)) for one in (grown(60, law, 0.1, rng) for _ in range(400))]
    plain = [plain_growth(60, 5, 0.1, rng) for _ in range(400)]
    assert stats.ttest_ind(ours, plain).pvalue.min() > 1e-3


def test_block_sizes_may_come_from_a_table(write):
    write("sizes.csv", "size,count\n2,3\n10,1")
    made = sites_of(network(graph="blocks", articles=4000, block="sizes.csv", novelty=1))
    large = (made.size - 2 * 4000) // 8
    assert large == pytest.approx(1000, abs=110)
    assert made.edges == 4000 + 44 * large


def test_the_concept_network_of_the_report():
    made = Sweep(Scenario.load(oracles.EXAMPLES / "concepts.toml")).problem.sites
    degrees = np.bincount(made.shared_graph.ends.ravel())
    # The reference is itself one draw, and the number of nodes varies by its square root.
    assert made.size == pytest.approx(11_486, abs=3 * np.sqrt(2 * 11_486))
    assert (made.edges, degrees.mean(), degrees.std()) == pytest.approx(
        (0.84e6, 147, 614), rel=0.05
    )


def test_the_statistics_equal_those_of_networkx():
    scenario = network(graph="blocks", articles=150, block=6, novelty=0.15)
    graph = nx.from_scipy_sparse_array(topology.links_of(Sweep(scenario).problem, 0))
    found = analyse(scenario, kind="topology")
    expected = {
        "density": nx.density(graph),
        "assortativity": nx.degree_assortativity_coefficient(graph),
        "mean_clustering": nx.average_clustering(graph),
        "global_clustering": nx.transitivity(graph),
    }
    assert {name: found[name][0].item() for name in expected} == pytest.approx(expected)
    np.testing.assert_allclose(found["edges"], graph.number_of_edges(), rtol=0.08)
    assert found["graph"].values.tolist()[1:] == ["Erdős–Rényi", "Barabási–Albert"]
    assert plot(found).axes

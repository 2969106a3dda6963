"""The lattice engine."""

import numpy as np
import oracles
import pytest
from epibatch.analysis import analyse, plot
from epibatch.analysis.sweeps.clusters import labelled
from epibatch.engine import InputError, Model, Scenario, open_results, run
from epibatch.engine.graphs.neighbourhoods import discs
from one_event import lattice_seirs2, same_law
from PIL import Image


def wave(lattice, **keys):
    usual = {"model": "seirs2", "days": 45, "parameters": {"beta": 0.5}, "initial": {"E": 490}}
    return Scenario(engine="lattice", lattice={"size": 700} | lattice, **usual | keys)


@pytest.mark.parametrize(
    ("updates", "height", "day"), [("random_sequential", 0.209, 38), ("all_at_once", 0.218, 40)]
)
@pytest.mark.slow
def test_the_reference_peak(updates, height, day):
    result = run(
        wave({"neighbours": 192, "updates": updates}, replicates=16, output={"peak": ["I"]})
    )
    # One run's peak has a standard deviation of 0.0025, so a reference is known to about 0.005.
    assert result["peak_I"].mean() / 700**2 == pytest.approx(height, abs=0.005)
    assert result["peak_day_I"].mean() == pytest.approx(day, abs=0.7)


@pytest.mark.slow
def test_with_all_sites_as_neighbours_it_is_the_ode_whatever_the_rates():
    scenario = wave(
        {"neighbours": "all"}, initial={"E": 0.02}, sweep={"values": {"beta": [0.5, 3.0]}}
    )
    ours, exact = run(scenario), run(scenario.replace({"engine": "ode"}))
    for name in "SEIR":
        assert oracles.error(ours[name] / 700**2, exact[name]) < 0.015


@pytest.mark.slow
@pytest.mark.parametrize(
    ("neighbours", "reaches", "at_once"),
    [(12, [4], False), ({"4": 0.5, "20": 0.5}, [1, 5], False), (8, [2], True)],
    ids=str,
)
def test_it_has_the_law_of_one_attempt_at_a_time(neighbours, reaches, at_once):
    rates = {"beta": 0.9, "alpha": 0.15, "gamma": 0.1, "phi": 0.1, "omega": 0.02}
    lattice = {"size": 12, "neighbours": neighbours} | (
        {"updates": "all_at_once"} if at_once else {}
    )
    ours = run(wave(lattice, days=7, parameters=rates, initial={"E": 6}, replicates=3000))
    plain = np.array(
        [lattice_seirs2(12, reaches, 6, 7, at_once, seed, **rates) for seed in range(1000)]
    )
    for column, name in enumerate("SEIR"):
        same_law(ours[name][:, -1], plain[:, column])


def test_discs_have_the_reports_sizes_and_hold_the_nearest_sites():
    offsets, sizes = discs(700)
    assert sizes[:9].tolist() == [4, 8, 12, 20, 24, 28, 36, 44, 48]
    squares = ((offsets >> 16) - 700) ** 2 + ((offsets & 0xFFFF) - 700) ** 2
    assert [squares[q - 1] for q in (48, 192, 768)] == [16, 61, 244]
    assert {48, 192, 768} <= set(sizes)


@pytest.mark.parametrize(
    "keys",
    [
        {"lattice": {"neighbours": 16}},
        {"lattice": {"neighbours": {"4": 0.5, "16": 0.5}}},
        {"lattice": {}, "sweep": {"values": {"neighbours": [8, 16]}}},
        {"lattice": {}, "schedules": {"neighbours": {"days": [9], "values": [16]}}},
    ],
)
def test_a_size_that_no_disc_has_is_refused_with_the_nearest(keys):
    with pytest.raises(InputError, match=r"no disc.* 16 sites.*12.*20"):
        run(wave(**keys))


@pytest.mark.slow
@pytest.mark.newest
def test_the_neighbourhood_can_change_during_a_run():
    schedules = {"neighbours": {"days": [10], "values": [4]}}
    sweep = {"values": {"schedules.neighbours.days.0": [10, 99]}}
    keys = {
        "initial": {"E": 40},
        "schedules": schedules,
        "sweep": sweep,
        "replicates": 4,
        "days": 20,
    }
    early, never = (
        run(wave({"size": 200, "neighbours": "all"}, **keys))["E"].values.reshape(2, 4, -1).mean(1)
    )
    assert early[10] == pytest.approx(never[10], rel=0.35)
    assert early[20] < 0.5 * never[20]


@pytest.mark.slow
@pytest.mark.newest
def test_the_last_infectious_site_can_be_kept():
    keys = {"parameters": {"beta": 0.05}, "initial": {"E": 3}, "replicates": 20, "days": 80}
    assert (run(wave({"size": 20}, **keys))["E"][:, -1] == 0).all()
    kept = run(wave({"size": 20, "keep_one": "E", "updates": "all_at_once"}, **keys))
    assert kept["E"].min() == 1
    assert (sum(kept[name] for name in "SEIR") == 400).all()


def test_a_rate_beyond_reach_fails_its_run_alone():
    flows = [{"from": "A", "to": "B", "rate": "k"}]
    model = Model(compartments=["A", "B"], parameters={"k": 1}, flows=flows)
    keys = {
        "model": model,
        "parameters": {},
        "initial": {},
        "days": 1,
        "sweep": {"values": {"k": [2.5, 1e9]}},
    }
    result = run(wave({"size": 100, "snapshots": [1]}, **keys))
    assert result["status"].values.tolist() == [1, 3]
    assert result["A"][0, 1] == pytest.approx(1e4 * np.exp(-2.5), abs=4 * 28)
    assert (result["snapshot"][1] == -1).all()


@pytest.mark.slow
def test_si_ends_at_exactly_the_susceptible_share_less_the_safe_one(cli, tmp_path):
    changes = {"lattice.size": 40, "replicates": 1, "sweep.values": {"lattice.immune": [0.3, 0.5]}}
    run(Scenario.load(oracles.EXAMPLES / "lattice_immune.toml", changes), "out.zarr")
    result = open_results("out.zarr")
    assert result["snapshot"].dtype == np.int8
    assert (result["snapshot"] == 2).sum(["site_row", "site_column"]).values.tolist() == [
        [480, 480],
        [800, 800],
    ]
    np.testing.assert_array_equal(
        (result["snapshot"] == 1).sum(["site_row", "site_column"]), result["I"][:, [0, -1]]
    )
    found = analyse(result)
    assert (found["safe_share"] > 0).all()
    np.testing.assert_allclose(
        result["final_I"] / 1600, 1 - result["lattice.immune"].values - found["safe_share"].values
    )

    assert "safe_share" in cli("analyse", "out.zarr", "-o", "clusters.png").out
    np.testing.assert_array_equal(
        plot(result, kind="snapshots", run=1).axes[1].images[0].get_array(),
        result["snapshot"][1, 1],
    )
    assert cli("plot", "out.zarr", "--kind", "animation").code == 0
    with Image.open(tmp_path / "out.gif") as animation:
        assert animation.n_frames == 2


def test_clusters_join_across_the_borders_and_not_at_corners():
    picture = np.array([[1, 0, 0, 1], [0, 0, 1, 0], [0, 0, 0, 0], [1, 1, 0, 0]], bool)
    assert sorted(np.bincount(labelled(picture))) == [1, 4]


def test_the_threshold_of_a_mixed_population_is_where_r0_is_1(cli):
    sweep = {"values": {"beta": np.linspace(0.9, 1.1, 11)}}
    run(
        Scenario(
            model="sis", days=64, parameters={"gamma": 1.005}, initial={"I": 1e-12}, sweep=sweep
        ),
        "out.zarr",
    )
    assert (
        "The threshold is at beta = 1.005"
        in cli("analyse", "out.zarr", "--kind", "threshold", "-o", "t.png").out
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "exponent", "known"), [("sis", None, 1.64872), ("sir", 0.586, 0.1765)]
)
def test_the_published_thresholds(name, exponent, known):
    found = analyse(
        run(oracles.EXAMPLES / f"{name}_threshold.toml"), kind="threshold", exponent=exponent
    )
    assert [found[end].item() for end in ("lower", "threshold", "upper")] == pytest.approx(
        [known] * 3, rel=0.03
    )

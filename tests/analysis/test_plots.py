"""Figures hold the numbers that they claim to."""

import numpy as np
import pytest
from epibatch.analysis import analyse, plot
from epibatch.engine import InputError, Scenario, run


def sweep(values, **keys):
    output = {"series": ["I"], "peak": ["I"]}
    return run(Scenario(model="sir", days=30, sweep={"values": values}, output=output, **keys))


def test_a_heat_map_puts_each_run_at_its_values():
    result = sweep({"beta": [0.5, 0.2, 0.3], "initial.I": [1e-5, 1e-4, 1e-3, 1e-2]})
    axes = plot(result, kind="heatmap", show=["peak_I"]).axes[0]
    expected = result["peak_I"].values.reshape(3, 4)[[1, 2, 0]].T
    np.testing.assert_array_equal(axes.collections[0].get_array(), expected)
    assert (axes.get_xlabel(), axes.get_yscale()) == ("beta (transmission rate, per day)", "log")


def test_bands_follow_the_median_of_the_good_runs():
    result = sweep({"beta": np.linspace(0.1, 0.5, 21)})
    axes = plot(result, kind="bands").axes[0]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), np.median(result["I"], 0))


@pytest.mark.parametrize(
    "values",
    [{}, {"beta": [0.2, 0.3]}, {"beta": [0.2, 0.3], "gamma": [0.1, 0.2], "population": [1, 2]}],
)
def test_any_sweep_can_be_drawn_whatever_its_title(values, tmp_path):
    figure = plot(sweep(values, title=r"Львів: $5 \frac or $6"), "out.svg")
    assert len(figure.axes) == 3
    assert r"$5 \frac or $6" in (tmp_path / "out.svg").read_text()


def test_what_cannot_be_drawn_is_named():
    result = sweep({"beta": [0.2, 0.3]})
    with pytest.raises(InputError, match="two swept keys"):
        plot(result, kind="heatmap")
    with pytest.raises(InputError, match="unknown result 'R'"):
        plot(result, show=["R"])
    with pytest.raises(InputError, match=r"\.png"):
        plot(result, "out.docx")


def test_the_giant_rises_from_its_threshold_as_theory_says():
    """At the mean degree c, the giant among a share p is g = p (1 − exp(−c g))."""
    keys = {"model": "sir", "engine": "network", "network": {"nodes": 8000, "degree": 4}}
    found = analyse(Scenario(**keys))
    shares, expected = found["susceptible"].values, found["expected_share"].values
    np.testing.assert_allclose(expected, shares * -np.expm1(-4 * expected), atol=0.004)
    assert ((expected > 0) == (shares > found["threshold_random"].item())).all()
    np.testing.assert_allclose(found["giant_share"].sel(vaccination="random"), expected, atol=0.015)


def test_axes_have_meanings_and_units_and_can_be_logarithmic():
    output = {"series": ["U", "onset"], "peak": ["U"]}
    results = run(
        Scenario(
            model="seihurdp",
            days=50,
            population=1e5,
            output=output,
            sweep={"values": {"beta": [0.2, 0.4]}},
        )
    )
    active, onset, peak, day = plot(results, log=True).axes
    assert active.get_title("left").startswith("U (identified and isolated")
    assert [x.get_ylabel() for x in (active, onset, peak, day)] == [
        "people",
        "people a day",
        "people",
        "day",
    ]
    assert (active.get_yscale(), peak.get_xlabel()) == ("log", "beta (transmission rate, per day)")

"""Partial pooling, a curve for each zone, and the choice between models."""

import numpy as np
import pandas as pd
import pooled
import pytest
from epibatch.analysis import plot
from epibatch.engine import EpibatchWarning, InputError, Scenario
from epibatch.engine.store.attributes import StoreMetadata
from epibatch.fit import calibrate, compare, summary, to_arviz
from scipy import special, stats


def twenty_zones(people):
    """The logarithms of their shares have a standard deviation of exactly 0.2."""
    rng = np.random.default_rng(0)
    shares = 0.2 * np.exp(0.2 * stats.zscore(rng.normal(size=20)))
    return pooled.counts_of(shares, people, rng)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "nuts"])
@pytest.mark.parametrize("people", [1e5, 100], ids=["strong data", "weak data"])
def test_the_spread_and_its_interval_are_those_by_quadrature(people, method):
    counts = twenty_zones(people)
    result = calibrate(pooled.scenario_of(counts, people, intervals=method))
    spread = result.sel(parameter="spread")
    exact = pooled.spread_quantiles(counts, people, [0.05, 0.5, 0.95])
    found = [spread[name].item() for name in ("lower", "estimate", "upper")]
    # At 500 effective draws, a quantile in the tail is known to 3% of the interval's width.
    assert found == pytest.approx(exact, abs=0.1 * (exact[2] - exact[0]))
    if people == 1e5:
        assert np.log(found[1]) == pytest.approx(0.2, abs=0.025)
    if method == "nuts":
        assert result["diverged"].mean() < 0.005
        assert result["r_hat"].max() < 1.02
        assert result["ess"].min() > 400
    (panel,) = plot(result, kind="pooling").axes
    assert len(panel.get_yticklabels()) == 20


@pytest.mark.slow
def test_ranks_of_the_truth_are_uniform_and_intervals_cover():
    """Simulation-based calibration (Talts et al. 2018), with the truth drawn from the priors."""
    rng = np.random.default_rng(1)
    ranks, is_covered = [], []
    for _ in range(150):
        typical = np.exp(rng.uniform(*np.log(pooled.TYPICAL)))
        spread = rng.uniform(*pooled.SPREAD)
        shares = typical * spread ** rng.normal(size=8)
        result = calibrate(pooled.scenario_of(pooled.counts_of(shares, 400, rng), 400, starts=1))
        truth = np.r_[typical, spread, shares]
        ranks.append((result["draws"].values < truth).mean(0))
        is_covered.append((result["lower"].values <= truth) & (truth <= result["upper"].values))
    for own in np.transpose(ranks)[:3]:
        assert stats.kstest(own, "uniform").pvalue > 0.003
    assert 0.86 <= np.mean(is_covered) <= 0.94
    assert stats.binomtest(int(np.sum(is_covered, 0)[1]), 150, 0.9).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.newest
def test_pooling_by_hand_is_warned_of():
    scenario = pooled.scenario_of(twenty_zones(1e5)[:3], 1e5)
    free = {"tau": {"min": 0, "max": 3}}
    free["z"] = {"min": -5, "max": 5, "by": "zone", "prior": {"mean": 0, "sd": 1}}
    parameters = {"tau": 0.3, "z": 0, "rho": "0.2 * exp(tau * z)"}
    with pytest.warns(EpibatchWarning, match="tau × z pools the places by hand"):
        calibrate(scenario.replace({"fit.free": free, "parameters": parameters}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit.free.rho.prior.median": "typical * tpyo"}, "tpyo"),
        ({"fit.free.typical.prior": {"median": "typical", "factor": 2}}, "on its own key"),
        ({"fit.observe.cases.output": "spread * rho * total_out"}, "spread of a prior"),
        ({"fit.free.rho.zone_drift": 0.1}, "needs `by` and `every`"),
    ],
)
def test_a_prior_that_cannot_pool_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        calibrate(pooled.scenario_of(twenty_zones(1e5)[:3], 1e5).replace(changes))


@pytest.mark.slow
def test_each_zone_gets_its_own_curve():
    days = np.arange(43)
    slopes = {"rising": 0.02, "level": 1e-9, "falling": -0.02}
    rows = []
    for zone, slope in slopes.items():
        left = 1e6 * np.exp(-0.02 * np.expm1(slope * days) / slope)
        counts = np.random.default_rng(0).poisson(-np.diff(left, prepend=1e6))
        dates = pd.date_range("2030-01-01", periods=43)
        rows += [(date, zone, count) for date, count in zip(dates, counts, strict=True)]
    fit = {"data": pd.DataFrame(rows, columns=["date", "zone", "cases"]), "zone": "zone"}
    fit |= {"loss": "poisson", "observe": {"cases": {"output": "total_out", "kind": "new"}}}
    fit["free"] = {"gamma": {"min": 1e-3, "max": 1, "by": "zone", "every": 14, "zone_drift": 0.3}}
    zones = {"population": dict.fromkeys(slopes, 1e6)}
    result = calibrate(Scenario(model=pooled.MODEL, zones=zones, fit=fit | {"starts": 2}))
    estimate = result["estimate"].to_series()
    for zone, slope in slopes.items():
        last = estimate[[f"gamma.{zone}", "schedules.gamma.factors.3", f"gamma_by_zone_3.{zone}"]]
        # The last knot rests on some 50,000 cases.
        assert last.prod() == pytest.approx(0.02 * np.exp(42 * slope), rel=0.03)
    assert "9 knots of their own curves" in summary(result)


COUNTS = np.array([52, 41, 45, 30, 33, 19, 27, 15, 18, 9, 14, 8])


def decaying(counts=COUNTS, share=0.05, **fit):
    dates = pd.date_range("2030-01-01", periods=len(counts), freq="3D")
    fit = {"loss": "poisson", "starts": 2, "draws": 4000} | fit
    fit["data"] = pd.DataFrame({"date": dates, "ill": counts})
    fit["observe"] = {"ill": {"output": f"{share} * I"}}
    fit["free"] = {"gamma": {"min": 0.001, "max": 0.2}}
    return Scenario(model=pooled.MODEL, population=1000, fit=fit)


def pointwise_on_a_grid(share):
    means = 1000 * share * np.exp(-np.outer(np.linspace(0.001, 0.2, 4000), 3 * np.arange(12)))
    return stats.poisson.logpmf(COUNTS, means)


def exactly_left_out(share):
    """By observation: its predictive density under the posterior of all the others."""
    pointwise = pointwise_on_a_grid(share)
    whole = pointwise.sum(1, keepdims=True)
    return special.logsumexp(whole, 0) - special.logsumexp(whole - pointwise, 0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_compare_agrees_with_exact_leave_one_out(method, cli):
    shares = {"wrong": 0.035, "right": 0.05, "near": 0.052}
    for name, share in shares.items():
        calibrate(decaying(share=share, intervals=method), f"{name}.zarr")
    with pytest.warns(EpibatchWarning, match="do not choose between"):
        ranking = compare({name: f"{name}.zarr" for name in shares})
    assert ranking["model"].values[-1] == "wrong"
    best = exactly_left_out(shares[ranking["model"].values[0]])
    for name, share in shares.items():
        exact, own = exactly_left_out(share), ranking.sel(model=name)
        # The Monte Carlo error is about 0.03, and a Gaussian is a little off this posterior.
        assert own["elpd_loo"] == pytest.approx(exact.sum(), abs=0.15)
        assert own["elpd_diff_se"] == pytest.approx(np.sqrt(12) * np.std(exact - best), abs=0.15)
        assert own["aic"] == pytest.approx(
            2 - 2 * pointwise_on_a_grid(share).sum(1).max(), abs=0.01
        )
    printed = cli("compare", "wrong.zarr", "right.zarr", "-o", "ranking.csv")
    assert "the best by PSIS-LOO first" in printed.out
    assert pd.read_csv("ranking.csv")["model"].tolist() == ["right", "wrong"]
    if method == "nuts":
        assert to_arviz("right.zarr").log_likelihood["reports"].shape == (4, 1000, 12)


@pytest.mark.slow
def test_compare_says_when_it_cannot_be_relied_on():
    counts = np.r_[COUNTS[:-1], 400]
    ranking = compare(
        {x: calibrate(decaying(counts, share)) for x, share in (("a", 0.05), ("b", 0.06))}
    )
    assert ranking["unreliable"].min() >= 1
    assert "is unreliable" in StoreMetadata(ranking).warnings[0]


@pytest.mark.slow
@pytest.mark.newest
def test_compare_refuses_different_data_and_falls_back_on_aic(monkeypatch):
    first = calibrate(decaying(draws=200))
    for counts, reason in (
        (COUNTS[:-1], "12 observations"),
        (COUNTS + 1, "ill = 52 on 2030-01-01"),
    ):
        with pytest.raises(InputError, match=f"fits of different data.*{reason}"):
            compare({"a": first, "b": calibrate(decaying(counts, draws=200))})
    monkeypatch.setattr("epibatch.fit.comparison.has_arviz", lambda: False)
    with pytest.warns(EpibatchWarning, match="ranking is by AIC"):
        ranking = compare({"a": calibrate(decaying(share=0.03, draws=200)), "b": first})
    assert ranking["model"].values.tolist() == ["b", "a"]

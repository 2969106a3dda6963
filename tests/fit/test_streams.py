"""Several tables at their own resolutions, and the likelihoods of surveys and measurements."""

import numpy as np
import pandas as pd
import pytest
from epibatch.analysis import analyse, plot
from epibatch.engine import EpibatchWarning, InputError, Model, Scenario
from epibatch.fit import calibrate, forecast, log_density, log_likelihood, summary
from oracles import EXAMPLES
from scipy import optimize, stats

DAY_ZERO = pd.Timestamp("2030-01-01")
DAYS = np.array([2, 5, 5, 9, 14, 20])
DECAY = Model(
    compartments=["I", "R"],
    parameters={"gamma": 0.1},
    flows=[{"from": "I", "to": "R", "rate": "gamma", "name": "out"}],
)
ZONES = {"north": 600.0, "south": 400.0}
AGES = {"0-19": 0.2, "20-64": 0.5, "65+": 0.3}
RATES = {"0-19": 0.2, "20-64": 0.1, "65+": 0.05}
TESTED = np.array([40, 100, 7, 250, 1, 60])
POSITIVE = np.array([6, 43, 0, 151, 1, 50])
MEASURED = np.array([790.0, 640, 560, 380, 270, 110])
ERRORS = np.array([30, 10, 55, 20, 20, 5.0])


def table(days, **columns):
    return pd.DataFrame({"date": DAY_ZERO + pd.to_timedelta(days, "D"), **columns})


def one_series(series, data, **fit):
    fit |= {"data": data, "observe": {"y": series}, "starts": 2}
    fit["free"] = {"gamma": {"min": 0.01, "max": 1}}
    keys = {"population": 1000, "start": "2030-01-01", "tolerance": 1e-9}
    return Scenario(model=DECAY, fit=fit, **keys)


def censored(law, limit):
    return np.where(limit >= MEASURED, law.logcdf(limit), law.logpdf(MEASURED))


SURVEY = {"output": "R / N", "column": "positive", "out_of": "tested"}
LEVEL = {"output": "I", "column": "measured"}
# Each with its log-likelihoods by SciPy, from the share of people who are left.
LOSSES = {
    "binomial": (
        SURVEY | {"loss": "binomial"},
        lambda left: stats.binom.logpmf(POSITIVE, TESTED, 1 - left),
    ),
    "imperfect test": (
        SURVEY | {"loss": "binomial", "output": "(0.9 * R + (1 - 0.98) * I) / N"},
        lambda left: stats.binom.logpmf(POSITIVE, TESTED, 0.9 * (1 - left) + 0.02 * left),
    ),
    "beta_binomial": (
        SURVEY | {"loss": "beta_binomial", "dispersion": 25},
        lambda left: stats.betabinom.logpmf(POSITIVE, TESTED, 25 * (1 - left), 25 * left),
    ),
    "student_t": (
        LEVEL | {"loss": "student_t", "sd": 20, "degrees_of_freedom": 3},
        lambda left: stats.t.logpdf(MEASURED, 3, 1000 * left, 20),
    ),
    "column of sd": (
        LEVEL | {"loss": "normal", "sd": {"column": "error"}},
        lambda left: stats.norm.logpdf(MEASURED, 1000 * left, ERRORS),
    ),
    "detection limit": (
        LEVEL | {"loss": "normal", "sd": 40, "detection_limit": 270},
        lambda left: censored(stats.norm(1000 * left, 40), 270),
    ),
    "wastewater": (
        LEVEL | {"loss": "lognormal", "sd": 0.2, "detection_limit": 300},
        lambda left: censored(stats.lognorm(0.2, scale=1000 * left), 300),
    ),
}
REPORTS = table(DAYS, positive=POSITIVE, tested=TESTED, measured=MEASURED, error=ERRORS)


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_a_likelihood_is_scipys_and_the_fit_finds_its_maximum(name):
    """Two of the rows share a date, and each counts."""
    series, by_scipy = LOSSES[name]
    scenario = one_series(series, REPORTS)

    def exact(gamma):
        return by_scipy(np.exp(-gamma * DAYS)).sum()

    assert log_likelihood(scenario, {"gamma": 0.12}) == pytest.approx(exact(0.12), rel=1e-7)
    best = optimize.minimize_scalar(lambda gamma: -exact(gamma), (0.08, 0.12))
    result = calibrate(scenario)
    deviation = (result["upper"] - result["lower"]).item() / 3.29
    assert result["estimate"].item() == pytest.approx(best.x, abs=0.02 * deviation)
    assert result["log_likelihood"].item() == pytest.approx(-best.fun, abs=1e-3)
    assert f"log-likelihood {-best.fun:.2f} of 6 observations" in summary(result)
    assert plot(result).axes[0].get_ylabel()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["profile", "bootstrap", "evidence", "nuts", "abc"])
@pytest.mark.parametrize("name", ["beta_binomial", "student_t", "wastewater"])
def test_each_method_takes_each_likelihood(name, method):
    series, by_scipy = LOSSES[name]
    grid = np.linspace(0.01, 0.3, 3000)
    density = np.exp([by_scipy(np.exp(-gamma * DAYS)).sum() for gamma in grid])
    low, high = np.interp([0.05, 0.95], density.cumsum() / density.sum(), grid)
    result = calibrate(one_series(series, REPORTS, intervals=method))
    # On six reports, the methods that are no samplers differ from the posterior by this much.
    margin = (high - low) * (0.06 if method == "nuts" else 0.35)
    assert [result["lower"].item(), result["upper"].item()] == pytest.approx(
        [low, high], abs=margin
    )


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ({"distribution": "beta", "mean": 0.2, "sd": 0.1}, stats.beta(3, 12)),
        ({"distribution": "gamma", "mean": 0.2, "sd": 0.1}, stats.gamma(4, scale=0.05)),
    ],
)
@pytest.mark.usefixtures("x64")
def test_beta_and_gamma_priors_are_scipys(prior, law):
    series, by_scipy = LOSSES["binomial"]
    scenario = one_series(series, REPORTS).replace({"fit.free.gamma.prior": prior})

    def exact(gamma):
        mass = law.cdf(1) - law.cdf(0.01)
        return by_scipy(np.exp(-gamma * DAYS)).sum() + law.logpdf(gamma) - np.log(mass)

    assert float(log_density(scenario)({"gamma": 0.15})) == pytest.approx(exact(0.15), rel=1e-7)
    best = optimize.minimize_scalar(lambda gamma: -exact(gamma), (0.08, 0.12))
    assert calibrate(scenario)["estimate"].item() == pytest.approx(best.x, rel=1e-3)


def left(day, zone=None, ages=AGES):
    people = ZONES[zone] if zone else sum(ZONES.values())
    return sum(people * AGES[age] * np.exp(-RATES[age] * day) for age in ages)


def three_tables(write, **changes):
    """Counts by zone with a national row, levels by coarser ages, and a survey of everybody."""
    places = [*ZONES, "Total"]
    by_zone = table(
        np.repeat([0, 7, 14], 3), region=places * 3, n=[0, 0, 0, 300, 190, 500, 130, 99, 220]
    )
    by_age = table([3, 3, 10, 10], band=["0-64", "65+"] * 2, ill=[470, 265, 220, 170])
    survey = table([12], positive=[66], tested=[100])
    for name, rows in (("zones", by_zone), ("ages", by_age), ("survey", survey)):
        rows.assign(**changes.pop(name, {})).to_csv(f"{name}.csv", index=False)
    observe = {
        "cases": {"data": "zones.csv", "zone": "region", "column": "n", "output": "total_out"},
        "ill": {"data": "ages.csv", "age": "band", "output": "I"},
        "sero": SURVEY | {"data": "survey.csv", "loss": "binomial"},
    }
    observe["cases"]["kind"] = "new"
    fit = {"observe": observe, "loss": "poisson", "starts": 2}
    fit["free"] = {"gamma.65+": {"min": 0.001, "max": 1}}
    return Scenario(
        model=DECAY,
        start="2030-01-01",
        tolerance=1e-9,
        zones={"population": ZONES},
        ages={
            "population": {age: 1000 * share for age, share in AGES.items()},
            "contacts": np.eye(3),
        },
        parameters={"gamma": RATES},
        fit=fit,
    ).replace(changes)


def test_each_series_is_compared_at_its_own_resolution(write):
    scenario = three_tables(write)
    counts = [left(x - 7, zone) - left(x, zone) for x in (7, 14) for zone in (*ZONES, None)]
    bands = [["0-19", "20-64"], ["65+"]]
    levels = [left(day, ages=ages) for day in (3, 10) for ages in bands]
    exact = stats.poisson.logpmf([300, 190, 500, 130, 99, 220], counts).sum()
    exact += stats.poisson.logpmf([470, 265, 220, 170], levels).sum()
    exact += stats.binom.logpmf(66, 100, 1 - left(12) / 1000)
    assert log_likelihood(scenario, {"gamma.65+": 0.05}) == pytest.approx(exact, rel=1e-7)

    result = calibrate(scenario, "fit.zarr")
    assert result["observed_ill"].sel(date="2030-01-04", age_ill="0-64") == 470
    assert result["observed_sero"].dims == ("date",)
    panels = plot("fit.zarr").axes
    assert len(panels) == 3 + 2 + 1
    assert all(axes.get_ylabel() for axes in panels)
    assert len(plot(result, zone="north").axes) == 2
    assert {*forecast("fit.zarr", horizon=7)["target"].values} >= {"inc cases", "ill", "sero"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"survey": {"positive": [101]}}, r"sero.*survey.csv.*(row|line) 2.*101"),
        ({"ages": {"band": ["0-39", "40+"] * 2}}, r"ill.*ages.csv.*(row|line) \d.*20-64"),
        (
            {"zones": {"region": ["north", "east", "Total"] * 3}},
            r"cases.*zones.csv.*(row|line) 3.*east",
        ),
        ({"fit.observe.sero.out_of": None}, "sero.*needs `out_of`"),
        ({"fit.observe.ill.detection_limit": 5}, "ill.*`detection_limit` goes with"),
    ],
)
def test_bad_input_names_its_series_file_and_row(write, changes, message):
    with pytest.raises(InputError, match=message):
        calibrate(three_tables(write, **changes))


@pytest.mark.slow
@pytest.mark.newest
def test_an_output_that_is_no_share_is_warned_of():
    with pytest.warns(EpibatchWarning, match="must be a share from 0 to 1"):
        calibrate(one_series(SURVEY | {"loss": "binomial", "output": "R"}, REPORTS))


@pytest.mark.slow
def test_the_priors_predictions_are_drawn_beside_the_data(write, cli):
    scenario = one_series(LOSSES["column of sd"][0], REPORTS)
    found = analyse(scenario.replace({"fit.free.gamma.max": 0.2}), kind="prior")
    # Those left fall as gamma rises, and gamma is uniform. A quantile's error is 0.025 at most.
    share = (0.2 + np.log(found["prior_y"].sel(date="2030-01-10") / 1000) / 9) / 0.19
    np.testing.assert_allclose(share, found["quantile"], atol=0.08)
    assert plot(found).axes
    three_tables(write).save("saved")
    assert "sero" in cli("analyse", "saved/scenario.json", "--kind", "prior", "-o", "prior.png").out


@pytest.mark.slow
def test_four_streams_tell_the_share_reported_and_the_cases_alone_do_not():
    scenario = Scenario.load(EXAMPLES / "four_streams.toml")
    result = calibrate(scenario)
    truth = {"reported": 0.25, "ihr_younger": 0.01, "ihr_old": 0.08, "ifr": 0.005}
    own = result.sel(parameter=list(truth))
    deviation = np.log(own["upper"] / own["lower"]) / 3.29
    assert np.all(np.abs(np.log(own["estimate"] / [*truth.values()])) < 3 * deviation)
    assert deviation.max() < 0.1

    fit = scenario.spec.document()["fit"]
    fit["observe"] = {"cases": fit["observe"]["cases"]}
    fit["free"] = {key: fit["free"][key] for key in ("beta", "initial.E", "reported")}
    unused = dict.fromkeys(
        ["ihr", "is_old", "ihr_younger", "ihr_old", "ifr", "sensitivity", "specificity"]
    )
    parameters = {key: x for key, x in scenario.spec.parameters.items() if key not in unused}
    alone = calibrate(scenario.replace({"fit": fit, "parameters": parameters}))
    share = alone.sel(parameter="reported")
    assert not np.log(share["upper"] / share["lower"]) / 3.29 < 4 * deviation[0]

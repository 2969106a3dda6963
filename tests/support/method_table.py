"""Which method takes which engine, as the manual shows it. Run this file to print the table."""

from epibatch.engine import Scenario
from epibatch.fit.forecasting.predictive import why_no_forecast
from epibatch.fit.methods.registry import METHODS
from epibatch.fit.model.simulator import why_it_lacks

TRIGGER = {"triggers": {"closure": {"watch": "I", "on": 60, "off": 20, "factors": {"beta": 0.6}}}}
MODELS = {
    "`ode`": {},
    "`discrete`": {"engine": "discrete"},
    "`ode` with triggers": TRIGGER,
    "`discrete` with triggers": {"engine": "discrete"} | TRIGGER,
    "`stochastic`": {"engine": "stochastic"},
    "`stochastic` with triggers": {"engine": "stochastic"} | TRIGGER,
    "`lattice`": {"engine": "lattice", "lattice": {"groups": 4}},
    "`network`": {
        "engine": "network",
        "network": {"graph": "erdos_renyi", "degree": 12, "contact": "share"},
    },
}


def scenario_of(model, method, **fit):
    """With a delay, weekdays, a fitted dispersion, a prior and knots, on `generated.csv`."""
    cases = {"output": "total_infection", "kind": "new", "weekday": True}
    cases["delay"] = {"shares": [0.5, 0.3, 0.2]}
    # Only Sunday's ratio is left to be fitted.
    days = ("monday", "tuesday", "thursday", "friday", "saturday")
    ratios = {f"weekday_cases_{day}": 1 for day in days}
    beta = {"min": 0.1, "max": 2, "every": 40, "drift": 0.1, "prior": {"median": 0.5, "factor": 2}}
    usual = {"data": "generated.csv", "loss": "negative_binomial", "intervals": method}
    return Scenario(
        model="sir",
        start="2030-01-01",
        population=400,
        initial={"I": 20},
        parameters={"beta": 0.45, "gamma": 0.15} | ratios,
        fit=usual | {"observe": {"cases": cases}, "free": {"beta": beta}} | fit,
        **MODELS[model],
    )


def refusal(model, method):
    return why_it_lacks(METHODS[method].needs, scenario_of(model, method).spec)


def table():
    reasons = []

    def no(reason):
        reasons.extend([reason] * (reason not in reasons))
        return f"no ({reasons.index(reason) + 1})"

    def cell(model, method):
        if reason := refusal(model, method):
            return no(reason)
        if reason := why_no_forecast(scenario_of(model, method).spec):
            return f"yes; forecasts: {no(reason.partition('. ')[0])}"
        return "yes"

    rows = [["`intervals` on", *(f"`{name}`" for name in METHODS)], ["---"] * (1 + len(METHODS))]
    rows += [[model, *(cell(model, method) for method in METHODS)] for model in MODELS]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    notes = [f"{n}. {text[0].upper()}{text[1:]}." for n, text in enumerate(reasons, 1)]
    return "\n".join([*lines, "", *notes, ""])


if __name__ == "__main__":
    print(table())

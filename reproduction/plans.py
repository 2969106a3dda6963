"""The cheapest measures: one whose cost is known, one for Lviv, and one for a vaccine."""

import tempfile
from pathlib import Path

from epibatch.engine import run
from epibatch.fit import calibrate, optimise

from .page import Claim, Page, example, number

AGE_FILES = ["ukraine_contacts_by_age.csv", "population_by_age_2020.csv"]


def known(page: Page) -> None:
    plan = optimise(example("cheapest_measure"))
    page.compare(Claim("The least cost, by the closed form", "50.10", plan["cost"]))
    page.say("The best plan begins with a jump, which knots five days apart cannot make.")
    page.figure("cheapest_measure", "The plan, and the ill under it", plan)


def lviv(page: Page) -> None:
    with tempfile.TemporaryDirectory() as folder:
        calibrate(example("lviv_reports"), store := Path(folder, "fit.zarr"))
        plan = optimise(example("lviv_plan", {"sweep.fit": store}))
    cut = plan["control_cut"]
    page.say(
        f"The example `lviv_plan` reduces contacts by up to {cut.max().item():.0%}, and by over 1% "
        f"on {(cut > 0.01).sum().item()} days. That costs {number(plan['cost'], 1)} days without "
        f"any contact, and holds the limit in {plan['held'].item():.1%} of the fit's draws. Data: "
        "National Health Service of Ukraine."
    )
    page.figure("lviv_plan", "The plan for Lviv, and the sick under it", plan)


def vaccine(page: Page) -> None:
    scenario = example("ukraine_vaccine")
    plan = optimise(scenario)
    ages = plan["age"].values.tolist()
    output = {"final": ["deaths"], "sum_over": "age"}
    rules = {
        "no vaccine": {},
        "all ages alike": {"doses": 100_000},
        "the oldest first": {"doses": 100_000, "ages.priority": ages[::-1]},
    }
    deaths = {
        name: run(scenario.replace({"optimise": None, "output": output} | changes))["final_deaths"][
            0
        ]
        for name, changes in rules.items()
    }
    page.say("The example `ukraine_vaccine`, with illustrative rates. Contacts: Prem et al. 2021.")
    rows = [(name, number(x)) for name, x in (deaths | {"the plan": plan["cost"]}).items()]
    page.table(("", "deaths"), rows)
    gap = float(plan["cost"] / deaths["the oldest first"]) - 1
    page.say(
        f"The plan's deaths differ from those under the oldest first by {gap:+.1%}. The search "
        "starts from that rule, and finds nothing better. The rule turns to the next group at the "
        "instant when one is done. The plan changes gradually between its knots, and keeps 0.02% "
        "below the supply."
    )
    page.figure("ukraine_vaccine", "Doses by age, and the epidemic under them", plan)

"""Every built-in model."""

import re

import numpy as np
import oracles
import pytest
from epibatch.engine import Model, Scenario, run
from epibatch.engine.problem.compartmental import Problem
from epibatch.engine.problem.equations import Equations
from epibatch.engine.scenario.model import SPIN_MODELS, built_in_models

MODELS = [name for name in built_in_models() if name not in SPIN_MODELS]


def slopes(name, state, changes=()):
    model = Model.load(name)
    initial = dict(zip(model.compartments, state, strict=True))
    problem = Problem(Scenario(model=model, days=1, initial=initial, parameters=dict(changes)))
    equations = Equations(problem.dynamics, problem.fixed)
    return np.array(equations.field(0.0, equations.start, equations.settings((), ())))


@pytest.mark.parametrize("name", MODELS)
def test_people_are_conserved_or_births_and_deaths_balance(name):
    spec = Model.load(name).spec.document()
    for flow in spec["flows"]:
        flow["name"] = "born" if "from" not in flow else "died" if "to" not in flow else "moved"
    model = Model(**spec | {"meanings": {}})
    turnover = [] if model.closed else ["total_born", "total_died"]
    result = run(
        Scenario(model=model, days=200, output={"series": [*model.compartments, *turnover]})
    )
    people = sum(result[compartment] for compartment in model.compartments)
    change = 0 if model.closed else result["total_born"] - result["total_died"]
    np.testing.assert_allclose(people - change, 1, rtol=1e-12)
    assert min(result[compartment].min() for compartment in model.compartments) >= 0
    assert result[model.compartments[0]].min() < 0.9 * result[model.compartments[0]][0, 0]


@pytest.mark.parametrize("name", MODELS)
def test_it_has_a_source_meanings_an_example_and_a_diagram(name, cli, tmp_path):
    model = Model.load(name)
    assert model.spec.source
    assert {*model.compartments, *model.parameters} <= model.spec.meanings.keys()
    assert Scenario.load(oracles.EXAMPLES / f"{name}.toml").model == model
    assert cli("models", name, "-o", "flows.svg").code == 0
    # Matplotlib notes each text that it draws in a comment.
    texts = re.findall("<!-- (.*?) -->", (tmp_path / "flows.svg").read_text())
    assert set(model.compartments) <= set(texts)


@pytest.mark.parametrize("name", MODELS)
def test_the_printed_equations_are_those_computed(name, cli, x64):
    model = Model.load(name)
    state = np.random.default_rng(0).random(len(model.compartments))
    names = (
        model.parameters | dict(zip(model.compartments, state, strict=True)) | {"N": state.sum()}
    )
    names["lambda_"] = names.pop("lambda", 0)
    for observable, text in model.spec.observables.items():
        names[observable] = eval(text, {}, names)
    lines = cli("models", name).out.split("Equations\n")[1].split("\n\n")[0].splitlines()
    printed = [eval(line.split("=")[1].replace("lambda", "lambda_"), {}, names) for line in lines]
    np.testing.assert_allclose(slopes(name, state), printed, atol=1e-15)


def test_seird_war_on_day_100():
    last = run(Scenario.load(oracles.EXAMPLES / "seird_war.toml", {"tolerance": 1e-8})).isel(
        run=0, time=100
    )
    found = [last[name].item() for name in ("S", "E", "I1", "I2", "R", "D")]
    assert found == pytest.approx([26_391, 20_044, 363_991, 2_317_085, 6_528_460, 311_698], abs=0.6)


def test_seird_war_on_day_0(x64):
    start = [4_783_835, 49_502, 202_024, 404_047, 4_023_033, 105_229]
    S, _, *others = slopes("seird_war", start)
    assert [S, *others] == pytest.approx([-60_607.1, -2_206.3, 1_870.3, 6_906.8, 503.0], abs=0.06)
    # The thesis's hand calculation divides by n1 + n2 instead.
    first = run(Scenario.load(oracles.EXAMPLES / "seird_war.toml")).isel(run=0, time=0)
    assert S * sum(start) / (first["n1"] + first["n2"]) == pytest.approx(-108_338.4, abs=0.06)

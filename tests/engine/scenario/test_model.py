"""Expressions and model files."""

import math

import numpy as np
import pytest
from epibatch.engine import InputError, Model, Scenario, run
from epibatch.engine.expressions.expression import evaluate, parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 - 2 - 3", -4),
        ("12 / 3 / 2", 2),
        ("-x ** 2", -9),
        ("2 ** 3 ** 2", 512),
        ("2 ^ -1 * x", 1.5),
        ("1.5e1 + .5 * (x - 1)", 16),
        ("min(x, 2, 5) + max(x, 0)", 5),
        ("exp(log(x)) * sqrt(4) + cos(pi) + sin(0)", 5),
        ("lambda * β", 0.125),
        ("9 ** 9 ** 9", math.inf),
    ],
)
def test_arithmetic(text, value):
    assert evaluate(parse(text), {"x": 3.0, "lambda": 0.5, "β": 0.25}, np) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "2 x",
        "x +",
        "(x",
        "x.real",
        "__import__('os')",
        "exp(1, 2)",
        "min(1)",
        "x[0][1]",
        "x[]",
        "(" * 5000,
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_arithmetic_is_refused(text):
    with pytest.raises(InputError):
        parse(text)


def declare(flow=(), **keys):
    flow = {"from": "S", "to": "I", "rate": "beta", "contact": "I"} | dict(flow)
    return Model(
        **{"compartments": ["S", "I"], "parameters": {"beta": 0.3}, "flows": [flow]} | keys
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"flow": {"rate": "betta"}}, "flow S → I: unknown name 'betta'. Did you mean 'beta'"),
        ({"flow": {"to": "J"}}, "unknown compartment 'J'"),
        ({"flow": {"to": "S"}}, "must differ"),
        ({"flow": {"contact": "I * I"}}, "not a weighted sum"),
        ({"flow": {"contact": "I / N"}}, "The engine divides by N"),
        ({"flow": {"form": "S"}}, "unknown key 'form'. Did you mean 'from'"),
        ({"parameters": {"beta": 1, "I": 1}}, "declared twice"),
        ({"parameters": {"beta": 1, "N": 1}}, "reserved"),
        ({"observables": {"a": "b", "b": "a"}}, "defined by itself"),
        ({"initial": {"I": 1.5}}, "initial.I"),
    ],
)
def test_a_faulty_model_names_its_fault(keys, message):
    with pytest.raises(InputError, match=message):
        declare(**keys)


def test_a_users_file_is_found_beside_its_scenario(write):
    write(
        "study/mine.toml",
        """
        compartments = ["Здорові", "I"]
        parameters = { lambda = 0.1, births = 2 }
        flows = [{ from = "Здорові", to = "I", rate = "lambda" }, { to = "I", rate = "births" }]
        observables = { share = "I / N" }
        """,
    )
    path = write("study/scenario.toml", 'model = "mine.toml"\ndays = 10\npopulation = 100')
    result = run(Scenario.load(path))
    assert result["share"][0, 10] == pytest.approx(1 - 100 * np.exp(-1) / 120, rel=1e-5)

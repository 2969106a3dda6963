"""Input that is huge, or meant to do harm, gets a result or a clear error."""

import gzip
import math
import random
import tomllib
import zipfile
from contextlib import suppress

import numpy as np
import oracles
import pytest
from epibatch.analysis import plot
from epibatch.engine import InputError, Scenario, run
from epibatch.engine.common.files import MAX_BYTES
from epibatch.engine.expressions import expression
from epibatch.engine.sweep.sweep import Sweep
from epibatch.fit.calibration import check_fit

PIECES = ["x", "y", "2", "0.5", "1e3", "9", *"+-*/(),", "**", "exp(", "min(", "sqrt(", " "]
HOSTILE = ["__import__('os')", "x.real", "[]", "lambda: 1", "1e999", "\0", "٣", "'", "$", "x;y"]
FUNCTIONS = {"exp": math.exp, "sqrt": math.sqrt, "min": min}


def test_random_expressions_equal_pythons_or_are_refused():
    rng, compared = random.Random(1), 0
    for _ in range(30_000):
        words = rng.choices(PIECES * 4 + HOSTILE, k=rng.randint(1, 7))
        try:
            tree = expression.parse(text := " ".join(words))
        except InputError:
            continue
        assert not {*words} & {*HOSTILE} - {"1e999"}
        value = expression.evaluate(tree, {"x": 1.5, "y": 0.25}, np)
        with suppress(ArithmeticError, ValueError, TypeError):
            floats = " ".join(f"{word}.0" if word.isdecimal() else word for word in words)
            expected = float(eval(floats, FUNCTIONS | {"x": 1.5, "y": 0.25}))
            assert value == pytest.approx(expected, nan_ok=True), text
            compared += 1
    assert compared > 1000


def with_rate(rate, **keys):
    flows = f'flows = [{{ from = "A", to = "B", rate = "{rate}" }}]'
    return f'compartments = ["A", "B"]\n{flows}\n' + "\n".join(
        f"{k} = {v}" for k, v in keys.items()
    )


DOUBLING = "{" + ", ".join(f'o{i} = "o{i + 1} + o{i + 1}"' for i in range(60)) + ', o60 = "A"}'
CHAIN = "{" + ", ".join(f'o{i} = "o{i + 1} + 1"' for i in range(3000)) + ', o3000 = "A"}'
MODELS = {
    "a tower": (with_rate("9**9**9"), "inf"),
    "brackets": (with_rate("(" * 4000 + "1" + ")" * 4000), "150 operations deep"),
    "ten thousand brackets": (with_rate("(" * 10_000 + "1" + ")" * 10_000), "limit is 10,000"),
    "code": (with_rate("__import__('os').system('touch ran')"), "unknown function '__import__'"),
    "doubling": (with_rate("o0", observables=DOUBLING), "more than 20,000 operations"),
    "a chain": (with_rate("o0", observables=CHAIN), "deep"),
    "compartments": (f"compartments = {[f'C{i}' for i in range(501)]}", "at most 500"),
    "nesting": ("compartments = " + "[" * 10_000, "not valid TOML"),
    "size": ("#" * 2_000_001, "the limit is 2"),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_cannot_do_harm(cli, write, tmp_path, name):
    write("m.toml", MODELS[name][0])
    outcome = cli("check", write("s.toml", 'model = "m.toml"\ndays = 5'))
    assert outcome.code == 2
    assert MODELS[name][1] in outcome.err
    assert len(outcome.err) < 600
    assert not (tmp_path / "ran").exists()


MILLION = "{ from = 0, to = 1, count = 1000000 }"
SCENARIOS = {
    "days = 100001": "100000",
    'days = 5\nengine = "lattice"\nlattice.size = 10001': "10000",
    'days = 5\nengine = "network"\nnetwork.nodes = 10000001': "10000000",
    "days = 5\nreplicates = 1000000001": "1,000,000,000",
    f"days = 5\nsweep.values = {{ beta = {MILLION}, gamma = {MILLION} }}": "1,000,000,000",
    'days = 5\nzones.table = "large.csv"': "the limit is 500 MB",
    'days = 5\nzones.table = "large.gz"': "unpacked",
    'days = 5\nzones.table = "large.zip"': "unpacked",
}


@pytest.mark.parametrize("keys", SCENARIOS, ids=range(len(SCENARIOS)))
def test_each_limit_is_stated(cli, write, keys):
    if "large.csv" in keys:
        with open("large.csv", "wb") as file:
            file.truncate(MAX_BYTES + 1)
    if "large.gz" in keys:
        # The end of a gzip file gives the size of its last part only.
        write("large.gz", gzip.compress(bytes(MAX_BYTES // 50)) * 51)
    if "large.zip" in keys:
        with zipfile.ZipFile("large.zip", "w") as archive:
            archive.writestr("a.csv", "")
            archive.getinfo("a.csv").file_size = MAX_BYTES + 1
    outcome = cli("check", write("s.toml", f'model = "sir"\n{keys}'))
    assert outcome.code == 2
    assert SCENARIOS[keys] in outcome.err


ODD = [0, -1, 3, 0.5, 1e308, math.nan, math.inf, 10**30, True, "", "I", "9**9**9", "\0", "..", "/"]
ODD += [[], [[]], [0], ["x"], [1, "a"], {}, {"x": 1}, {"from": 1}, {"": {}}, "2021-13-45"]
SEEDS = [
    "sweep",
    "lockdown",
    "quarantine",
    "three_zones",
    "migration_2",
    "extinction",
    "sensitivity",
]
SEEDS += ["kuryliak", "potts", "ising_annealed", "simulated_wave", "growing_testing"]


def places(table):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield table, key
        if isinstance(value, dict | list):
            yield from places(value)


@pytest.mark.parametrize("name", SEEDS)
def test_a_damaged_scenario_is_planned_or_refused(name, monkeypatch):
    monkeypatch.setenv("EPIBATCH_DATA", str(oracles.EXAMPLES))
    rng, refused = random.Random(name), 0
    text = (oracles.EXAMPLES / f"{name}.toml").read_text()
    for _ in range(TRIALS := 120):
        document = tomllib.loads(text)
        table, key = rng.choice(list(places(document)))
        if rng.random() < 0.1:
            del table[key]
        else:
            table[key] = rng.choice(ODD)
        try:
            (check_fit if "fit" in document else Sweep)(Scenario(**document))
        except InputError:
            refused += 1
    assert TRIALS / 3 < refused < TRIALS


def test_damaged_text_is_read_or_refused(write):
    rng, refused = random.Random(0), 0
    original = (oracles.EXAMPLES / "lockdown.toml").read_bytes()
    for _ in range(500):
        text = bytearray(original)
        at = rng.randrange(len(text))
        text[at : at + rng.randint(0, 3)] = rng.choice([rng.randbytes(2), b"9" * 5000, b"[", b"."])
        try:
            Scenario.load(write("s.toml", bytes(text)))
        except InputError:
            refused += 1
    assert 100 < refused < 500


def test_labels_stay_text(cli, write):
    label = "$5 or $\\frac [bold]\x1b[2J"
    zones = {"population": {"$a$": 10, "$\\x$": 20}}
    result = run(Scenario(model="sir", days=5, title=label[:-4], zones=zones))
    figure = plot(result, "labels.svg")
    assert not figure._suptitle.get_parse_math()
    assert label[:-4] in figure.get_suptitle()
    write("zones.csv", f"zone,population\n{label},5\n{label},5")
    outcome = cli("check", write("s.toml", 'model = "sir"\ndays = 5\nzones.table = "zones.csv"'))
    assert "[bold]" in outcome.err
    assert "\x1b" not in outcome.err

"""What earlier releases stored and offered keeps working.

The stores in format_1 were written by a release. Never write them anew.
"""

import importlib
import inspect
import json
import shutil
import tomllib
import typing
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr
from epibatch.analysis import analyse, plot
from epibatch.cli.app import app
from epibatch.engine import InputError, Scenario, open_results, run
from epibatch.engine.schema.model import ModelSpec
from epibatch.engine.schema.scenario import ScenarioSpec
from epibatch.engine.schema.section import Section
from epibatch.fit import calibrate, forecast
from oracles import ROOT, error, integrate


@pytest.fixture
def _stores(tmp_path):
    shutil.copytree(ROOT / "tests/format_1", tmp_path, dirs_exist_ok=True)


@pytest.mark.usefixtures("_stores")
@pytest.mark.parametrize("name", ["sweep", "zoned", "fit", "drawn"])
def test_a_store_opens_whole_and_is_drawn(name, cli):
    ours = open_results(f"{name}.zarr")
    xr.testing.assert_identical(ours, xr.open_zarr(f"{name}.zarr", consolidated=False))
    assert ours.attrs["format_version"] == 1
    assert plot(ours).axes
    assert cli("export", f"{name}.zarr", "-o", "table.csv").code == 0


@pytest.mark.usefixtures("_stores")
def test_an_unfinished_sweep_is_resumed():
    before = open_results("sweep.zarr").load()
    assert before["status"].values.tolist() == [1, 0, 1]
    after = run("sweep.toml", "sweep.zarr")
    xr.testing.assert_equal(after.isel(run=[0, 2]), before.isel(run=[0, 2]))
    assert after.attrs.items() >= before.attrs.items()
    assert len(json.loads(after.attrs["writers"])) == 2
    beta = np.array([0.2, 0.4, 0.6])

    def field(t, y):
        return [-beta * y[0] * y[1] / 1000, (beta * y[0] / 1000 - 0.05) * y[1]]

    assert error(after["I"], integrate(field, [[990] * 3, [10] * 3], 20)[1]) < 1e-4


@pytest.mark.usefixtures("_stores")
def test_a_zoned_sweep_keeps_its_names():
    stored = run("zoned.toml", "zoned.zarr")
    assert stored["zone"].values.tolist() == ["Схід", "007"]
    assert (stored["I"].sel(zone="007", time=20) > 0).values.tolist() == [False, True]
    assert analyse(stored, run=1).attrs["kind"] == "zones"


@pytest.mark.usefixtures("_stores")
def test_a_fit_is_reported_without_fitting_again(cli):
    stored = calibrate("fit.toml", "fit.zarr", progress=pytest.fail)
    np.testing.assert_allclose(stored["estimate"], [0.12, 800], rtol=0.005)
    assert "90% interval (laplace)" in cli("fit", "fit.toml", "-o", "fit.zarr").out
    with pytest.raises(InputError, match="holds no draws"):
        forecast(stored)


@pytest.mark.usefixtures("_stores")
@pytest.mark.parametrize("changes", [{}, {"stochastic.steps_per_day": 10}])
def test_an_unfinished_stochastic_sweep_goes_on_by_its_own_law(changes):
    before = open_results("drawn.zarr").load()
    after = run(Scenario.load("drawn.toml", changes), "drawn.zarr")
    xr.testing.assert_equal(after.isel(run=slice(8)), before.isel(run=slice(8)))
    # The mean of the chain in steps of 0.1. The default method gives under 7,500.
    S, I = 99_000.0, 1000.0
    for _ in range(400):
        new = -S * np.expm1(-0.09 * I / 1e5)
        S, I = S - new, I * np.exp(-0.1) + new
    assert after["final_R"][8:].mean() == pytest.approx(1e5 - S - I, rel=0.05)
    assert "10 steps a day" in after.attrs["writers"]


@pytest.mark.usefixtures("_stores")
def test_damage_in_a_store_without_checksums_is_noticed(cli):
    before = open_results("sweep.zarr").load()
    Path("sweep.zarr/peak_I/c/0").write_bytes(b"short")
    with pytest.raises(InputError, match="peak_I/c/0"):
        open_results("sweep.zarr").load()
    assert "3 missing" in cli("status", "sweep.zarr", "--verify").out
    np.testing.assert_allclose(
        run("sweep.toml", "sweep.zarr")["peak_I"][0], before["peak_I"][0], rtol=1e-4
    )


def signature(function):
    """The arguments, and their defaults."""
    parameters = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
    return str(inspect.Signature(bare))


def python_names():
    found = {}
    for package in ("engine", "fit", "analysis"):
        module = importlib.import_module(f"epibatch.{package}")
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{package}.{name}"] = (
                "" if name.endswith(("Error", "Warning")) else signature(value)
            )
            for method in ("load", "replace", "save"):
                if hasattr(value, method):
                    found[f"{package}.{name}.{method}"] = signature(getattr(value, method))
    return found


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: " ".join(flag for one in command.params for flag in one.opts)
        for name, command in commands.items()
    }


def tables(schema, path):
    def sections(kind):
        if inspect.isclass(kind) and issubclass(kind, Section):
            yield kind
        for part in typing.get_args(kind):
            yield from sections(part)

    fields = {field.alias or name: field for name, field in schema.model_fields.items()}
    found = {path: " ".join(fields)}
    for key, field in fields.items():
        for section in sections(field.annotation):
            found |= tables(section, f"{path}.{key}")
    return found


def surface():
    keys = tables(ScenarioSpec, "scenario") | tables(ModelSpec, "model")
    return {"python": python_names(), "flags": flags(), "keys": keys}


@pytest.mark.parametrize("part", ["python", "flags", "keys"])
def test_the_public_names_are_those_listed(part):
    listed = tomllib.loads((ROOT / "tests/public_names.toml").read_text())
    assert surface()[part] == listed[part]

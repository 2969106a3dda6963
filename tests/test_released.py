"""What earlier releases stored and offered keeps working.

The stores in format_1 were written by a release. Never write them anew.
"""

import importlib
import inspect
import shutil
import tomllib
import typing

import numpy as np
import pytest
import typer
import xarray as xr
from epibatch.analysis import analyse, plot
from epibatch.cli.app import app
from epibatch.engine import InputError, open_results, run
from epibatch.engine.schema.model import ModelSpec
from epibatch.engine.schema.scenario import ScenarioSpec
from epibatch.engine.schema.section import Section
from epibatch.fit import calibrate, forecast
from oracles import ROOT, error, integrate


@pytest.fixture
def _stores(tmp_path):
    shutil.copytree(ROOT / "tests/format_1", tmp_path, dirs_exist_ok=True)


@pytest.mark.usefixtures("_stores")
@pytest.mark.parametrize("name", ["sweep", "zoned", "fit"])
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
    xr.testing.assert_identical(after.isel(run=[0, 2]), before.isel(run=[0, 2]))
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
            found[f"{package}.{name}"] = "" if value is InputError else signature(value)
            for method in ("load", "replace"):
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

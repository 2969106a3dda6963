"""Python objects in place of files, a real notebook, and what editors and shells are given."""

import json
import subprocess
import sys
import tomllib

import jsonschema
import nbformat
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from epibatch.analysis import analyse
from epibatch.engine import EpibatchWarning, InputError, Model, Scenario, run
from epibatch.fit import calibrate, forecast, summary
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from objects import ZONES, twins
from oracles import EXAMPLES, ROOT


def test_objects_and_files_give_equal_stores_and_can_be_saved():
    as_objects, as_files = twins()
    wanted, found = run(as_files), run(as_objects)
    xr.testing.assert_equal(found, wanted)
    again = run(Scenario.load(as_objects.save("study")))
    assert again.attrs["fingerprint"] == found.attrs["fingerprint"]
    other = as_objects.replace({"zones.table": ZONES.assign(population=[7000, 3001])})
    assert run(other, runs=[]).attrs["fingerprint"] != found.attrs["fingerprint"]


def test_an_object_passes_the_checks_of_a_file():
    with pytest.raises(InputError, match=r"<zones.table>: row 3, column 'population': '-1' is neg"):
        run(twins()[0].replace({"zones.table": ZONES.assign(population=[5, -1])}))


def test_a_graph_is_saved_and_an_array_is_a_list_of_edges():
    graph = nx.path_graph(6)
    scenario = Scenario(model="sir", engine="network", days=5, network={"file": graph})
    saved = Scenario.load(scenario.save("study"))
    np.testing.assert_array_equal(saved.graph.ends, np.array(graph.edges))
    for edges in (np.array(graph.edges), nx.to_pandas_edgelist(graph)):
        assert analyse(scenario.replace({"network": {"file": edges}}))["diameter"] == 5


@pytest.mark.slow
@pytest.mark.newest
def test_a_fit_to_objects_is_forecast_without_them_and_swept(capsys):
    days = pd.date_range("2030-01-01", periods=30)
    ill = pd.Series(np.round(500 * 0.9 ** np.arange(30)), days, name="I")
    fit = {"data": ill, "observe": {"I": "I"}, "free": {"gamma": {"min": 0.01, "max": 1}}}
    keys = {"model": "sir", "zones": {"table": ZONES}, "parameters": {"beta": 0}}
    found = calibrate(Scenario(**keys, initial={"I": 500}, fit=fit), "fit.zarr", progress=True)
    assert "running the draws" in capsys.readouterr().err
    assert "gamma      0.105" in summary("fit.zarr")
    assert list(json.loads(found.attrs["objects"])) == ["<zones.table>"]
    found.attrs["paths"] = "{}"
    assert forecast(found, horizon=1)["value"].sel(quantile=0.5) == pytest.approx(21.2, abs=0.3)
    swept = run(Scenario(**keys, days=10, sweep={"fit": found}), progress=True)
    assert "1 of 1" in capsys.readouterr().err
    assert swept["I"][0, -1].sum() == pytest.approx(500 * 0.9**10, rel=1e-3)
    assert analyse(ill, kind="pacf", settings={"counts": "level"}).attrs["kind"] == "pacf"


def test_a_model_and_a_scenario_print_as_a_summary_and_warnings_can_be_caught():
    assert "S'  = - beta * S * I / N" in str(Model.load("sir"))
    scenario = Scenario(model="sir", days=9, seed=3, sweep={"values": {"beta": np.arange(1, 100)}})
    assert "beta = [1, 2, 3, 4, 5, 6 and 93 more]" in str(scenario)
    with pytest.warns(EpibatchWarning, match="seed has no effect"):
        run(scenario, runs=[])


@pytest.mark.slow
def test_the_example_notebook_shows_each_figure_once(cli):
    assert cli("example", "notebook", ".").code == 0
    notebook = nbformat.read("notebook.ipynb", 4)
    # With pyplot's own hooks in place too, nothing may show twice.
    notebook.cells += [nbformat.v4.new_code_cell("%matplotlib inline\nplot(fit)")]
    notebook.cells += [nbformat.v4.new_code_cell("fit[['estimate']]")]
    manager = AsyncKernelManager(transport="ipc", ip="kernel")
    client = NotebookClient(notebook, manager, timeout=600)
    client.owns_km = True
    client.execute()
    shown = [
        [x.get("data", x) for x in cell.outputs] for cell in notebook.cells if "outputs" in cell
    ]
    assert [sum("image/png" in x for x in own) for own in shown] == [0, 0, 0, 1, 1, 1, 1, 0]
    assert shown[1][0]["text/plain"].startswith("A generated town\n  model")
    assert "90% interval" in shown[2][-1]["text/plain"] and "descending" in str(shown[2][:-1])
    assert shown[-1][0]["text/plain"].startswith("<xarray.Dataset>")
    assert "Warning" not in str([x.get("text") for own in shown for x in own])


def test_the_schemas_take_every_example_and_refuse_a_slip(cli):
    scenario, model = (
        jsonschema.Draft202012Validator(json.loads(cli("schema", kind).out))
        for kind in ("scenario", "model")
    )
    scenario.check_schema(scenario.schema)
    paths = [*EXAMPLES.glob("*.toml"), *(ROOT / "engine/models").glob("*.toml")]
    for path in [*paths, *(ROOT / "tests/cases").glob("*/*.toml")]:
        document = json.loads(json.dumps(tomllib.loads(path.read_text()), default=str))
        (model if "compartments" in document else scenario).validate(document)
    for slip in ({"dayz": 3}, {"days": "3"}, {"engine": "od"}, {"output": {"peek": ["I"]}}):
        assert not scenario.is_valid({"model": "sir"} | slip)
    assert not scenario.is_valid({"days": 3})


def test_a_shell_completes_a_command(monkeypatch):
    asked = {"_EPIBATCH_COMPLETE": "complete_bash", "COMP_WORDS": "epibatch opt", "COMP_CWORD": "1"}
    for name, value in asked.items():
        monkeypatch.setenv(name, value)
    done = subprocess.run([sys.executable, "-m", "epibatch.cli"], capture_output=True, text=True)
    assert done.stdout.split() == ["optimise"]

"""Sampled and listed designs, Sobol indices, and tables out."""

import numpy as np
import pandas as pd
import pytest
from epibatch.analysis import analyse, plot
from epibatch.engine import InputError, Model, Scenario, open_results, run
from epibatch.engine.store import export
from epibatch.engine.sweep.sweep import Sweep
from scipy.stats import qmc

RANGES = {"beta": {"from": 0.2, "to": 0.6}, "initial.I": {"from": 1e-6, "to": 1e-2, "log": True}}


def sweep(design, values=RANGES, **keys):
    return Scenario(
        model="sir",
        days=20,
        output={"final": ["R"]},
        sweep={"design": design, "values": values} | keys,
    )


def units(result):
    return np.stack([(result["beta"] - 0.2) / 0.4, (np.log10(result["initial.I"]) + 6) / 4], 1)


def test_a_sobol_design_is_scipys_sequence_and_any_run_can_be_had_alone():
    scenario = sweep("sobol", samples=1024).replace({"seed": 5})
    result = run(scenario, "out.zarr")
    np.testing.assert_allclose(units(result), qmc.Sobol(2, rng=5).random(1024), atol=1e-12)
    assert Sweep(scenario).design.values(np.array([777]))["beta"][0] == result["beta"][777].item()
    alone = Scenario(
        model="sir",
        days=20,
        parameters={"beta": result["beta"][777].item()},
        initial={"I": result["initial.I"][777].item()},
    )
    assert result["final_R"][777] == pytest.approx(run(alone)["R"][0, -1].item(), rel=1e-4)
    assert len(plot(result).axes[0].collections[0].get_offsets()) == 1024
    with pytest.raises(InputError, match="only a grid"):
        open_results("out.zarr", unstack=True)


@pytest.mark.parametrize("samples", [3, 1000])
def test_a_latin_hypercube_has_one_sample_in_each_part(samples):
    points = units(Sweep(sweep("lhs", samples=samples)).design.values(np.arange(samples)))
    assert (np.arange(samples) == np.sort((points * samples).astype(int), 0).T).all()
    assert samples < 100 or abs(np.corrcoef(points.T)[0, 1]) < 4 / np.sqrt(samples)


def test_a_table_gives_a_run_for_each_row(write):
    write("runs.csv", "beta,model,days\n0.5,seir,9\n0.2,sir,20\n0.5,sir,20")
    result = run(sweep("table", {}, table="runs.csv").replace({"replicates": 2}))
    assert result["beta"].values.tolist() == [0.5, 0.5, 0.2, 0.2, 0.5, 0.5]
    grid = run(sweep("grid", {"beta": [0.2, 0.5]}))
    np.testing.assert_array_equal(result["final_R"][[2, 4]], grid["final_R"])
    assert result["final_R"][0] < result["final_R"][4] / 10


@pytest.mark.parametrize(
    ("arguments", "keys", "message"),
    [
        (("sobol",), {}, "`samples`"),
        (("grid",), {}, "the range of beta needs `count`"),
        (("sobol",), {"samples": 100, "sensitivity": True}, "power of two"),
        (("lhs", {"days": {"from": 5, "to": 9}}), {"samples": 4}, "so list them"),
        (("table", {}), {"table": "slip.csv"}, "row 3, column 'beta': '0,3' is not a number"),
        (("table", {}), {"table": "unknown.csv"}, "unknown parameter or key 'bta'"),
    ],
)
def test_a_mistake_in_a_design_is_named(write, arguments, keys, message):
    write("slip.csv", "beta;gamma\n0.2;0.1\n0,3;0.1")
    write("unknown.csv", "bta\n0.2")
    with pytest.raises(InputError, match=message):
        run(sweep(*arguments, **keys))


def test_sobol_indices_of_the_ishigami_function(cli):
    model = Model(
        compartments=["A", "B"],
        parameters=dict.fromkeys(["x1", "x2", "x3"], 0),
        flows=[{"from": "A", "to": "B", "rate": 0}],
        observables={"y": "sin(x1) + 7 * sin(x2) ** 2 + 0.1 * x3 ** 4 * sin(x1)"},
    )
    values = {name: {"from": -np.pi, "to": np.pi} for name in model.parameters}
    design = {"design": "sobol", "samples": 8192, "sensitivity": True, "values": values}
    found = analyse(
        run(Scenario(model=model, days=1, sweep=design, output={"final": ["y"]}), "out.zarr")
    ).isel(result=0)
    for order, known in (
        ("first_order", [0.3139, 0.4424, 0]),
        ("total_order", [0.5576, 0.4424, 0.2437]),
    ):
        np.testing.assert_allclose(found[order], known, atol=0.005)
        assert ((found[f"{order}_lower"] < known) & (known < found[f"{order}_upper"])).all()
        assert (found[f"{order}_upper"] - found[f"{order}_lower"] < 0.07).all()
    assert "0.44" in cli("analyse", "out.zarr", "-o", "indices.png").out


def test_export_in_pieces_keeps_numbers_and_text(cli, monkeypatch):
    monkeypatch.setattr(export, "ROWS_AT_ONCE", 30)
    zones = {"population": {"=1+1": 100, "Львів, центр": 300, "007": 50}}
    output = {"series": ["I"], "peak": ["I"]}
    result = run(
        sweep("grid", {"beta": [0.2, 0.3, 0.4]}).replace(
            {"zones": zones, "output": output, "days": 4, "start": "2021-02-15"}
        ),
        "out.zarr",
    )

    assert cli("export", "out.zarr", "-o", "peaks.csv").code == 0
    table = pd.read_csv("peaks.csv", dtype={"zone": str})
    assert list(table) == ["run", "zone", "beta", "replicate", "status", "peak_I", "peak_day_I"]
    assert table["zone"].tolist() == ["'=1+1", "Львів, центр", "007"] * 3
    np.testing.assert_allclose(table["peak_I"], result["peak_I"].values.ravel(), rtol=1e-14)
    assert cli("export", "out.zarr", "-o", "peaks.csv").code == 2

    assert "45 rows" in cli("export", "out.zarr", "-o", "series.parquet", "--show", "I").out
    table = pd.read_parquet("series.parquet")
    np.testing.assert_array_equal(table["I"], result["I"].values.ravel())
    assert (table["zone"][0], table["date"][3]) == ("=1+1", pd.Timestamp("2021-02-16"))

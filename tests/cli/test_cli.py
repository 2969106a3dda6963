"""The commands, as a user meets them."""

import re

import numpy as np
import oracles
import pytest
from epibatch.cli.commands.example import shipped
from epibatch.engine import open_results

GOOD = 'model = "sir"\ndays = 20\n'


def test_an_overflow_is_marked_spoils_nothing_and_exits_with_3(cli, write):
    write(
        "growth.toml",
        'compartments = ["A"]\nparameters = {r = 0}\nflows = [{to = "A", rate = "r * A"}]',
    )
    rates = [0.01, 0.02, 0.03, 900.0, 0.04, 0.05, 0.06, 0.07]
    write("s.toml", f'model = "growth.toml"\ndays = 20\n[sweep.values]\nr = {rates}')
    outcome = cli("run", "s.toml", "-o", "out.zarr")
    assert outcome.code == 3
    assert "7 good, 1 failed" in outcome.out
    result = open_results("out.zarr")
    assert result["status"].values.tolist() == [1, 1, 1, 2, 1, 1, 1, 1]
    assert result["A"][3].isnull().all()
    good = result.drop_isel(run=3)
    np.testing.assert_allclose(good["A"], np.exp(good["r"] * good["time"]), rtol=1e-4)
    assert cli("plot", "out.zarr").code == 0


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (GOOD + "populaton = 5", [], "s.toml: unknown key 'populaton'. Did you mean 'population'?"),
        (GOOD + "[parameters]\nbetta = 1", [], "unknown parameter 'betta'. Did you mean 'beta'?"),
        (
            GOOD + "[parameters]\ngamma = -1",
            [],
            "flow I → R: the rate is -1, but must be 0 or more",
        ),
        (GOOD + "[sweep.values]\ngamma = [0.1, -0.2]", [], "(with gamma = -0.2)"),
        (GOOD + "population = 10\n[initial]\nI = 11", [], "add up to 11, more than the population"),
        ('model = "absent.toml"\ndays = 5', [], "absent.toml: no such file"),
        (None, [], "s.toml: no such file"),
        ('model = "sir"', [], "days: this key is required"),
        ('model = "sir', [], "not valid TOML"),
        (GOOD + "[parameters]\nbeta = nan", [], "parameters.beta: should be a finite number"),
        (GOOD + "[output]\npeak = ['X']", [], "output.peak: unknown output 'X'"),
        (GOOD, ["--set", "bta=1"], "Did you mean 'beta'?"),
        (GOOD, ["--set", "beta"], "write KEY=VALUE"),
        (GOOD + "[sweep.values]\nbeta = [1]", ["--set", "beta=2"], "because it is swept"),
        (GOOD + "sweep.values.population = [5, 0]", [], "population is 0, but must be above 0"),
        (GOOD, ["--shard", "2/2"], "I from 0 to N - 1"),
        (GOOD, ["--runs", "0-5"], "there is no run 1"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "",
)
def test_a_mistake_gives_one_message_code_2_and_no_store(
    cli, write, tmp_path, text, flags, message
):
    if text:
        write("s.toml", text)
    outcome = cli("run", "s.toml", "-o", "out.zarr", *flags)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
    assert outcome.err.count("\n") == 1
    assert not list(tmp_path.glob("*out.zarr*"))


def test_missing_lviv_data_names_the_command_that_gets_it(cli, tmp_path):
    outcome = cli("fit", oracles.EXAMPLES / "lviv.toml", "-o", "out.zarr")
    assert outcome.code == 2
    assert "epibatch data lviv" in outcome.err
    assert not (tmp_path / "out.zarr").exists()


def test_the_summary_says_what_to_type_next(cli, write):
    write("s.toml", GOOD)
    outcome = cli(
        "run", "s.toml", "-o", "my out.zarr", "--set", "initial.I=0.25", "--set", "days=5"
    )
    assert outcome.code == 0
    assert "epibatch plot 'my out.zarr'" in outcome.out
    assert open_results("my out.zarr")["I"].shape == (1, 6)
    assert open_results("my out.zarr")["I"][0, 0] == 0.25


def test_check_counts_runs_and_bytes(cli):
    outcome = cli("check", oracles.EXAMPLES / "sweep.toml")
    assert "100,000 = 400 beta × 250 alpha" in outcome.out
    assert "2.4 MB" in outcome.out


def test_models_lists_and_describes(cli):
    assert {"sir", "seir", "seirs1", "seirs2", "seihurdp"} <= set(cli("models").out.split())
    assert "share of cases identified" in cli("models", "seihurdp").out
    assert cli("models", "seirs9").code == 2


AFTER_LVIV = ["lviv_plan", "lviv_scenarios"]


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped())
def test_every_example_is_valid_once_copied(cli, name, request):
    assert cli("example", name, "copy").code == 0
    outcome = cli("check", f"copy/{name}.toml")
    if "EPIBATCH_DATA" in outcome.err:
        request.getfixturevalue("reference_data")
        if name in AFTER_LVIV:
            cli("fit", oracles.EXAMPLES / "lviv_reports.toml", "-o", "copy/lviv_reports.zarr")
        outcome = cli("check", f"copy/{name}.toml")
    # A hub's feed has corrections, and Prem et al.'s matrix no labels. Both are reported.
    expected = r".*(negative correction|does not name its 16 bands).*\n"
    assert (outcome.code, re.sub(expected, "", outcome.err)) == (0, "")


def test_an_edited_example_is_never_replaced(cli, write):
    mine = write("sweep.toml", "# my edits")
    assert cli("example", "sweep", ".").code == 2
    assert mine.read_text() == "# my edits"


def test_control_characters_in_a_title_are_shown(cli, write):
    write("s.toml", 'title = "\\u001b[2J[bold]x"\n' + GOOD)
    assert cli("run", "s.toml", "-o", "out.zarr").out.startswith("\\x1b[2J[bold]x\n")

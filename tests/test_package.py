"""The package as a whole: layers, installation, and behaviour across processes."""

import ast
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from epibatch.analysis import plot
from epibatch.analysis.registry import ANALYSES
from epibatch.engine import Scenario, open_results, run
from epibatch.engine.compiling.layout import layout_for
from epibatch.engine.schema.engines import TRAITS, Traits
from epibatch.engine.simulators.base import Engine, Results
from epibatch.engine.simulators.registry import ENGINES, Entry
from oracles import ROOT

LAYERS = ("kernels", "engine", "fit", "analysis", "slurm", "cli")
# A package may import only those before it.
ORDER = re.findall(
    r"\S+",
    """
    kernels.primitives kernels.fused kernels.compartmental kernels.stochastic
    kernels.individual kernels
    engine.common engine.distributions engine.schema engine.io.notation engine.io
    engine.io.case_tables engine.graphs
    engine.expressions engine.scenario engine.population engine.problem.values engine.problem
    engine.compiling engine.simulators engine.gradients engine.store engine.jobs engine.sweep engine
    fit.optimisers fit.data fit.model fit.methods fit.forecasting fit.control fit
    analysis.sweeps analysis.scenarios analysis.series analysis.publications analysis.reports
    analysis.plots analysis.plots.fitted analysis slurm cli
    """,
)
SOURCES = [path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]
COMMAND = Path(sys.executable).with_name("epibatch")


def call(*words, **environment):
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, env=os.environ | environment
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def assert_recovered(fit):
    """The values that the demo's reports were generated with."""
    found = fit["estimate"].sel(parameter=["mu", "death_delay", "recovery_delay"]).values
    assert found == pytest.approx([0.02, 14, 30], rel=0.15)


def place(module):
    """Of the innermost package that a module belongs to."""
    within = [name for name in ORDER if f"{module}.".startswith(f"{name}.")]
    return ORDER.index(max(within, key=len))


def imports(path):
    """The modules that a file imports: ours, and the top names of other people's."""
    package, ours, theirs = path.relative_to(ROOT).parts[:-1], set(), set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            theirs |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            theirs.add(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom):
            base = [*package[: len(package) + 1 - node.level], *filter(None, [node.module])]
            ours |= {".".join([*base, alias.name]) for alias in node.names}
    return ours, theirs


def test_imports_point_one_way():
    assert len(SOURCES) > 200
    for path in SOURCES:
        own, (ours, theirs) = ".".join(path.relative_to(ROOT).parts[:-1]), imports(path)
        assert own in ORDER or own.startswith(("cli", "fit.methods", "analysis.page")), own
        assert not [name for name in ours if place(name) > place(own)], path
        assert "epibatch" not in theirs, path
        assert own.startswith("analysis") or "matplotlib" not in theirs, path
        if own.startswith("kernels"):
            assert not theirs & {"pathlib", "os", "tomllib", "zarr"}, path
        if own == "slurm":
            assert not [name for name in ours if name.startswith(("fit", "analysis"))], path


def test_folders_are_small_and_hide_nothing_in_their_init():
    for folder in {path.parent for path in SOURCES}:
        assert len(list(folder.glob("*.py"))) <= 18, folder
        if folder.parent != ROOT:
            assert len(ast.parse((folder / "__init__.py").read_text()).body) == 1, folder


def test_no_state_hides_in_text_keys_and_nothing_tests_an_engines_name():
    for path in SOURCES:
        text = path.read_text()
        assert not re.search(r"""["']@\w""", text), path
        assert not re.search(r"""engine["'\]]* *(==|!=|in [({\[])""", text), path


def test_no_loop_stands_for_an_if():
    for path in SOURCES:
        for loop in ast.walk(ast.parse(path.read_text())):
            if isinstance(loop, ast.For):
                runs_once = isinstance(loop.body[-1], ast.Raise | ast.Return | ast.Break)
                can_skip = any(isinstance(node, ast.Continue) for node in ast.walk(loop))
                assert can_skip or not runs_once, f"{path}:{loop.lineno}"


def test_the_help_names_every_analysis(cli):
    words = re.findall(r"\w+", cli("analyse", "--help").out)
    assert not set(ANALYSES) - set(words)


def test_an_engine_needs_only_its_adapter_and_a_line_in_each_table(monkeypatch):
    class Halving(Engine):
        def __init__(self, problem):
            self.layout = layout_for(problem)

        def compute(self, varied, runs):
            return Results({"final_I": varied["beta"] / 2}, np.ones(len(runs), np.int8))

    monkeypatch.setitem(TRAITS, "halving", Traits())
    monkeypatch.setitem(ENGINES, "halving", Entry(Halving))
    keys = {"sweep": {"values": {"beta": [0.2, 0.6]}}, "output": {"final": ["I"]}}
    run(Scenario(model="sir", engine="halving", days=3, **keys), "out.zarr")
    assert open_results("out.zarr")["final_I"].values.tolist() == [0.1, 0.3]
    assert plot("out.zarr").axes


def test_help_imports_no_jax():
    done = call(COMMAND, "run", "--help", PYTHONPROFILEIMPORTTIME="1")
    assert "--shard" in done.stdout
    assert "typer" in done.stderr
    assert "jax" not in done.stderr


@pytest.mark.slow
@pytest.mark.newest
def test_a_host_programs_jax_is_left_alone():
    program = """
import os, jax
before = dict(jax.config.values), dict(os.environ)
import epibatch.analysis, epibatch.fit
from epibatch.engine import Scenario, run
assert run(Scenario(model="sir", days=3))["I"].dtype == "float64"
after = dict(jax.config.values), dict(os.environ)
for old, new in zip(before, after):
    assert {key: new[key] for key in old} == old
assert "XLA_FLAGS" not in after[1].keys() - before[1].keys()
"""
    call(sys.executable, "-c", program)


@pytest.mark.slow
def test_a_second_command_compiles_nothing_and_gives_the_same_numbers(write, tmp_path):
    write("s.toml", 'model = "seirs1"\ndays = 50\n[sweep.values]\nbeta = [0.3, 2, 900]')
    caches, own = [], {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "compiled")}
    for seed in "12":
        call(COMMAND, "run", "s.toml", "-o", f"{seed}.zarr", PYTHONHASHSEED=seed, **own)
        done = sorted(path.name for path in (tmp_path / "compiled").iterdir())
        caches.append(done)
    assert sum(name.startswith(("fused", "program")) for name in caches[0]) >= 2
    assert caches[0] == caches[1]
    xr.testing.assert_identical(open_results("1.zarr"), open_results("2.zarr"))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
@pytest.mark.slow
def test_a_million_runs_take_little_more_memory_and_few_files(write, tmp_path):
    program = """
import re, sys
from epibatch.engine import Scenario, run
for count in (10**4, 10**6):
    sweep = {"values": {"beta": {"from": 0.1, "to": 0.3, "count": count}}}
    run(Scenario(model="sir", days=60, sweep=sweep), f"{count}.zarr")
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    few, many = map(int, call(sys.executable, "-c", program).stdout.split())
    files = [path for path in (tmp_path / "1000000.zarr").rglob("*") if path.is_file()]
    stored = sum(path.stat().st_size for path in files)
    shutil.rmtree(tmp_path / "1000000.zarr")
    assert stored > 1.4e9
    assert (many - few) * 1024 < 1e9
    assert len(files) < 1000


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_works_outside_the_checkout(source, tmp_path):
    copy = tmp_path / "checkout"
    shutil.copytree(
        ROOT, copy, ignore=shutil.ignore_patterns(".*", "out", "build", "*.egg-info", "__pycache__")
    )
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", "dist", copy)
        (target,) = (tmp_path / "dist").glob("*.whl")
        with zipfile.ZipFile(target) as wheel:
            packed = {name for name in wheel.namelist() if ".dist-info" not in name}
        files = [path for folder in (*LAYERS, "examples") for path in (copy / folder).rglob("*.*")]
        assert packed == {f"epibatch/{path.relative_to(copy)}" for path in files}
    else:
        git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@localhost")
        for step in (("init",), ("add", "."), ("commit", "--no-gpg-sign", "-m", "Copy")):
            call(*git, *step)
        target = f"git+{copy.as_uri()}"

    # The dependencies are borrowed from this environment, so that no index is contacted.
    home = tmp_path / "env"
    venv.create(home)
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed")
    call(
        home / "bin/python", "-m", "pip", "install", "--disable-pip-version-check", *offline, target
    )
    shutil.rmtree(copy)
    where = call(home / "bin/python", "-c", "import epibatch.cli; print(epibatch.cli.__file__)")
    assert where.stdout.startswith(str(packages))

    epibatch = home / "bin/epibatch"
    for name, verb in (("sweep", "run"), ("simulated_reports", "fit")):
        call(epibatch, "example", name, "study")
        done = call(epibatch, verb, f"study/{name}.toml", "-o", f"{name}.zarr")
        call(epibatch, "plot", f"{name}.zarr")
    assert (open_results("sweep.zarr")["status"] == 1).all()
    assert "generated data" in done.stdout
    assert_recovered(open_results("simulated_reports.zarr"))


@pytest.mark.slow
def test_the_lowest_declared_versions_run_the_demo():
    if not (ROOT / ".venv/lowest/installed").exists():
        reason = "`make test-slow` installs the environment that this needs"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    python, own = ROOT / ".venv/lowest/bin/python", {"JAX_COMPILATION_CACHE_DIR": "compiled"}
    listed = call(python, "-m", "pip", "freeze").stdout.lower().replace("_", "-")
    for need in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        name, version = need.partition(",")[0].split(">=")
        assert re.search(rf"^{name}=={re.escape(version)}(\.0)*$", listed, re.MULTILINE), need
    for name, verb in (("sweep", "run"), ("simulated_reports", "fit")):
        for words in (
            (verb, ROOT / f"examples/{name}.toml", "-o"),
            ("plot",),
            ("status", "--verify"),
        ):
            assert (
                "Warning"
                not in call(python, "-m", "epibatch.cli", *words, f"{name}.zarr", **own).stderr
            )
    assert (open_results("sweep.zarr")["status"] == 1).all()
    assert_recovered(open_results("simulated_reports.zarr"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "pattern"),
    [("analyse s.toml", "jit_*-cache"), ("run s.toml -o out.zarr --overwrite", "program-*")],
    ids=["jax", "ours"],
)
def test_a_file_of_xlas_code_that_is_cut_short_is_made_anew(words, pattern, write, tmp_path):
    write("s.toml", 'model = "sir"\ndays = 5\nbackend = "xla"')
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "compiled")}
    words = COMMAND, *words.split()
    call(*words, **own)
    path = max((tmp_path / "compiled").glob(pattern), key=lambda path: path.stat().st_size)
    path.write_bytes(path.read_bytes()[:100])
    assert "Warning" not in call(*words, **own).stderr
    assert path.stat().st_size > 100

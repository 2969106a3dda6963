import os
import shutil
import sys
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import jax
import pytest
from epibatch.cli.app import main
from epibatch.cli.process import processor
from epibatch.engine import Scenario
from epibatch.engine.common import identity
from epibatch.engine.compiling import batching
from hypothesis import HealthCheck, settings

REFERENCE_DATA = os.environ.get("EPIBATCH_DATA") and os.path.abspath(os.environ["EPIBATCH_DATA"])

# Tests, their workers and their child processes share compiled code, from one run to the next too.
CACHE = Path(sys.prefix, "test-cache").resolve() / processor()
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

# The same examples in every run, however long they take to compile. All share their test's folder.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _isolated(monkeypatch, tmp_path):
    """No test reads or writes the user's folders."""
    monkeypatch.setenv("EPIBATCH_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(CACHE))
    monkeypatch.chdir(tmp_path)
    # What a command prints must not depend on how busy the machine is.
    monkeypatch.setattr("epibatch.cli.terminal.QUIET_SECONDS", 1000)
    monkeypatch.setattr("epibatch.cli.terminal.LOG_INTERVAL", 1000)


@pytest.fixture
def reference_data(monkeypatch):
    if not (REFERENCE_DATA and Path(REFERENCE_DATA, "ukraine_oblasts.csv").exists()):
        reason = "EPIBATCH_DATA does not name the folder of reference data"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    monkeypatch.setenv("EPIBATCH_DATA", REFERENCE_DATA)
    return Path(REFERENCE_DATA)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def afresh(monkeypatch):
    """Call it to forget the kernels that this process has compiled. From then on they are traced,
    since no key on disk knows what a test has patched."""

    def forget():
        monkeypatch.setattr(batching, "_tiled", lru_cache(batching._tiled.__wrapped__))
        monkeypatch.setattr(identity, "key_of", lambda *given: None)

    return forget


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(monkeypatch, capsys):
    """Call the command in this process, which saves importing JAX each time."""

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["epibatch", *map(str, words)])
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:  # noqa: PT012
            patch.setattr(os, "environ", dict(os.environ))
            main()
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return call


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.fixture
def case(tmp_path):
    """Copy a folder of `cases` here and load its scenario. In a keyword, `__` stands for a dot."""

    def load(folder, name="s.toml", changes=(), **keywords):
        shutil.copytree(Path(__file__).parent / "cases" / folder, tmp_path, dirs_exist_ok=True)
        dotted = {key.replace("__", "."): value for key, value in keywords.items()}
        return name and Scenario.load(name, dict(changes) | dotted)

    return load

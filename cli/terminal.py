"""Progress on a terminal or in a log, and commands that can be pasted."""

import shlex
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from ..engine.common.printing import warn
from ..engine.common.progress import bar
from .stopping import Stop

# A log file gets a line of progress this often, in seconds.
LOG_INTERVAL = 30
QUIET_SECONDS = 3
COMPILING = "Compiling the model, and computing its first runs. The next command reuses the code."


def command(*words: object) -> str:
    """A command that can be pasted into a shell."""
    return shlex.join(["epibatch", *map(str, words)])


def first_command(keys: Mapping[str, Any], path: Path, *flags: str) -> str:
    """What a scenario with these keys is made for."""
    store = path.with_suffix(".zarr")
    if keys.get("optimise"):
        return command("optimise", path, "-o", store, *flags)
    if keys.get("forecast"):
        return command("forecast", path, "-o", path.with_suffix(".csv"), *flags)
    return command("fit" if keys.get("fit") else "run", path, "-o", store, *flags)


def _on_a_terminal() -> AbstractContextManager[Callable[..., None] | None]:
    return bar(leave=False) if sys.stderr.isatty() else nullcontext()


@contextmanager
def run_progress() -> Iterator[Callable[[int, int], None]]:
    last_logged, waiting = time.monotonic(), threading.Timer(QUIET_SECONDS, warn, [COMPILING])

    def report(done: int, total: int) -> None:
        nonlocal last_logged
        if done:
            waiting.cancel()
        if show:
            show(done, total)
        elif time.monotonic() - last_logged > LOG_INTERVAL:
            last_logged = time.monotonic()
            warn(f"{done:,} of {total:,} runs")

    waiting.start()
    try:
        with _on_a_terminal() as show:
            yield report
    finally:
        waiting.cancel()


@contextmanager
def stage_progress(stop: Stop | None = None) -> Iterator[Callable[[str], None]]:
    """Shows each new stage. A signal takes effect when one is reported."""
    last = ""

    def report(stage: str) -> None:
        nonlocal last
        if stop:
            stop.check()
        if show:
            show(stage)
        elif stage != last:
            warn(f"{(last := stage)} …")

    with _on_a_terminal() as show:
        yield report

"""Progress on a terminal or in a log, and commands that can be pasted."""

import shlex
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from rich import progress
from rich.console import Console

from ..engine.common.printing import warn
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


@contextmanager
def run_progress() -> Iterator[Callable[[int, int], None]]:
    console = Console(stderr=True)
    columns = (
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,.0f} of {task.total:,.0f} runs"),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    bar = progress.Progress(*columns, console=console, transient=True)
    task, last_logged = bar.add_task("", total=0, visible=False), time.monotonic()

    waiting = threading.Timer(QUIET_SECONDS, warn, [COMPILING])

    def report(done: int, total: int) -> None:
        nonlocal last_logged
        bar.update(task, completed=done, total=total, visible=True)
        if done:
            waiting.cancel()
        if not console.is_terminal and time.monotonic() - last_logged > LOG_INTERVAL:
            last_logged = time.monotonic()
            warn(f"{done:,} of {total:,} runs")

    waiting.start()
    try:
        with bar if console.is_terminal else nullcontext():
            yield report
    finally:
        waiting.cancel()


@contextmanager
def stage_progress(stop: Stop | None = None) -> Iterator[Callable[[str], None]]:
    """Shows each new stage. A signal takes effect when one is reported."""
    console, last = Console(stderr=True), ""
    with console.status("reading the data") if console.is_terminal else nullcontext() as status:

        def report(stage: str) -> None:
            nonlocal last
            if stop:
                stop.check()
            if stage != last:
                last = stage
                status.update(stage) if status else warn(f"{stage} …")

        yield report

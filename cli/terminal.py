"""Progress on a terminal or in a log, and commands that can be pasted."""

import shlex
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..engine.common.printing import warn
from ..engine.common.progress import Listener, Progress, bar, ticking
from .stopping import Stop

# Seconds of silence after which a log gets a line of progress.
LOG_INTERVAL = 10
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


class _Log:
    """Progress as lines: each new stage, and the current one whenever it has been silent."""

    def __init__(self, names_stages: bool) -> None:
        self._names_stages = names_stages
        self._progress = Progress("setting up")
        self._began = time.monotonic()
        self._last_line = self._began

    def hear(self, progress: Progress) -> None:
        is_new = progress.stage != self._progress.stage
        self._progress = progress
        if is_new and self._names_stages:
            self._write(f"{progress.stage} …")

    def break_silence(self) -> None:
        now = time.monotonic()
        if now - self._last_line < LOG_INTERVAL:
            return
        stage, done, total = self._progress
        count = f": {done:,} of {total:,}" if total else ""
        self._write(f"{stage}{count}, after {now - self._began:,.0f} s")

    def _write(self, line: str) -> None:
        self._last_line = time.monotonic()
        warn(line)


@contextmanager
def _display(names_stages: bool) -> Iterator[Callable[[Progress], None]]:
    """A bar on a terminal, and otherwise a log. Both go on while the work is compiling."""
    if sys.stderr.isatty():
        with bar(leave=False) as show:
            yield show
    else:
        log = _Log(names_stages)
        with ticking(min(LOG_INTERVAL, 1), log.break_silence):
            yield log.hear


@contextmanager
def run_progress(stop: Stop) -> Iterator[Listener]:
    """For a sweep. A signal takes effect when progress is reported, unless all is done."""
    explaining = threading.Timer(QUIET_SECONDS, warn, [COMPILING])

    def hear(progress: Progress) -> None:
        if progress.done:
            explaining.cancel()
        show(progress)
        if progress.done < progress.total:
            stop.check()

    explaining.start()
    try:
        with _display(names_stages=False) as show:
            yield Listener(hear)
    finally:
        explaining.cancel()


@contextmanager
def stage_progress(stop: Stop | None = None) -> Iterator[Listener]:
    """For work in stages. A signal takes effect when progress is reported."""

    def hear(progress: Progress) -> None:
        if stop:
            stop.check()
        show(progress)

    with _display(names_stages=True) as show:
        yield Listener(hear)

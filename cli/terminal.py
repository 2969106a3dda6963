"""Printing. Results go to standard output; progress and warnings go to standard error."""

import math
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import progress
from rich.console import Console

from ..engine.common.formatting import number_text

# A log file gets a line of progress this often, in seconds.
LOG_INTERVAL = 30
MOST_ROWS = 30


def _harmless(text: str) -> str:
    """Control characters in a user's labels are shown, and not obeyed."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], text)


def say(text: str = "") -> None:
    print(_harmless(text))


def warn(text: str) -> None:
    sys.stdout.flush()
    print(_harmless(text), file=sys.stderr, flush=True)


def caution(notes: Iterable[str]) -> None:
    for note in notes:
        warn(f"warning: {note}")


def say_table(rows: Sequence[Sequence[str]], indent: str = "  ") -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say(indent + "  ".join(map(str.ljust, row, widths)).rstrip())


def cell_text(value: Any, missing: str = "") -> str:
    return missing if math.isnan(value) else number_text(float(value) + 0.0)


def say_rows(table: Any) -> None:
    """The first rows of a pandas table."""
    head = table.head(MOST_ROWS).to_numpy(object)
    rows = [[x if isinstance(x, str) else cell_text(x) for x in row] for row in head]
    say_table([list(map(str, table.columns)), *rows])
    if len(table) > MOST_ROWS:
        say(f"  … and {len(table) - MOST_ROWS:,} more. For all of them, add -o table.csv")


def command(*words: object) -> str:
    """A command that can be pasted into a shell."""
    return shlex.join(["epibatch", *map(str, words)])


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

    def report(done: int, total: int) -> None:
        nonlocal last_logged
        bar.update(task, completed=done, total=total, visible=True)
        if not console.is_terminal and time.monotonic() - last_logged > LOG_INTERVAL:
            last_logged = time.monotonic()
            warn(f"{done:,} of {total:,} runs")

    if console.is_terminal:
        with bar:
            yield report
    else:
        yield report


@contextmanager
def stage_progress() -> Iterator[Callable[[str], None]]:
    console = Console(stderr=True)
    if console.is_terminal:
        with console.status("reading the data") as status:
            yield lambda stage: status.update(stage)
    else:
        yield lambda stage: warn(f"{stage} …")

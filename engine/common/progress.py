"""A bar of progress on standard error, for a terminal or a notebook."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

COUNT = re.compile(r"([\d,]+) of ([\d,]+)")
FILLING = "{desc}{percentage:3.0f}%|{bar:20}| {n:,} of {total:,} [{elapsed}<{remaining}]"
WAITING = "{desc}[{elapsed}]"


@contextmanager
def bar(leave: bool = True) -> Iterator[Callable[..., None]]:
    """It takes the runs that are done and all the runs; or the name of a stage, which may count."""
    from tqdm import tqdm

    with tqdm(bar_format=WAITING, leave=leave) as shown:

        def report(stage: str | int, total: int = 0) -> None:
            text, done = (f"{stage}: ", 0) if isinstance(stage, str) else ("runs: ", stage)
            if found := COUNT.search(text):
                done, total = (int(number.replace(",", "")) for number in found.groups())
                text = f"{text[: found.start()].rstrip(': ')}: "
            if (text, total or None) != (shown.desc, shown.total):
                shown.desc, shown.total, shown.n = text, total or None, done
                shown.bar_format = FILLING if total else WAITING
                shown.refresh()
            shown.update(done - shown.n)

        yield report


@contextmanager
def reporting(progress: Callable[..., Any] | bool | None) -> Iterator[Callable[..., Any]]:
    """What a public function calls, for its argument `progress`."""
    if progress is True:
        with bar() as report:
            yield report
    else:
        yield progress or (lambda *stage: None)

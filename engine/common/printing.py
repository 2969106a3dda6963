"""Printing. Results go to standard output; progress and warnings go to standard error."""

import math
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from .errors import EpibatchWarning
from .formatting import number_text

MOST_ROWS = 30


def _harmless(text: str) -> str:
    """Control characters in a user's labels are shown, and not obeyed."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], text)


def say(text: str = "") -> None:
    print(_harmless(text))


def warn(text: str) -> None:
    sys.stdout.flush()
    print(_harmless(text), file=sys.stderr, flush=True)


def print_warnings(messages: Iterable[str]) -> None:
    for message in messages:
        warn(f"warning: {message}")


def raise_warnings(messages: Iterable[str]) -> None:
    """For callers in Python. Each points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("epibatch."):
        frame, level = frame.f_back, level + 1
    for message in dict.fromkeys(messages):
        warnings.warn(_harmless(message), EpibatchWarning, level)


def table_text(rows: Sequence[Sequence[str]], indent: str = "  ") -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return _harmless("\n".join(lines))


def say_table(rows: Sequence[Sequence[str]], indent: str = "  ") -> None:
    if rows:
        say(table_text(rows, indent))


def cell_text(value: Any, missing: str = "") -> str:
    return missing if math.isnan(value) else number_text(float(value) + 0.0)


def say_rows(table: Any) -> None:
    """The first rows of a pandas table."""
    head = table.head(MOST_ROWS).to_numpy(object)
    rows = [[x if isinstance(x, str) else cell_text(x) for x in row] for row in head]
    say_table([list(map(str, table.columns)), *rows])
    if len(table) > MOST_ROWS:
        say(f"  … and {len(table) - MOST_ROWS:,} more. For all of them, add -o table.csv")

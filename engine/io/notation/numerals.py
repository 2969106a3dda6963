"""Numbers as people write them, with either decimal mark and with groups of thousands."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset(
    ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", "н/д", "..", "…")
)
# What agencies print in place of a count that is too small to publish.
SUPPRESSED = re.compile(
    r"(?:[<≤>≥]=?|less than|fewer than) ?\d+|\d+ ?(?:-|–|to) ?\d+|\[?[xscz]\]?|\*+|[:.]|n\.?[pd]\.?"
    r"|suppressed|redacted|masked|censored",
    re.IGNORECASE,
)
SPACES = " \xa0\u202f\u2009'’"
OTHER = {".": ",", ",": "."}


def _form(mark: str) -> re.Pattern[str]:
    group = f"[{SPACES}{OTHER[mark]}]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}({group})[0-9]{{3}}(?:\1[0-9]{{3}})*)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?")


FORMS = {mark: _form(mark) for mark in OTHER}
PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(SPACES + OTHER[mark]))
    for mark in OTHER
}


def number(cell: str, mark: str) -> float:
    """NaN if `cell` is no number with this decimal mark."""
    return float(cell.translate(PLAIN[mark])) if FORMS[mark].fullmatch(cell) else math.nan


def is_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in FORMS.values())


def evidence(cells: Iterable[str]) -> dict[str, str]:
    """For each decimal mark a cell that proves it, and under "" one that reads both ways."""
    found: dict[str, str] = {}
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark, form in FORMS.items() if form.fullmatch(cell)]
            if marks:
                key = marks[0] if len(marks) == 1 else ""
                # 1,234 is always in doubt, and 1.234 only in some files; so the former is kept.
                if key not in found or (not key and "," in cell and "," not in found[key]):
                    found[key] = cell
    return found

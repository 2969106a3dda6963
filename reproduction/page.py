"""The parts of the page: comparisons with their verdicts, tables and figures."""

import textwrap
from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from epibatch.analysis import plot
from epibatch.engine import Scenario

ROOT = Path(__file__).resolve().parent.parent
CLOSE = 0.1


class Claim(NamedTuple):
    what: str
    # With the digits that were printed: "0.156", "51,603,004" or "50 to 60".
    published: str
    ours: Any

    @property
    def ends(self) -> list[Decimal]:
        return [Decimal(x.replace(",", "").replace("−", "-")) for x in self.published.split(" to ")]

    @property
    def decimals(self) -> int:
        return -int(self.ends[0].as_tuple().exponent)

    @property
    def verdict(self) -> str:
        ours = float(self.ours)
        nearest = min(max(ours, float(self.ends[0])), float(self.ends[-1]))
        if abs(ours - nearest) <= 0.5 * 10.0**-self.decimals:
            return "agrees"
        return "close" if abs(ours - nearest) <= CLOSE * abs(nearest) else "**differs**"

    @property
    def shown(self) -> str:
        """A fraction gets one digit more than was printed."""
        return number(self.ours, self.decimals + bool(self.decimals))

    @property
    def cell(self) -> str:
        ours = f"**{self.shown}**" if self.verdict == "**differs**" else self.shown
        return f"{ours} ({self.published})"


class Finding(NamedTuple):
    """A conclusion that a paper draws in words, or from a figure."""

    statement: str
    evidence: str
    holds: Any

    @property
    def verdict(self) -> str:
        return "holds" if self.holds else "**fails**"


def numbers(values: Any, decimals: int = 0) -> str:
    return ", ".join(number(value, decimals) for value in np.ravel(values))


def rises(values: Any, axis: int = -1) -> bool:
    return bool((np.diff(np.asarray(values), axis=axis) > 0).all())


def falls(values: Any, axis: int = -1) -> bool:
    return rises(-np.asarray(values), axis)


def number(value: Any, decimals: int = 0) -> str:
    return f"{float(value):,.{decimals}f}".replace("-", "−").replace("nan", "none found")


def example(name: str, changes: dict[str, Any] | None = None) -> Scenario:
    return Scenario.load(ROOT / "examples" / f"{name}.toml", changes)


class Page:
    def __init__(self, folder: Path) -> None:
        self.folder, self.parts, self.verdicts = folder, [], []

    def heading(self, text: str, level: int) -> None:
        self.parts.append(f"{'#' * level} {text}")

    def say(self, text: str) -> None:
        self.parts.append(textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False))

    def erratum(self, text: str) -> None:
        self.say(f"**Erratum.** {text}")

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        lines = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
        self.parts.append("\n".join(lines))

    def compare(self, *claims: Claim) -> None:
        rows = [(one.what, one.published, one.shown, one.verdict) for one in claims]
        self.table(("", "published", "epibatch", "verdict"), rows)
        self.verdicts += [one.verdict for one in claims]

    def compare_grid(self, corner: str, rows: Mapping[str, Sequence[Claim]]) -> None:
        """A printed table. Each cell has our value, and then the printed one in brackets."""
        columns = [claim.what for claim in next(iter(rows.values()))]
        self.table(
            (corner, *columns), [(name, *(x.cell for x in row)) for name, row in rows.items()]
        )
        self.verdicts += [claim.verdict for row in rows.values() for claim in row]

    def findings(self, *findings: Finding) -> None:
        rows = [(one.statement, one.evidence, one.verdict) for one in findings]
        self.table(("the paper's finding", "epibatch", "verdict"), rows)
        self.verdicts += [one.verdict for one in findings]

    def figure(self, name: str, caption: str, results: Any, **options: Any) -> None:
        plot(results, self.folder / "figures" / f"{name}.png", **options)
        self.parts.append(f"![{caption}](../figures/{name}.png)")

"""The page of reproductions: its verdicts, and that it is what its code computes."""

import math

import pytest
from oracles import ROOT

from reproduction import mixed
from reproduction.page import Claim, Page


@pytest.mark.parametrize(
    ("published", "ours", "shown", "verdict"),
    [
        ("0.156", 0.15628, "0.1563", "agrees"),
        ("0.156", 0.1567, "0.1567", "close"),
        ("−1,677,739", -1_574_444.2, "−1,574,444", "close"),
        ("50 to 60", 53, "53", "agrees"),
        ("50 to 60", 67, "67", "**differs**"),
        ("26", math.nan, "none found", "**differs**"),
    ],
)
def test_a_verdict_follows_the_printed_digits(published, ours, shown, verdict):
    claim = Claim("", published, ours)
    assert (claim.shown, claim.verdict) == (shown, verdict)


def test_the_page_holds_what_an_experiment_gives(tmp_path):
    mixed.wartime(page := Page(tmp_path))
    assert "\n\n".join(page.parts) in (ROOT / "docs/reference/reproduction.md").read_text()
    assert (tmp_path / "figures" / "wartime.png").exists()

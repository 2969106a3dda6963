"""`epibatch analyse`: findings as text, and as a table or a figure on request."""

import json
from pathlib import Path
from typing import Any

from ..analysis import analyse, plot
from ..engine.errors import InputError
from ..engine.export import write_csv
from ..engine.scenario import scenario_or_model
from .arguments import parse_settings
from .findings import REPORTS
from .terminal import say


def run_analysis(target: str, out: Path | None, settings: list[str], **options: Any) -> None:
    if out and out.suffix.lower() not in (".csv", ".png", ".pdf", ".svg"):
        raise InputError(f"{out}: the name must end in .csv, .png, .pdf or .svg")
    stored = Path(target).is_dir()
    if stored and settings:
        raise InputError("--set changes a scenario, and cannot change stored results")
    found = analyse(
        target if stored else scenario_or_model(target, parse_settings(settings)), **options
    )
    say("\n".join([found.attrs["title"], *json.loads(found.attrs["notes"])]))
    table = REPORTS[found.attrs["kind"]](found)
    if out and out.suffix.lower() == ".csv":
        out.parent.mkdir(parents=True, exist_ok=True)
        write_csv([table.reset_index()], out)
    elif out:
        plot(found, out)
    if out:
        say(f"\nWrote {out}")

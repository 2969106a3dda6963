"""`epibatch analyse`: findings as text, and as a table or a figure on request."""

from pathlib import Path
from typing import Any

from ...analysis import analyse, plot
from ...analysis.registry import ANALYSES
from ...engine.common.errors import InputError
from ...engine.common.printing import print_warnings, say
from ...engine.store.attributes import StoreMetadata, titled
from ...engine.store.export import write_table
from ..arguments import parse_settings
from ..terminal import stage_progress


def run_analysis(target: str, out: Path | None, settings: list[str], **options: Any) -> None:
    is_network = bool(out) and out.suffix.lower() in (".graphml", ".gexf")
    if is_network and options["kind"] != "publications":
        raise InputError(f"{out}: only --kind publications writes a network")
    if out and not is_network and out.suffix.lower() not in (".csv", ".png", ".pdf", ".svg"):
        raise InputError(f"{out}: the name must end in .csv, .png, .pdf or .svg")
    with stage_progress() as listener:
        found = analyse(target, settings=parse_settings(settings), progress=listener, **options)
    say(titled(found))
    table = ANALYSES[found.attrs["kind"]].report(found)
    if out and out.suffix.lower() == ".csv":
        write_table([table.reset_index()], out)
    elif out and is_network:
        from ...analysis.publications.network import write_network

        write_network(found, out)
    elif out:
        plot(found, out)
    if out:
        say(f"\nWrote {out}")
    print_warnings(StoreMetadata(found).warnings)

"""`epibatch export`."""

from pathlib import Path

from ...engine import open_results
from ...engine.common.printing import print_warnings, say
from ...engine.store.attributes import StoreMetadata
from ...engine.store.export import export, require_room, write_table


def export_store(store: Path, out: Path, show: list[str], overwrite: bool) -> None:
    results = open_results(store)
    if show != ["averted"] or "averted" in results:
        say(f"Wrote {export(results, out, show, overwrite):,} rows to {out}")
        return
    from ...analysis import analyse
    from ...analysis.sweeps.averted import summary_table

    require_room(out, overwrite)
    found = analyse(results, kind="averted")
    say(f"Wrote {write_table([summary_table(found).reset_index()], out):,} rows to {out}")
    print_warnings(StoreMetadata(found).warnings)

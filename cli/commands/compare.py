"""`epibatch compare`: fits of the same data, ranked."""

from pathlib import Path

from ...engine.common.errors import InputError
from ...engine.common.printing import print_warnings, say
from ...engine.store.attributes import StoreMetadata
from ...engine.store.export import write_table
from ...fit.comparison import compare, comparison_text


def compare_stores(stores: list[Path], out: Path | None) -> None:
    if out and out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{out}: the name must end in .csv or .parquet")
    if len(set(stores)) < len(stores):
        raise InputError("a store is named twice")
    stems = [store.stem for store in stores]
    names = stems if len(set(stems)) == len(stems) else list(map(str, stores))
    ranking = compare(dict(zip(names, stores, strict=True)))
    say(comparison_text(ranking))
    if out:
        write_table([ranking.to_dataframe().reset_index()], out)
        say(f"\nWrote {out}")
    print_warnings(StoreMetadata(ranking).warnings)

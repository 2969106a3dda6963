"""Markdown tables."""

from collections.abc import Sequence


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    used = [index for index, cells in enumerate(zip(*rows, strict=True)) if any(cells)]
    print(f"\n**{title}**\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row[index] for index in used) + " |", flush=True)

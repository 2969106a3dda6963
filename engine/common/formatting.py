"""Numbers as people read them."""

from collections.abc import Collection, Mapping
from typing import Any


def size_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number_text(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def settings_text(values: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{key} = {x if isinstance(x, str) else number_text(x)}" for key, x in values.items()
    )


def listed(names: Collection[str], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(list(names)[:most])
    if len(names) <= most:
        return shown
    return f"{shown} and {len(names) - most:,} more"

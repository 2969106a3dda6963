"""Every number of a run. Compiled code takes these as arguments, and depends only on shapes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax

from ....kernels.compartmental.transfers import Queue
from ...population.sites import SiteData
from ...population.strata import Cells

# Varied keys that set some cells of an array, each with the key of that array.
SlotKeys = tuple[tuple[str, str], ...]


class Slots(NamedTuple):
    """How varied keys such as `beta.north` fill an array over the cells."""

    # By cell: the share that it takes of its key's value, or 0 if no key sets it.
    weights: Any
    # By cell: which of the keys that is.
    places: Any
    # The keys' values, where they come as one array and not one by one.
    stacked: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Numbers(Mapping[str, Any]):
    """A tree of arrays to JAX. As a mapping it holds the scenario's own dotted keys."""

    keyed: dict[str, Any]
    # Parameters and starting values that were given by place, under their dotted keys.
    by_cell: dict[str, Any] = field(default_factory=dict)
    # The model's starting shares by dotted key, if the scenario starts nobody itself.
    shares: dict[str, Any] = field(default_factory=dict)
    # By the dotted key of the array that they fill.
    slots: dict[str, Slots] = field(default_factory=dict)
    # None without zones and ages.
    cells: Cells | None = None
    # None where people are only counted.
    sites: SiteData | None = None
    # Arrays over the cells that expressions read by name, such as the mask of a zone.
    named: dict[str, Any] = field(default_factory=dict)
    # The rows of each schedule that has a table, by its key.
    tables: dict[str, Any] = field(default_factory=dict)
    # Orders of priority among the ages, by the number of their flow.
    queues: dict[int, Queue] = field(default_factory=dict)

    def __getitem__(self, key: str) -> Any:
        return self.keyed[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keyed)

    def __len__(self) -> int:
        return len(self.keyed)

    def placed(self, key: str, slots: SlotKeys, xp: Any, otherwise: Any, share: float = 1) -> Any:
        """The value of `key` in each cell, times a `share`; and `otherwise` where it has none."""
        value = otherwise
        if key in self.by_cell or key in self.keyed:
            value = self.by_cell[key] if key in self.by_cell else self.keyed[key]
            if self.cells and key.startswith("initial.") and key not in self.by_cell:
                value = value * (self.cells.residents / self.cells.people)
            value = value if share == 1 else share * value
        if key not in self.slots:
            return value
        weights, places, stacked = self.slots[key]
        # One gather, so that the code does not grow with the number of varied places.
        if stacked is None:
            stacked = xp.stack([xp.asarray(self[slot]) for slot, base in slots if base == key], -1)
            stacked = stacked.reshape(*stacked.shape[: -1 - weights.ndim], -1)
        own = stacked[..., places] * weights
        return xp.where(weights > 0, own if share == 1 else share * own, value)

    def __or__(self, varied: Mapping[str, Any]) -> Self:
        """With new values under dotted keys, as a sweep or a fit gives them."""
        keyed = {key: x for key, x in varied.items() if key not in self.tables}
        tables = {key: varied.get(key, rows) for key, rows in self.tables.items()}
        return replace(self, keyed=self.keyed | keyed, tables=tables)

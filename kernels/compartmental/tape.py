"""The tape: the states of a run at evenly spaced strides, from which its adjoint goes back."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import tree_map

from ..primitives.indexing import at, put
from .system import State

# A tape takes at most this much, unless that is under FEWEST_SLOTS states. An adjoint has two.
TAPE_BYTES = 8 << 20
FEWEST_SLOTS, MOST_SLOTS = 16, 512


class Slots(NamedTuple):
    """Room for so many times, each with a state. Arrays are by slot first."""

    times: Array
    states: State

    @classmethod
    def empty(cls, count: int, like: State) -> Self:
        states = tuple(lax.empty((count, *x.shape), x.dtype) for x in like)
        return cls(lax.empty((count,), like[0].dtype), states)

    def holding(self, slot: Array | int, t: Array, state: State) -> Self:
        slot = jnp.asarray(slot, jnp.int32)
        return tree_map(lambda rows, row: put(rows, row, slot), self, self._make((t, state)))

    def at(self, slot: Array) -> tuple[Array, State]:
        return tuple(tree_map(lambda rows: at(rows, slot.astype(jnp.int32)), self))


class Tape(NamedTuple):
    """Slot j holds the state after j × `spacing` strides. Counts are floats, to be divided."""

    slots: Slots
    spacing: Array
    strides: Array

    @classmethod
    def at_the_start(cls, start: State, most_strides: Array) -> Self:
        state_bytes = sum(x.size * x.dtype.itemsize for x in start)
        count = min(max(TAPE_BYTES // state_bytes, FEWEST_SLOTS), MOST_SLOTS)
        zero = jnp.zeros((), start[0].dtype)
        spacing = jnp.ceil((zero + most_strides) / (count - 1))
        return cls(Slots.empty(count, start).holding(0, zero, start), spacing, zero)

    def after_a_stride(self, t: Array, state: State) -> Self:
        strides = self.strides + 1
        # A slot is overwritten until its own stride arrives, which saves a branch.
        slots = self.slots.holding(jnp.ceil(strides / self.spacing), t, state)
        return self._replace(slots=slots, strides=strides)

"""The arrays of a jaxpr, in which the axis over the runs has the length 1.

A small array is a NumPy array of values. Operations on larger ones, such as those over ages, share
a loop for as long as they can, and only what is needed outside that loop goes through memory.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .builder import BOOL, INDEX, Builder, CellLoop, Scope, Unsupported, Value, constant
from .memory import Buffer, Index, Memory, Order, Stretch

# Arrays up to this size are written out element by element. The second is the limit where an
# operation has no loop.
UNROLLED, MOST_UNROLLED = 4, 1024
# The runs in a trace. No other axis has this length, so it shows which values differ by lane.
LANES = 1_000_003


def shape_of(shape: Sequence[int]) -> tuple[int, ...]:
    if any(length % LANES == 0 and length not in (0, LANES) for length in shape):
        raise Unsupported("an array that mixes the runs with another axis")
    return tuple(1 if length == LANES else length for length in shape)


@dataclass(eq=False)
class Stored:
    """A view of a buffer."""

    buffer: Buffer
    # The place of each element.
    offsets: np.ndarray
    # Where its contents were last written. None for an argument that all runs share.
    scope: Scope | None
    version: int = 0

    @classmethod
    def whole(cls, buffer: Buffer, shape: Sequence[int], scope: Scope | None) -> "Stored":
        return cls(buffer, np.arange(buffer.size).reshape(shape), scope, buffer.version)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.offsets.shape

    @property
    def is_current(self) -> bool:
        """Whether it is its whole buffer, in order, as that is now."""
        return self.version == self.buffer.version and np.array_equal(
            self.offsets.ravel(), np.arange(self.buffer.size)
        )

    @property
    def is_writable(self) -> bool:
        return self.buffer.order == Order.BY_RUN and self.buffer.is_scratch and self.is_current

    @cached_property
    def steps(self) -> list[int]:
        """The distinct distances from each element to the next."""
        return np.unique(np.diff(self.offsets.ravel())).tolist()

    @cached_property
    def even_strides(self) -> list[int] | None:
        """By axis: the distance between neighbours. None if that is not the same everywhere."""
        first = self.offsets.flat[0]
        corners = np.eye(self.offsets.ndim, dtype=int) * (np.array(self.shape) > 1)
        strides = [int(self.offsets[tuple(corner)] - first) for corner in corners]
        grid = np.indices(self.shape, sparse=True)
        is_even = np.all(self.offsets == first + sum(map(np.multiply, strides, grid)))
        return strides if is_even else None

    @property
    def strides(self) -> list[int]:
        if self.even_strides is None:
            raise Unsupported("an array whose elements are not evenly spaced")
        return self.even_strides


@dataclass(eq=False)
class Looped:
    """The element at a loop's index, which counts through the array row by row."""

    value: Value
    loop: CellLoop
    shape: tuple[int, ...]


Tensor = np.ndarray | Stored | Looped


def boxed(value: Value, shape: Sequence[int] = ()) -> np.ndarray:
    return np.broadcast_to(np.array(value, object), tuple(shape))


def size_of(x: Tensor) -> int:
    return math.prod(x.shape)


def _distinct(x: np.ndarray) -> np.ndarray:
    """Without the repeats of a broadcast."""
    return x[(*(slice(None) if stride else slice(1) for stride in x.strides), ...)]


class Tensors:
    def __init__(self, builder: Builder, memory: Memory) -> None:
        self.builder = builder
        self.memory = memory
        self._spilled: dict[Value, Stored] = {}
        # By buffer: the serial number of its last load, or of the loop that read it in order.
        self._last_load: dict[Buffer, int] = {}
        # Matrices that products have laid out anew, by their buffer, its version and their places.
        self.packed: dict[tuple[Buffer, int, bytes], Stored] = {}

    def known(self, values: Any, dtype: np.dtype) -> Tensor:
        values = np.asarray(values, dtype)
        if len(distinct := np.unique(values.view(f"u{dtype.itemsize}"))) == 1:
            return boxed(constant(distinct.view(dtype)[0], dtype), values.shape)
        if values.size > UNROLLED:
            return Stored.whole(self.memory.table(values), values.shape, None)
        return np.array([constant(x, dtype) for x in values.flat], object).reshape(values.shape)

    def scope_of(self, *tensors: Tensor) -> Scope:
        """The outermost scope in which all of them exist."""
        scopes = []
        for x in tensors:
            if isinstance(x, np.ndarray):
                scopes += [value.scope for value in _distinct(x).flat]
            else:
                scopes.append(x.scope if isinstance(x, Stored) else x.loop.body.parent)
        return self.builder.innermost(*scopes)

    def load(self, x: Stored, index: Index, in_order_by: CellLoop | None = None) -> Value:
        serial = in_order_by.serial if in_order_by else self.builder.serial()
        self._last_load[x.buffer] = max(serial, self._last_load.get(x.buffer, 0))
        if x.version != x.buffer.version:
            raise Unsupported("an array that is read after it was changed in place")
        return self.memory.load(x.buffer, index, x.scope)

    def elements(self, x: Tensor) -> np.ndarray:
        if isinstance(x, np.ndarray):
            return x
        if size_of(x) > MOST_UNROLLED:
            raise Unsupported(f"an operation on {size_of(x):,} numbers at once")
        x = self.stored(x)
        found = [self.load(x, constant(offset, INDEX)) for offset in x.offsets.flat]
        return np.array(found, object).reshape(x.shape)

    def stored(self, x: Tensor) -> Stored:
        if isinstance(x, Stored):
            return x
        scope = self.scope_of(x)
        if isinstance(x, Looped):
            if x.value not in self._spilled:
                home = x.loop.body.parent or scope
                buffer = self._buffer_for([x.value], x.loop.count)
                whole = Stored.whole(buffer, [-1], home)
                # Not even a branch that needs it may keep the store for itself.
                with self.builder.within(home):
                    self.memory.store(buffer, self.index_of(whole, x.loop), x.value, x.loop.body)
                if home.open is x.loop:
                    self.builder.close(home)
                self._spilled[x.value] = whole
            return replace(self._spilled[x.value], offsets=np.arange(size_of(x)).reshape(x.shape))
        own = _distinct(x)
        buffer = self._buffer_for(list(own.flat), own.size)
        for place, value in enumerate(own.flat):
            self.memory.store(buffer, constant(place, INDEX), value, scope)
        return Stored(
            buffer, np.broadcast_to(np.arange(own.size).reshape(own.shape), x.shape), scope
        )

    def _buffer_for(self, values: list[Value], size: int) -> Buffer:
        order = Order.BY_ELEMENT if any(value.varying for value in values) else Order.SHARED
        return self.memory.buffer(values[0].dtype, size, order)

    def viewed(self, x: Tensor, view: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        """`view` picks or rearranges elements, as NumPy's reshape or a slice does."""
        if isinstance(x, np.ndarray):
            return np.asarray(view(x), object)
        if isinstance(x, Looped):
            places = np.asarray(view(np.arange(size_of(x)).reshape(x.shape)))
            if np.array_equal(places.ravel(), np.arange(size_of(x))):
                return replace(x, shape=places.shape)
        x = self.stored(x)
        return replace(x, offsets=np.asarray(view(x.offsets)))

    def index_of(self, x: Stored, loop: CellLoop, shift: Value | None = None) -> Index:
        """The place in its buffer of the element that `loop` is at, moved on by `shift`."""
        builder = self.builder
        count = loop.index
        if builder.cells > 1 and x.steps == [1] and not (shift and shift.varying):
            # A buffer by run may yet turn out to be a result, which has no padding.
            is_padded = x.buffer.is_scratch and x.buffer.order != Order.BY_RUN
            mask = None
            if shift or not (is_padded and x.buffer.size == loop.count):
                mask = builder.lanes_below(count, loop.count)
            return Stretch(self.place_of(x, count, shift), mask)
        if builder.cells > 1:
            last = constant(loop.count - 1, INDEX)
            count = builder.consecutive(count)
            count = builder.select(builder.binary("icmp slt", count, last, BOOL), count, last)
        return self.place_of(x, count, shift)

    def place_of(self, x: Stored, count: Value, shift: Value | None = None) -> Value:
        """The same for the element number `count`."""
        builder = self.builder
        first = x.offsets.flat[0]
        terms = [(shift, 1)] if shift else []
        if len(x.steps) <= 1:
            return self.affine(first, [*terms, (count, sum(x.steps))])
        if x.even_strides is None:
            places = Stored.whole(self.memory.table(x.offsets.astype(INDEX)), [-1], None)
            return self.affine(0, [*terms, (self.load(places, count), 1)])
        for length, stride in zip(x.shape[::-1], x.strides[::-1], strict=True):
            terms.append((builder.binary("urem", count, constant(length, INDEX)), stride))
            count = builder.binary("udiv", count, constant(length, INDEX))
        return self.affine(first, terms)

    def affine(self, first: Any, terms: Sequence[tuple[Value, int]]) -> Value:
        builder, found = self.builder, constant(first, INDEX)
        for count, stride in (term for term in terms if term[1]):
            part = builder.binary("mul nsw", count, constant(stride, INDEX))
            found = builder.binary("add nsw", found, part)
        return found

    def in_a_loop(self, tensors: Sequence[Tensor], scope: Scope) -> tuple[CellLoop, list[Value]]:
        """A loop in `scope` over tensors of one size, and the element of each in it."""

        def is_single(x: Tensor) -> bool:
            return isinstance(x, np.ndarray) and _distinct(x).size == 1

        ready = [
            x
            if is_single(x) or (isinstance(x, Looped) and x.loop is scope.open)
            else self.stored(x)
            for x in tensors
        ]
        loop, found = self.builder.cell_loop(scope, size_of(tensors[0])), []
        for x in ready:
            if isinstance(x, Stored):
                found.append(self.load(x, self.index_of(x, loop), loop if x.is_current else None))
            else:
                found.append(x.value if isinstance(x, Looped) else x.flat[0])
        return loop, found

    def mapped(self, function: Callable[..., Value], *tensors: Tensor) -> Tensor:
        """`function` of each element, with broadcasting."""
        shape = np.broadcast_shapes(*(x.shape for x in tensors))
        if math.prod(shape) == 1:
            return boxed(function(*(self.elements(x).flat[0] for x in tensors)), shape)
        # A lone element is the same in every turn.
        tensors = tuple(self.elements(x) if size_of(x) == 1 else x for x in tensors)
        wide = [self.viewed(x, lambda x: np.broadcast_to(x, shape)) for x in tensors]
        small = [_distinct(x) for x in wide if isinstance(x, np.ndarray)]
        if math.prod(shape) <= UNROLLED:
            small = [self.elements(x) for x in wide]
        if len(small) == len(wide) and np.broadcast(*small).size <= UNROLLED:
            found: Any = np.frompyfunc(function, len(small), 1)(*small)
            return np.broadcast_to(found, shape)
        loop, given = self.in_a_loop(wide, self.scope_of(*wide))
        return self.from_loop(function(*given), loop, shape)

    def from_loop(self, value: Value, loop: CellLoop, shape: tuple[int, ...]) -> Tensor:
        """The array whose elements `value` takes in turn."""
        return Looped(value, loop, shape) if value.scope is loop.body else boxed(value, shape)

    def overwrote(self, buffer: Buffer, x: Tensor) -> bool:
        """Have the loop that computes `x` write it into `buffer`, unless that is read later."""
        if not (isinstance(x, Looped) and x.loop.body.parent is self.builder.here):
            return False
        if self._last_load.get(buffer, 0) > x.loop.serial:
            return False
        index = self.index_of(Stored.whole(buffer, [-1], None), x.loop)
        self.memory.store(buffer, index, x.value, x.loop.body)
        return True

    def copy(self, target: Stored, source: Tensor, shift: Value | None = None) -> None:
        """Write `source` into `target`, moved on by `shift` places, after everything so far."""
        builder = self.builder
        if size_of(source) <= UNROLLED:
            values = self.elements(source)
            builder.emit()
            for offset, value in zip(target.offsets.flat, values.flat, strict=True):
                index = self.affine(offset, [(shift, 1)] if shift else [])
                self.memory.store(target.buffer, index, value, builder.here)
            return
        loop, (value,) = self.in_a_loop([source], builder.here)
        self.memory.store(target.buffer, self.index_of(target, loop, shift), value, loop.body)

    def fresh(self, aval: Any, shape: Sequence[int], scope: Scope) -> Stored:
        """Room for an array of a jaxpr, which is about to be written in `scope`."""
        order = Order.BY_ELEMENT if LANES in aval.shape else Order.SHARED
        return Stored.whole(self.memory.buffer(aval.dtype, math.prod(shape), order), shape, scope)

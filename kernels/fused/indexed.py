"""Reading and writing arrays at places that are computed while the kernel runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .builder import INDEX, Builder, Unsupported, Value, constant
from .elementwise import RULES, convert
from .memory import Order
from .tensors import LANES, UNROLLED, Stored, Tensor, Tensors, shape_of, size_of


def _clamped(builder: Builder, start: Value, room: int) -> Value:
    lowest = constant(0, start.dtype)
    highest = constant(room, start.dtype)
    return convert(builder, RULES["clamp"](builder, lowest, start, highest), INDEX)


def empty(tensors: Tensors, eqn: Any) -> Tensor:
    """An array that is about to be written in place."""
    aval = eqn.outvars[0].aval
    shape = shape_of(aval.shape)
    buffer = tensors.memory.buffer(aval.dtype, int(np.prod(shape)), Order.BY_RUN)
    return Stored.whole(buffer, shape, tensors.builder.here)


def writable(tensors: Tensors, x: Tensor, dtype: np.dtype) -> Stored:
    """`x` in a buffer that may be changed, which makes any other view of that buffer stale."""
    builder = tensors.builder
    if not (isinstance(x, Stored) and x.is_writable):
        own = Stored.whole(tensors.memory.buffer(dtype, size_of(x), Order.BY_RUN), x.shape, None)
        tensors.copy(own, x)
        x = own
    builder.emit()
    x.buffer.version += 1
    return replace(x, scope=builder.here, version=x.buffer.version)


def _written(
    tensors: Tensors, eqn: Any, x: Tensor, window: Tensor, starts: dict[int, Value]
) -> Tensor:
    """A start that would take the window out of the array is moved in, as in JAX."""
    builder = tensors.builder
    if size_of(window) <= UNROLLED:
        window = tensors.elements(window)
    elif not isinstance(window, np.ndarray):
        window = tensors.stored(window)
    x, terms = writable(tensors, x, eqn.outvars[0].aval.dtype), []
    for axis, start in starts.items():
        if room := x.shape[axis] - window.shape[axis]:
            terms.append((_clamped(builder, start, room), x.strides[axis]))
    corner = replace(x, offsets=x.offsets[tuple(map(slice, window.shape))])
    tensors.copy(corner, window, tensors.affine(0, terms))
    builder.emit()
    return x


def update(tensors: Tensors, eqn: Any, x: Tensor, window: Tensor, *starts: Tensor) -> Tensor:
    return _written(
        tensors, eqn, x, window, {i: tensors.elements(s).item() for i, s in enumerate(starts)}
    )


def scatter(tensors: Tensors, eqn: Any, x: Tensor, indices: Tensor, window: Tensor) -> Tensor:
    """Only that which vmap makes of an update: one window for each run."""
    dims = eqn.params["dimension_numbers"]
    if (
        size_of(indices) != len(dims.scatter_dims_to_operand_dims)
        or eqn.params["mode"].name != "CLIP"
    ):
        raise Unsupported("a scatter")
    lengths = iter(window.shape[axis] for axis in dims.update_window_dims)
    absent = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    shape = [1 if axis in absent else next(lengths) for axis in range(len(x.shape))]
    starts = dict(
        zip(dims.scatter_dims_to_operand_dims, tensors.elements(indices).flat, strict=True)
    )
    return _written(tensors, eqn, x, tensors.viewed(window, lambda x: x.reshape(shape)), starts)


class _Windows(NamedTuple):
    """Each element of some windows lies in its array at `corner` plus `shifts`."""

    corner: Stored
    shifts: Tensor


def _shifts(
    tensors: Tensors, table: Stored, sizes: Sequence[int], starts: dict[int, Tensor]
) -> Tensor:
    """How far into `table` windows of these `sizes` begin. `starts` are by axis."""

    def shift(*values: Value) -> Value:
        terms = [
            (_clamped(tensors.builder, start, table.shape[axis] - sizes[axis]), table.strides[axis])
            for axis, start in zip(starts, values, strict=True)
            if table.shape[axis] > sizes[axis]
        ]
        return tensors.affine(0, terms)

    return tensors.mapped(shift, *starts.values())


def _windows(
    tensors: Tensors,
    eqn: Any,
    table: Stored,
    indices: Tensor,
    shape: tuple[int, ...],
    axes: tuple[Sequence[int], Sequence[int], Sequence[int]],
) -> _Windows:
    """Of a gather or a scatter, whose windows together have this `shape`.

    `axes` are those of `shape` that lie within a window, those of the table that a window lacks,
    and those of the table that the indices count along.
    """
    within, lacking, indexed = axes
    batched = eqn.params["dimension_numbers"].operand_batching_dims
    mixes_cells = any(eqn.invars[0].aval.shape[axis] != LANES for axis in batched)
    if mixes_cells or eqn.params["mode"].name not in ("CLIP", "PROMISE_IN_BOUNDS"):
        raise Unsupported(f"a {eqn.primitive.name} of this kind")
    lengths = iter(shape[axis] for axis in within)
    sizes = [
        1 if axis in (*lacking, *batched) else next(lengths) for axis in range(len(table.shape))
    ]
    one_window = [length if axis in within else 1 for axis, length in enumerate(shape)]
    by_window = [1 if axis in within else length for axis, length in enumerate(shape)]
    starts = {
        axis: tensors.viewed(indices, lambda x, place=place: x[..., place].reshape(by_window))
        for place, axis in enumerate(indexed)
    }
    corner = table.offsets[tuple(map(slice, sizes))].reshape(one_window)
    shifts = _shifts(tensors, table, sizes, starts)
    return _Windows(
        corner=replace(table, offsets=np.broadcast_to(corner, shape)),
        shifts=tensors.viewed(shifts, lambda x: np.broadcast_to(x, shape)),
    )


def _read(tensors: Tensors, windows: _Windows) -> Tensor:
    corner, shifts = windows
    if size_of(corner) <= UNROLLED:
        pairs = zip(corner.offsets.flat, tensors.elements(shifts).flat, strict=True)
        values = [tensors.load(corner, tensors.affine(at, [(shift, 1)])) for at, shift in pairs]
        return np.array(values, object).reshape(corner.shape)
    loop, (shift,) = tensors.in_a_loop([shifts], tensors.scope_of(corner, shifts))
    value = tensors.load(corner, tensors.index_of(corner, loop, shift))
    return tensors.from_loop(value, loop, corner.shape)


def window(tensors: Tensors, eqn: Any, table: Tensor, *starts: Tensor) -> Tensor:
    table = tensors.stored(table)
    sizes = shape_of(eqn.outvars[0].aval.shape)
    shifts = _shifts(tensors, table, sizes, dict(enumerate(starts)))
    corner = replace(table, offsets=table.offsets[tuple(map(slice, sizes))])
    return _read(tensors, _Windows(corner, np.broadcast_to(tensors.elements(shifts), sizes)))


def gather(tensors: Tensors, eqn: Any, table: Tensor, indices: Tensor) -> Tensor:
    dims = eqn.params["dimension_numbers"]
    axes = dims.offset_dims, dims.collapsed_slice_dims, dims.start_index_map
    shape = shape_of(eqn.outvars[0].aval.shape)
    return _read(tensors, _windows(tensors, eqn, tensors.stored(table), indices, shape, axes))


def scatter_add(tensors: Tensors, eqn: Any, x: Tensor, indices: Tensor, terms: Tensor) -> Tensor:
    """This is the derivative of a gather. The terms are added one by one, in their order."""
    if not size_of(terms):
        return x
    builder = tensors.builder
    dims = eqn.params["dimension_numbers"]
    axes = dims.update_window_dims, dims.inserted_window_dims, dims.scatter_dims_to_operand_dims
    scope = tensors.scope_of(x, indices, terms)
    sums = tensors.fresh(eqn.outvars[0].aval, x.shape, scope)
    with builder.within(scope):
        corner, shifts = _windows(tensors, eqn, sums, indices, terms.shape, axes)
        shifts = tensors.stored(shifts)
        terms = tensors.stored(terms)
        tensors.copy(sums, x)
        with builder.counted(size_of(terms)) as number:
            shift = tensors.load(shifts, tensors.place_of(shifts, number))
            place = builder.binary("add nsw", tensors.place_of(corner, number), shift)
            term = tensors.load(terms, tensors.place_of(terms, number))
            before = tensors.memory.load(sums.buffer, place, builder.here)
            total = RULES["add"](builder, before, term)
            tensors.memory.store(sums.buffer, place, total, builder.here)
    return sums

"""Matrix products. Each sum runs through its terms in order, whatever the width."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .builder import INDEX, Builder, Unsupported, Value, constant
from .elementwise import RULES, multiply
from .memory import Order, Stretch
from .tensors import LANES, UNROLLED, Stored, Tensor, Tensors, boxed, shape_of, size_of

# Each of the sums that are built up together reads its own row of a matrix.
MOST_ROWS = 12


def product(tensors: Tensors, eqn: Any, a: Tensor, b: Tensor) -> Tensor:
    """result[n, i, j] = Σ a[n, i, k] b[n, j, k], once the axes are brought into that order."""
    builder = tensors.builder
    contracted, batch = eqn.params["dimension_numbers"]
    aval = eqn.outvars[0].aval
    for var, axes in zip(eqn.invars, contracted, strict=True):
        if var.aval.dtype != aval.dtype or LANES in (var.aval.shape[axis] for axis in axes):
            raise Unsupported("a matrix product of this kind")
    if not size_of(a):
        return boxed(constant(0, aval.dtype), shape_of(aval.shape))
    a = _as_rows(tensors, a, batch[0], contracted[0])
    b = _as_rows(tensors, b, batch[1], contracted[1])
    if size_of(a) * b.shape[1] <= UNROLLED**2:
        times = np.frompyfunc(partial(multiply, builder), 2, 1)
        plus = np.frompyfunc(partial(RULES["add"], builder), 2, 1)
        terms: Any = times(tensors.elements(a)[:, :, None], tensors.elements(b)[:, None])
        sums: Any = plus.reduce(terms, 3)
        return sums.reshape(shape_of(aval.shape))

    a = tensors.stored(a)
    b = tensors.stored(b)
    # The larger one is taken several rows at a time.
    is_swapped = a.shape[1] > b.shape[1]
    few, many = (b, a) if is_swapped else (a, b)
    scope = tensors.scope_of(a, b)
    result = tensors.fresh(aval, (a.shape[0], a.shape[1], b.shape[1]), scope)
    if is_swapped and builder.cells > 1:
        # A vector's lanes must lie side by side.
        by_column = result.offsets.reshape(a.shape[0], b.shape[1], a.shape[1])
        result = replace(result, offsets=by_column.swapaxes(1, 2))
    written = replace(result, offsets=result.offsets.swapaxes(1, 2)) if is_swapped else result
    with builder.within(scope):
        multiplied = _with_rows_in_lanes if builder.cells > 1 else _with_runs_in_lanes
        multiplied(tensors, few, many, written)
    return replace(result, offsets=result.offsets.reshape(shape_of(aval.shape)))


def _as_rows(tensors: Tensors, x: Tensor, batch: Sequence[int], summed: Sequence[int]) -> Tensor:
    free = [axis for axis in range(len(x.shape)) if axis not in (*batch, *summed)]
    shape = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
    return tensors.viewed(x, lambda x: x.transpose(*batch, *free, *summed).reshape(shape))


def _sums_in_registers(builder: Builder, dtype: np.dtype, lanes: int) -> int:
    """Three quarters of the registers hold sums. AVX-512 has twice as many as AVX2."""
    bits = 24 * 512 if builder.vector_bits == 512 else 12 * 256
    return max(1, bits // (8 * dtype.itemsize * lanes))


def _blocks(builder: Builder, count: int, most: int) -> Iterator[tuple[Value, range]]:
    """Blocks of about equal size, each as a first number and the steps from it."""
    size = -(-count // -(-count // most))
    whole = count - count % size
    with builder.counted(whole, size) as first:
        yield first, range(size)
    if whole < count:
        yield constant(0, INDEX), range(whole, count)


def _at(tensors: Tensors, x: Stored, first: tuple[int, int, int], *counts: Value) -> Value:
    return tensors.affine(x.offsets[first], list(zip(counts, x.strides, strict=True)))


def _with_runs_in_lanes(tensors: Tensors, a: Stored, b: Stored, result: Stored) -> None:
    builder = tensors.builder
    dtype = result.buffer.dtype
    varying = result.buffer.order != Order.SHARED
    most = min(MOST_ROWS, _sums_in_registers(builder, dtype, builder.width if varying else 1))
    with builder.counted(a.shape[0]) as n, builder.counted(a.shape[1]) as i:
        for j, rows in _blocks(builder, b.shape[1], most):
            sums = [builder.variable(constant(0, dtype), varying) for _ in rows]
            with builder.counted(a.shape[2]) as k:
                left = tensors.load(a, _at(tensors, a, (0, 0, 0), n, i, k))
                for total, row in zip(sums, rows, strict=True):
                    right = tensors.load(b, _at(tensors, b, (0, row, 0), n, j, k))
                    total.write(builder.intrinsic("fmuladd", left, right, total.read()))
            for total, row in zip(sums, rows, strict=True):
                place = _at(tensors, result, (0, 0, row), n, i, j)
                tensors.memory.store(result.buffer, place, total.read(), builder.here)


def _with_rows_in_lanes(tensors: Tensors, a: Stored, b: Stored, result: Stored) -> None:
    """For a lone run."""
    builder = tensors.builder
    dtype = result.buffer.dtype
    lanes = builder.cells
    rows = b.shape[1]
    b = _packed(tensors, b)
    most = _sums_in_registers(builder, dtype, lanes)
    with builder.counted(a.shape[0]) as n, builder.counted(a.shape[1]) as i:
        for block, vectors in _blocks(builder, -(-rows // lanes), most):
            j = tensors.affine(0, [(block, lanes)])
            sums = [builder.variable(constant(0, dtype), True) for _ in vectors]
            with builder.counted(a.shape[2]) as k:
                left = tensors.load(a, _at(tensors, a, (0, 0, 0), n, i, k))
                for total, vector in zip(sums, vectors, strict=True):
                    first = _at(tensors, b, (0, vector * lanes, 0), n, j, k)
                    right = tensors.load(b, Stretch(first, None))
                    total.write(builder.intrinsic("fmuladd", left, right, total.read()))
            for total, vector in zip(sums, vectors, strict=True):
                first = _at(tensors, result, (0, 0, vector * lanes), n, i, j)
                mask = builder.lanes_below(tensors.affine(vector * lanes, [(j, 1)]), rows)
                tensors.memory.store(
                    result.buffer, Stretch(first, mask), total.read(), builder.here
                )


def _packed(tensors: Tensors, x: Stored) -> Stored:
    """A copy in which each column fills whole vectors. It is made once, where `x` was written."""
    builder = tensors.builder
    scope = tensors.scope_of(x)
    key = x.buffer, x.version, x.offsets.tobytes()
    if key in tensors.packed and tensors.packed[key].scope is scope:
        return tensors.packed[key]
    count, rows, columns = x.shape
    padded = -(-rows // builder.cells) * builder.cells
    buffer = tensors.memory.buffer(x.buffer.dtype, count * columns * padded, Order.SHARED)
    offsets = np.arange(buffer.size).reshape(count, columns, padded).swapaxes(1, 2)[:, :rows]
    packed = Stored(buffer, offsets, scope)
    with (
        builder.within(scope),
        builder.counted(count) as n,
        builder.counted(columns) as k,
        builder.counted(rows) as j,
    ):
        value = tensors.load(x, _at(tensors, x, (0, 0, 0), n, j, k))
        tensors.memory.store(buffer, _at(tensors, packed, (0, 0, 0), n, j, k), value, builder.here)
    tensors.packed[key] = packed
    return packed

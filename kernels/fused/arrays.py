"""JAX's operations on whole arrays: views, reductions, matrix products and writes in place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from .builder import BOOL, INDEX, Unsupported, Value, constant
from .elementwise import RULES, convert, multiply
from .memory import Order
from .tensors import UNROLLED, Stored, Tensor, Tensors, boxed, size_of

# The runs in a trace. No other axis has this length, so it shows which values differ by lane.
LANES = 1_000_003
# The bits of the sums that a matrix product keeps in registers: twelve of AVX2's sixteen.
ACCUMULATORS = 12 * 256


def shape_of(shape: Sequence[int]) -> tuple[int, ...]:
    if any(length % LANES == 0 and length not in (0, LANES) for length in shape):
        raise Unsupported("an array that mixes the runs with another axis")
    return tuple(1 if length == LANES else length for length in shape)


def _view(view: Callable[..., np.ndarray]) -> Callable[..., Tensor]:
    """From a function of a NumPy array, the shape of the result and the operation's settings."""

    def rule(tensors: Tensors, eqn: Any, x: Tensor) -> Tensor:
        shape = shape_of(eqn.outvars[0].aval.shape)
        return tensors.viewed(x, lambda x: view(x, shape, **eqn.params))

    return rule


def _broadcast(x: np.ndarray, shape: Any, /, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _reshape(x: np.ndarray, shape: Any, /, dimensions: Any = None, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(shape)


def _slice(
    x: np.ndarray, shape: Any, /, start_indices: Any, limit_indices: Any, strides: Any
) -> np.ndarray:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


def unstacked(tensors: Tensors, eqn: Any, x: Tensor) -> list[Tensor]:
    """The slices of `x` along one axis."""
    axis = eqn.params["axis"]
    if eqn.invars[0].aval.shape[axis] == LANES:
        raise Unsupported("an array that is split into its runs")
    return [
        tensors.viewed(x, lambda x, place=place: np.moveaxis(x, axis, 0)[place, ...])
        for place in range(x.shape[axis])
    ]


def _iota(tensors: Tensors, eqn: Any) -> Tensor:
    aval, axis = eqn.outvars[0].aval, eqn.params["dimension"]
    if aval.shape[axis] == LANES:
        raise Unsupported("a count over the runs")
    numbers = tensors.known(np.arange(aval.shape[axis]), aval.dtype)
    return tensors.viewed(numbers, lambda x: _broadcast(x, shape_of(aval.shape), [axis]))


def _joined(join: Callable[..., np.ndarray], key: str) -> Callable[..., Tensor]:
    return lambda tensors, eqn, *parts: join([*map(tensors.elements, parts)], eqn.params[key])


def _running_sum(tensors: Tensors, eqn: Any, x: Tensor) -> Tensor:
    if eqn.params["reverse"]:
        raise Unsupported("a running sum from the end")
    add = np.frompyfunc(partial(RULES["add"], tensors.builder), 2, 1)
    return add.accumulate(tensors.elements(x), eqn.params["axis"])


def _reduction(operation: str) -> Callable[..., Tensor]:
    def rule(tensors: Tensors, eqn: Any, x: Tensor) -> Tensor:
        builder, axes, aval = tensors.builder, eqn.params["axes"], eqn.invars[0].aval
        combine, shape = partial(RULES[operation], builder), shape_of(eqn.outvars[0].aval.shape)
        length = math.prod(x.shape[axis] for axis in axes)
        rows = tensors.viewed(
            x, lambda x: np.moveaxis(x, axes, range(len(axes))).reshape(length, -1)
        )
        if math.prod(shape) == 1 and length > UNROLLED:
            found = boxed(_total(tensors, operation, rows, aval), shape)
        else:
            parts = (
                tensors.viewed(rows, lambda x, row=row: x[row].reshape(shape))
                for row in range(length)
            )
            found = reduce(partial(tensors.mapped, combine), parts)
        if LANES not in (aval.shape[axis] for axis in axes):
            return found
        if operation != "or" and not (operation == "max" and aval.dtype == np.int32):
            raise Unsupported("a sum over the runs")

        def over_lanes(value: Value) -> Value:
            # The largest of some flags, which is how vmap asks whether any run has one.
            return convert(builder, builder.any_lane(convert(builder, value, BOOL)), aval.dtype)

        return tensors.mapped(over_lanes, found)

    return rule


def _total(tensors: Tensors, operation: str, x: Tensor, aval: Any) -> Value:
    builder, dtype, scope = tensors.builder, aval.dtype, tensors.scope_of(x)
    limits = (
        (-np.inf, np.inf)
        if dtype.kind == "f"
        else (0, 1)
        if dtype == BOOL
        else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    neutral = {"add": 0, "or": 0, "and": 1, "max": limits[0], "min": limits[1]}[operation]
    loop, (value,) = tensors.in_a_loop([x], scope)
    with builder.within(scope):
        total = builder.variable(constant(neutral, dtype), value.varying)
        with builder.within(loop.body):
            total.write(RULES[operation](builder, total.read(), value))
        builder.close(scope)
        return total.read()


def _product(tensors: Tensors, eqn: Any, a: Tensor, b: Tensor) -> Tensor:
    """Each sum runs through its terms in order, whatever the width."""
    contracted, batch = eqn.params["dimension_numbers"]
    aval, builder = eqn.outvars[0].aval, tensors.builder
    for var, own, shared in zip(eqn.invars, contracted, batch, strict=True):
        lengths = var.aval.shape
        if (
            var.aval.dtype != aval.dtype
            or LANES in (lengths[x] for x in own)
            or any(lengths[x] != LANES for x in shared)
        ):
            raise Unsupported("a matrix product of this kind")

    def as_rows(x: Tensor, axes: Sequence[int]) -> Tensor:
        length = math.prod(x.shape[axis] for axis in axes)
        return tensors.viewed(
            x, lambda x: np.moveaxis(x, axes, range(-len(axes), 0)).reshape(-1, length)
        )

    a, b = as_rows(a, contracted[0]), as_rows(b, contracted[1])
    if size_of(a) * b.shape[0] <= UNROLLED**2:
        terms: Any = np.frompyfunc(partial(multiply, builder), 2, 1)(
            tensors.elements(a)[:, None], tensors.elements(b)
        )
        found: Any = np.frompyfunc(partial(RULES["add"], builder), 2, 1).reduce(terms, 2)
        return np.reshape(found, shape_of(aval.shape))
    a, b = tensors.stored(a), tensors.stored(b)
    order = Order.BY_ELEMENT if LANES in aval.shape else Order.SHARED
    scope, buffer = (
        tensors.scope_of(a, b),
        tensors.memory.buffer(aval.dtype, a.shape[0] * b.shape[0], order),
    )
    found = Stored.whole(buffer, (a.shape[0], b.shape[0]), scope)
    with builder.within(scope):
        if a.shape[0] > b.shape[0]:
            _multiplied(tensors, b, a, replace(found, offsets=found.offsets.T))
        else:
            _multiplied(tensors, a, b, found)
    return Stored.whole(buffer, shape_of(aval.shape), scope)


def _multiplied(tensors: Tensors, a: Stored, b: Stored, result: Stored) -> None:
    """result[i, j] = Σ a[i, k] b[j, k], for several j at once."""
    builder, dtype, varying = (
        tensors.builder,
        result.buffer.dtype,
        result.buffer.order != Order.SHARED,
    )
    block = min(
        12, max(1, ACCUMULATORS // (8 * dtype.itemsize * (builder.width if varying else 1)))
    )

    def at(x: Stored, row: Value, column: Value, more: tuple[int, int]) -> Value:
        return tensors.affine(x.offsets[more], list(zip((row, column), x.strides, strict=True)))

    def some(i: Value, j: Value, columns: range) -> None:
        sums = [builder.variable(constant(0, dtype), varying) for _ in columns]
        with builder.counted(a.shape[1]) as k:
            left = tensors.load(a, at(a, i, k, (0, 0)))
            for total, column in zip(sums, columns, strict=True):
                right = tensors.load(b, at(b, j, k, (column, 0)))
                total.write(builder.intrinsic("fmuladd", left, right, total.read()))
        for total, column in zip(sums, columns, strict=True):
            tensors.memory.store(
                result.buffer, at(result, i, j, (0, column)), total.read(), builder.here
            )

    whole = b.shape[0] - b.shape[0] % block
    with builder.counted(a.shape[0]) as i:
        if whole:
            with builder.counted(whole, block) as j:
                some(i, j, range(block))
        if whole < b.shape[0]:
            some(i, constant(0, INDEX), range(whole, b.shape[0]))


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
    window = window if size_of(window) > UNROLLED else tensors.elements(window)
    if size_of(window) > UNROLLED and not isinstance(window, np.ndarray):
        window = tensors.stored(window)
    x, terms = writable(tensors, x, eqn.outvars[0].aval.dtype), []
    for axis, start in starts.items():
        if room := x.shape[axis] - window.shape[axis]:
            ends = constant(0, start.dtype), start, constant(room, start.dtype)
            terms.append((convert(builder, RULES["clamp"](builder, *ends), INDEX), x.strides[axis]))
    corner = replace(x, offsets=x.offsets[tuple(map(slice, window.shape))])
    tensors.copy(corner, window, tensors.affine(0, terms))
    builder.emit()
    return x


def _update(tensors: Tensors, eqn: Any, x: Tensor, window: Tensor, *starts: Tensor) -> Tensor:
    return _written(
        tensors, eqn, x, window, {i: tensors.elements(s).item() for i, s in enumerate(starts)}
    )


def _scatter(tensors: Tensors, eqn: Any, x: Tensor, indices: Tensor, window: Tensor) -> Tensor:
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


def _gather(tensors: Tensors, eqn: Any, table: Tensor, indices: Tensor) -> Tensor:
    """Only one number for each run, out of a list that all of them share."""
    builder, aval = tensors.builder, eqn.invars[0].aval
    is_plain = aval.ndim == 1 and aval.shape[0] != LANES and eqn.params["slice_sizes"] == (1,)
    if not (is_plain and size_of(indices) == 1 and eqn.params["mode"].name == "CLIP"):
        raise Unsupported("a gather")
    table, index = tensors.stored(table), tensors.elements(indices).item()
    ends = constant(0, index.dtype), index, constant(aval.shape[0] - 1, index.dtype)
    row = convert(builder, RULES["clamp"](builder, *ends), INDEX)
    value = tensors.load(table, tensors.affine(table.offsets[0], [(row, table.strides[0])]))
    return boxed(value, shape_of(eqn.outvars[0].aval.shape))


VIEWS = {
    "broadcast_in_dim": _view(_broadcast),
    "reshape": _view(_reshape),
    "squeeze": _view(lambda x, shape, /, **_: x.reshape(shape)),
    "transpose": _view(lambda x, shape, /, permutation: x.transpose(permutation)),
    "slice": _view(_slice),
    **dict.fromkeys(("copy", "stop_gradient", "xla_metadata_value"), lambda tensors, eqn, x: x),
}
WRITES = {"dynamic_update_slice": _update, "scatter": _scatter}
OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **VIEWS,
    **WRITES,
    "iota": _iota,
    "gather": _gather,
    "concatenate": _joined(np.concatenate, "dimension"),
    "stack": _joined(np.stack, "axis"),
    "cumsum": _running_sum,
    "dot_general": _product,
    "pmax": _reduction("max"),
    "reduce_sum": _reduction("add"),
    **{f"reduce_{name}": _reduction(name) for name in ("max", "min", "and", "or")},
}

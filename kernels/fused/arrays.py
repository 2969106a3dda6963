"""JAX's operations on whole arrays: views, joins and reductions; and the table of them all."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from . import indexed
from .builder import BOOL, Unsupported, Value, constant
from .elementwise import RULES, convert
from .products import product
from .tensors import LANES, UNROLLED, Stored, Tensor, Tensors, boxed, shape_of, size_of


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


def _unstack(tensors: Tensors, eqn: Any, x: Tensor) -> list[Tensor]:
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


def _split(tensors: Tensors, eqn: Any, x: Tensor) -> list[Tensor]:
    cuts = np.cumsum(eqn.params["sizes"])[:-1]
    return [
        tensors.viewed(x, lambda x, part=part: np.split(x, cuts, eqn.params["axis"])[part])
        for part in range(len(eqn.outvars))
    ]


def _stack(tensors: Tensors, eqn: Any, *parts: Tensor) -> Tensor:
    return np.stack([*map(tensors.elements, parts)], eqn.params["axis"])


def _concatenate(tensors: Tensors, eqn: Any, *parts: Tensor) -> Tensor:
    axis = eqn.params["dimension"]
    if all(isinstance(x, np.ndarray) and x.size <= UNROLLED for x in parts):
        return np.concatenate(parts, axis)  # pyright: ignore[reportArgumentType, reportCallIssue]
    aval = eqn.outvars[0].aval
    whole = tensors.fresh(aval, shape_of(aval.shape), tensors.scope_of(*parts))
    cuts = np.cumsum([x.shape[axis] for x in parts])[:-1]
    assert whole.scope
    with tensors.builder.within(whole.scope):
        for places, x in zip(np.split(whole.offsets, cuts, axis), parts, strict=True):
            if size_of(x):
                tensors.copy(replace(whole, offsets=places), x)
        tensors.builder.emit()
    return whole


def _pad(tensors: Tensors, eqn: Any, x: Tensor, filling: Tensor) -> Tensor:
    """This is the derivative of a slice."""
    padding = eqn.params["padding_config"]
    if np.min(padding) < 0:
        raise Unsupported("a negative padding")
    aval = eqn.outvars[0].aval
    shape = shape_of(aval.shape)
    inside = tuple(
        slice(before, length - after, between + 1)
        for length, (before, after, between) in zip(shape, padding, strict=True)
    )
    everywhere = boxed(tensors.elements(filling).item(), shape)
    if math.prod(shape) <= UNROLLED:
        padded = everywhere.copy()
        padded[inside] = tensors.elements(x)
        return padded
    whole = tensors.fresh(aval, shape, tensors.scope_of(x, everywhere))
    assert whole.scope
    with tensors.builder.within(whole.scope):
        for places, values in ((whole.offsets, everywhere), (whole.offsets[inside], x)):
            if places.size:
                tensors.copy(replace(whole, offsets=places), values)
            tensors.builder.emit()
    return whole


def _running_sum(tensors: Tensors, eqn: Any, x: Tensor) -> Tensor:
    builder = tensors.builder
    aval = eqn.outvars[0].aval
    x = tensors.stored(x)
    scope = tensors.scope_of(x)
    sums = tensors.fresh(aval, x.shape, scope)

    def in_order(whole: Stored) -> Stored:
        """With the axis of the sums last, and running forwards."""
        offsets = np.moveaxis(whole.offsets, eqn.params["axis"], -1)
        return replace(whole, offsets=offsets[..., ::-1] if eqn.params["reverse"] else offsets)

    terms = in_order(x)
    length = terms.shape[-1]
    with builder.within(scope), builder.counted(size_of(x), length) as first:
        total = builder.variable(constant(0, aval.dtype), LANES in aval.shape)
        with builder.counted(length) as step:
            number = builder.binary("add nsw", first, step)
            term = tensors.load(terms, tensors.place_of(terms, number))
            total.write(RULES["add"](builder, total.read(), term))
            place = tensors.place_of(in_order(sums), number)
            tensors.memory.store(sums.buffer, place, total.read(), builder.here)
    return sums


def _reduction(operation: str) -> Callable[..., Tensor]:
    def rule(tensors: Tensors, eqn: Any, x: Tensor) -> Tensor:
        builder, axes, aval = tensors.builder, eqn.params["axes"], eqn.invars[0].aval
        combine, shape = partial(RULES[operation], builder), shape_of(eqn.outvars[0].aval.shape)
        length = math.prod(x.shape[axis] for axis in axes)
        if not length:
            return boxed(_neutral(operation, aval.dtype), shape)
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


def _neutral(operation: str, dtype: np.dtype) -> Value:
    """What a reduction of nothing gives."""
    if dtype.kind == "f":
        lowest, highest = -np.inf, np.inf
    elif dtype == BOOL:
        lowest, highest = 0, 1
    else:
        lowest, highest = np.iinfo(dtype).min, np.iinfo(dtype).max
    return constant({"add": 0, "or": 0, "and": 1, "max": lowest, "min": highest}[operation], dtype)


def _total(tensors: Tensors, operation: str, x: Tensor, aval: Any) -> Value:
    builder = tensors.builder
    scope = tensors.scope_of(x)
    neutral = _neutral(operation, aval.dtype)
    combine = partial(RULES[operation], builder)
    loop, (value,) = tensors.in_a_loop([x], scope)
    with builder.within(scope):
        if builder.is_lone:
            value = builder.spread(value, builder.cells > 1)
            if mask := builder.lanes_below(loop.index, loop.count):
                value = builder.select(mask, value, neutral)
        total = builder.variable(neutral, value.varying)
        with builder.within(loop.body):
            total.write(combine(total.read(), value))
        builder.close(scope)
        by_lane = total.read()
        if not builder.is_lone:
            return by_lane
        return reduce(combine, [builder.lane(by_lane, lane) for lane in range(builder.cells)])


VIEWS = {
    "broadcast_in_dim": _view(_broadcast),
    "reshape": _view(_reshape),
    "squeeze": _view(lambda x, shape, /, **_: x.reshape(shape)),
    "transpose": _view(lambda x, shape, /, permutation: x.transpose(permutation)),
    "slice": _view(_slice),
    "rev": _view(lambda x, shape, /, dimensions: np.flip(x, dimensions)),
    **dict.fromkeys(("copy", "stop_gradient", "xla_metadata_value"), lambda tensors, eqn, x: x),
}
WRITES = {"dynamic_update_slice": indexed.update, "scatter": indexed.scatter}
OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **VIEWS,
    **WRITES,
    "iota": _iota,
    "empty": indexed.empty,
    "gather": indexed.gather,
    "dynamic_slice": indexed.window,
    "scatter-add": indexed.scatter_add,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
    "cumsum": _running_sum,
    "dot_general": product,
    "pmax": _reduction("max"),
    "reduce_sum": _reduction("add"),
    **{f"reduce_{name}": _reduction(name) for name in ("max", "min", "and", "or")},
}
# Those with several results.
DIVISIONS: dict[str, Callable[..., list[Tensor]]] = {"unstack": _unstack, "split": _split}

"""Walking a jaxpr: calls are written out, and loops and branches become LLVM's."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from ..primitives.jax_internals import CALLS, called_by, is_literal, loop_of
from .arrays import DIVISIONS, OPERATIONS, VIEWS, WRITES
from .builder import BOOL, INDEX, Builder, Unsupported, Value, Variable, constant
from .elementary import FUNCTIONS
from .elementwise import RULES, convert
from .indexed import writable
from .memory import Memory, Order
from .tensors import LANES, UNROLLED, Looped, Stored, Tensor, Tensors, boxed, shape_of

FLOAT = np.dtype(np.float64)


class Carry:
    """What a loop hands from turn to turn, or a branch to what follows it."""

    def __init__(self, tensors: Tensors, aval: Any, in_place: Stored | None = None) -> None:
        self._tensors, self._shape, self._in_place = tensors, shape_of(aval.shape), in_place
        varying, size = LANES in aval.shape, int(np.prod(self._shape))
        self._variables, self.buffer = [], in_place and in_place.buffer
        if not in_place and size <= UNROLLED:
            self._variables = [Variable(tensors.builder, aval.dtype, varying) for _ in range(size)]
        elif not in_place:
            self.buffer = tensors.memory.buffer(
                aval.dtype, size, Order.BY_ELEMENT if varying else Order.SHARED
            )

    @property
    def is_in_place(self) -> bool:
        return self._in_place is not None

    def read(self) -> Tensor:
        if not self.buffer:
            return np.array([one.read() for one in self._variables], object).reshape(self._shape)
        self.buffer.version += 1
        return Stored.whole(self.buffer, self._shape, self._tensors.builder.here)

    def holds(self, x: Tensor) -> bool:
        return isinstance(x, Stored) and x.buffer is self.buffer and x.is_current

    def write(self, x: Tensor) -> None:
        if not self.buffer:
            for variable, value in zip(
                self._variables, self._tensors.elements(x).flat, strict=True
            ):
                variable.write(value)
        elif not self.holds(x):
            if self._in_place:
                raise Unsupported("a series that a loop replaces")
            self._tensors.copy(Stored.whole(self.buffer, self._shape, None), x)


class Lowering:
    def __init__(self, builder: Builder, threads: int = 0) -> None:
        """On a GPU, so many `threads` share one scratch space."""
        self.builder = builder
        self.tensors = Tensors(builder, Memory(builder, threads))
        self._control = {"while": self._while, "scan": self._scan, "cond": self._cond}

    def run(
        self, closed: Any, arguments: Sequence[Any], wanted: Sequence[bool] | None = None
    ) -> list[Any]:
        """The results of a closed jaxpr. Those that are not `wanted` are None."""
        jaxpr, tensors = closed.jaxpr, self.tensors
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, known in zip(jaxpr.constvars, closed.consts, strict=True):
            values[var] = tensors.known(known, var.aval.dtype)

        def value_of(var: Any) -> Tensor:
            if is_literal(var):
                return tensors.known(var.val, var.aval.dtype)
            return values[var]

        wanted = wanted or [True] * len(jaxpr.outvars)
        for eqn, used in _needed(jaxpr, wanted):
            name, given = eqn.primitive.name, list(map(value_of, eqn.invars))
            if all(0 in var.aval.shape for var in eqn.outvars):
                found = [np.empty(shape_of(var.aval.shape), object) for var in eqn.outvars]
            elif name in CALLS:
                found = self.run(called_by(eqn), given, used)
            elif name in self._control:
                found = self._control[name](eqn, given)
            elif name in OPERATIONS:
                found = [OPERATIONS[name](tensors, eqn, *given)]
            elif name in DIVISIONS:
                found = DIVISIONS[name](tensors, eqn, *given)
            elif name in RULES:
                found = [tensors.mapped(partial(RULES[name], self.builder, **eqn.params), *given)]
            elif name in FUNCTIONS:
                found = [tensors.mapped(partial(self._function, name), *given)]
            else:
                raise Unsupported(f"the operation `{name}`")
            values.update(zip(eqn.outvars, found, strict=True))
        return [
            value_of(var) if used else None for var, used in zip(jaxpr.outvars, wanted, strict=True)
        ]

    def _function(self, name: str, *given: Value) -> Value:
        def run(closed: Any, arguments: Sequence[Value]) -> Value:
            (found,) = self.run(closed, [np.array(x, object) for x in arguments])
            return found.item()

        found = run(_traced(name, len(given)), [convert(self.builder, x, FLOAT) for x in given])
        return convert(self.builder, found, given[0].dtype)

    def _hand_on(self, carries: Sequence[Carry], values: Sequence[Tensor]) -> None:
        """All at once: no new value may be read from a carry that is already overwritten."""
        tensors = self.tensors
        theirs = {carry.buffer for carry in carries}
        ready = []
        for carry, x in zip(carries, values, strict=True):
            if not carry.buffer:
                x = tensors.elements(x)
            elif isinstance(x, Stored) and x.buffer in theirs and not carry.holds(x):
                x = tensors.mapped(lambda value: value, x)
            ready.append(x)
        left = []
        for carry, x in zip(carries, ready, strict=True):
            if not (carry.buffer and not carry.is_in_place and tensors.overwrote(carry.buffer, x)):
                left.append((carry, tensors.stored(x) if isinstance(x, Looped) else x))
        self.builder.emit()
        for carry, x in left:
            carry.write(x)
        self.builder.emit()

    def _loop(
        self,
        body: Any,
        fixed: Sequence[Tensor],
        first: Sequence[Tensor],
        going: Callable[[list[Tensor]], Value],
    ) -> list[Tensor]:
        builder, tensors, changed = self.builder, self.tensors, _changed(body.jaxpr)
        if changed & set(range(len(fixed))):
            raise Unsupported("an array that each turn of a loop changes anew")
        first = [
            writable(tensors, x, aval.dtype) if len(fixed) + place in changed else x
            for place, (x, aval) in enumerate(zip(first, body.out_avals, strict=True))
        ]
        carries = [
            Carry(
                tensors,
                aval,
                x if isinstance(x, Stored) and len(fixed) + place in changed else None,
            )
            for place, (x, aval) in enumerate(zip(first, body.out_avals, strict=True))
        ]
        self._hand_on(carries, first)
        head, turn, end = (builder.name() for _ in range(3))
        with builder.nested():
            builder.emit(f"br label {head}", f"{head[1:]}:")
            now = [carry.read() for carry in carries]
            goes = going(now)
            builder.emit(
                f"br i1 {builder.any_lane(goes).text}, label {turn}, label {end}", f"{turn[1:]}:"
            )
            new = self.run(body, [*fixed, *now])
            if goes.varying:
                # A lane that has finished keeps its values.
                if changed:
                    raise Unsupported("a series in a loop that the runs leave one by one")
                new = [
                    tensors.mapped(partial(builder.select, goes), *pair)
                    for pair in zip(new, now, strict=True)
                ]
            self._hand_on(carries, new)
            builder.emit(f"br label {head}", f"{end[1:]}:")
        return [carry.read() for carry in carries]

    def _while(self, eqn: Any, given: list[Tensor]) -> list[Tensor]:
        loop = loop_of(eqn)
        body_begins = loop.condition_constants
        carry_begins = body_begins + loop.body_constants

        def going(now: list[Tensor]) -> Value:
            (found,) = self.run(loop.condition, [*given[:body_begins], *now])
            return self.tensors.elements(found).item()

        return self._loop(loop.body, given[body_begins:carry_begins], given[carry_begins:], going)

    def _scan(self, eqn: Any, given: list[Tensor]) -> list[Tensor]:
        builder = self.builder
        loop = loop_of(eqn)
        if loop.has_arrays:
            return self._map(eqn, given)
        turns = builder.variable(constant(0, INDEX), False)

        def going(now: list[Tensor]) -> Value:
            done = turns.read()
            turns.write(builder.binary("add", done, constant(1, INDEX)))
            return builder.binary("icmp slt", done, constant(loop.length, INDEX), BOOL)

        carry_begins = loop.body_constants
        return self._loop(loop.body, given[:carry_begins], given[carry_begins:], going)

    def _map(self, eqn: Any, given: list[Tensor]) -> list[Tensor]:
        """A scan that carries nothing, and takes one number of each array at a time."""
        builder = self.builder
        tensors = self.tensors
        loop = loop_of(eqn)
        arrays = given[loop.body_constants :]
        avals = [var.aval for var in eqn.outvars]
        shapes = [x.shape for x in arrays] + [shape_of(aval.shape) for aval in avals]
        if loop.carried or any(np.prod(shape) != loop.length for shape in shapes):
            raise Unsupported("a scan over an array")
        arrays = list(map(tensors.stored, arrays))
        results = [tensors.fresh(aval, shape_of(aval.shape), builder.here) for aval in avals]
        with builder.counted(loop.length) as number:
            rows = [
                boxed(tensors.load(x, tensors.place_of(x, number)), x.shape[1:]) for x in arrays
            ]
            outputs = self.run(loop.body, [*given[: loop.body_constants], *rows])
            for result, x in zip(results, outputs, strict=True):
                value = tensors.elements(x).item()
                tensors.memory.store(result.buffer, number, value, builder.here)
        return list(results)

    def _cond(self, eqn: Any, given: list[Tensor]) -> list[Tensor]:
        builder, tensors, branches = self.builder, self.tensors, eqn.params["branches"]
        which = convert(builder, tensors.elements(given[0]).item(), BOOL)
        if len(branches) != 2 or which.varying or any(_changed(one.jaxpr) for one in branches):
            raise Unsupported("a branch of this kind")
        carries = [Carry(tensors, var.aval) for var in eqn.outvars]
        # What the branches read must be in place before either begins.
        given = [x if isinstance(x, np.ndarray) else tensors.stored(x) for x in given]
        no, yes, end = (builder.name() for _ in range(3))
        builder.emit(f"br i1 {which.text}, label {yes}, label {no}")
        for label, branch in zip((no, yes), branches, strict=True):
            with builder.nested(is_branch=True):
                builder.emit(f"{label[1:]}:")
                self._hand_on(carries, self.run(branch, given[1:]))
                builder.emit(f"br label {end}")
        builder.emit(f"{end[1:]}:")
        return [carry.read() for carry in carries]


@cache
def _traced(name: str, arguments: int) -> Any:
    with jax.enable_x64():
        return jax.make_jaxpr(FUNCTIONS[name])(*[np.float64(1)] * arguments)


def _needed(jaxpr: Any, wanted: Sequence[bool]) -> list[tuple[Any, list[bool]]]:
    """The equations that the wanted results need, each with those of its own that are."""
    live, found = {id(var) for var, used in zip(jaxpr.outvars, wanted, strict=True) if used}, []
    for eqn in reversed(jaxpr.eqns):
        if any(used := [id(var) in live for var in eqn.outvars]):
            live.update(map(id, eqn.invars))
            found.append((eqn, used))
    return found[::-1]


def _changed(jaxpr: Any) -> set[int]:
    """The places of the arguments that `jaxpr` writes into at a computed index."""
    written: set[int] = set()
    for eqn in reversed(jaxpr.eqns):
        name = eqn.primitive.name
        if name in WRITES or (name in VIEWS and id(eqn.outvars[0]) in written):
            written.add(id(eqn.invars[0]))
        elif name in CALLS:
            written.update(id(eqn.invars[place]) for place in _changed(called_by(eqn).jaxpr))
        elif name in ("scan", "while"):
            loop = loop_of(eqn)
            of_the_body = eqn.invars[loop.condition_constants :]
            written.update(id(of_the_body[place]) for place in _changed(loop.body.jaxpr))
    return {place for place, var in enumerate(jaxpr.invars) if id(var) in written}

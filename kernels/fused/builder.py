"""LLVM's text, one instruction at a time.

A value is a scalar, or a vector with an entry for each lane. The lanes are runs, or the cells of a
*lone* run. An instruction without effects goes into the outermost scope that has its operands, so
what a loop does not change leaves that loop.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)


class Unsupported(Exception):
    """The kernel holds something that this compiler leaves to XLA. The text says what."""


@dataclass(eq=False)
class Scope:
    """The body of a function, of a loop or of a branch."""

    parent: "Scope | None" = None
    # Nothing leaves a branch, since it would then be computed when it is not needed.
    is_branch: bool = False
    lines: list["str | Scope"] = field(default_factory=list)
    known: dict[str, "Value"] = field(default_factory=dict)
    # A loop over cells that further operations may still join. It follows all of `lines`.
    open: "CellLoop | None" = None

    def __post_init__(self) -> None:
        self.depth: int = self.parent.depth + 1 if self.parent else 0
        self.floor: Scope = self if self.is_branch or not self.parent else self.parent.floor


@dataclass(eq=False)
class Value:
    text: str
    dtype: np.dtype
    varying: bool = False
    # None for a constant.
    scope: Scope | None = None
    # Of a product, so that a sum can take it as one fused operation.
    factors: tuple["Value", "Value"] | None = None


@dataclass(eq=False)
class CellLoop:
    count: int
    body: Scope
    index: Value
    ending: list[str]
    # When it was begun.
    serial: int


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f" and dtype.itemsize >= 4:
        return "double" if dtype.itemsize == 8 else "float"
    if dtype.kind not in "biu":
        raise Unsupported(f"numbers of the type {dtype}")
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def constant(number: Any, dtype: Any) -> Value:
    number = np.asarray(number).astype(dtype := np.dtype(dtype))
    if dtype.kind == "f":
        return Value(f"0x{number.astype(np.float64).view(np.uint64).item():016X}", dtype)
    return Value(str(int(number if dtype == BOOL else number.view(f"i{dtype.itemsize}"))), dtype)


class Builder:
    """Of one function, whose vectors have `width` lanes. With one lane there are no vectors.

    `vector_bits` is the size of the processor's registers.
    """

    def __init__(self, width: int, is_lone: bool = False, vector_bits: int = 256) -> None:
        self.width = width
        self.is_lone = is_lone
        self.vector_bits = vector_bits
        # How many runs are computed at once, and how many cells in each turn of a loop over them.
        self.runs = 1 if is_lone else width
        self.cells = width if is_lone else 1
        self._numbers = itertools.count()
        self.here = self.root = Scope()
        # Lines for the start of the function, and for outside it.
        self.prologue: list[str] = []
        self.declarations: dict[str, None] = {}

    def serial(self) -> int:
        """A number that is higher than any before."""
        return next(self._numbers)

    def name(self, stem: str = "v") -> str:
        return f"%{stem}{next(self._numbers)}"

    def type(self, dtype: np.dtype, varying: bool) -> str:
        return (
            f"<{self.width} x {scalar_type(dtype)}>"
            if varying and self.width > 1
            else scalar_type(dtype)
        )

    def typed(self, value: Value) -> str:
        return f"{self.type(value.dtype, value.varying)} {value.text}"

    def innermost(self, *scopes: Scope | None) -> Scope:
        return max(filter(None, [*scopes, self.here.floor]), key=lambda scope: scope.depth)

    def pure(self, text: str, dtype: np.dtype, varying: bool, *operands: Value) -> Value:
        scope = self.innermost(*(one.scope for one in operands))
        if text not in scope.known:
            scope.known[text] = self.result(text, dtype, varying, scope)
        return scope.known[text]

    def result(self, text: str, dtype: np.dtype, varying: bool, scope: Scope) -> Value:
        value = Value(self.name(), dtype, varying, scope)
        scope.lines.append(f"{value.text} = {text}")
        return value

    def spread(self, value: Value, varying: bool = True) -> Value:
        """`value` in every lane."""
        if value.varying or not varying:
            return value
        if self.width == 1:
            return Value(value.text, value.dtype, True, value.scope)
        if not value.scope:
            return Value(f"splat ({self.typed(value)})", value.dtype, True)
        kind = self.type(value.dtype, True)
        first = self.pure(
            f"insertelement {kind} poison, {self.typed(value)}, i32 0", value.dtype, True, value
        )
        lanes = f"<{self.width} x i32> zeroinitializer"
        return self.pure(
            f"shufflevector {self.typed(first)}, {kind} poison, {lanes}", value.dtype, True, first
        )

    def alike(self, *values: Value) -> list[Value]:
        return [self.spread(value, any(one.varying for one in values)) for value in values]

    def binary(self, operation: str, a: Value, b: Value, dtype: np.dtype | None = None) -> Value:
        a, b = self.alike(a, b)
        return self.pure(
            f"{operation} {self.typed(a)}, {b.text}", dtype or a.dtype, a.varying, a, b
        )

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        a, b = (self.spread(x, condition.varying) for x in self.alike(a, b))
        text = "select " + ", ".join(map(self.typed, (condition, a, b)))
        return self.pure(text, a.dtype, a.varying, condition, a, b)

    def cast(self, operation: str, a: Value, dtype: np.dtype) -> Value:
        return self.pure(
            f"{operation} {self.typed(a)} to {self.type(dtype, a.varying)}", dtype, a.varying, a
        )

    def intrinsic(self, name: str, *operands: Value) -> Value:
        """One whose operands and result have one type."""
        (a, *_) = given = self.alike(*operands)
        kind = self.type(a.dtype, a.varying)
        suffix = f"v{self.width}" * kind.startswith("<") + "if"[a.dtype.kind == "f"]
        function = f"{kind} @llvm.{name}.{suffix}{8 * a.dtype.itemsize}"
        self.declarations[f"declare {function}({', '.join([kind] * len(given))})"] = None
        return self.pure(
            f"call {function}({', '.join(map(self.typed, given))})", a.dtype, a.varying, *given
        )

    def lane(self, value: Value, lane: int) -> Value:
        if not value.varying or self.width == 1:
            return Value(value.text, value.dtype, False, value.scope)
        return self.pure(
            f"extractelement {self.typed(value)}, i32 {lane}", value.dtype, False, value
        )

    def consecutive(self, first: Value) -> Value:
        """`first` in the first lane, and one more in each further lane."""
        steps = ", ".join(f"i64 {lane}" for lane in range(self.width))
        return self.binary("add nsw", first, Value(f"<{steps}>", INDEX, True))

    def lanes_below(self, first: Value, count: int) -> Value | None:
        """Which of the cells from `first` on are among `count`. None if all always are."""
        if count % self.cells == 0:
            return None
        return self.binary("icmp slt", self.consecutive(first), constant(count, INDEX), BOOL)

    def any_lane(self, condition: Value) -> Value:
        if not condition.varying or self.width == 1:
            return self.lane(condition, 0)
        mask = self.pure(
            f"bitcast {self.typed(condition)} to i{self.width}", BOOL, False, condition
        )
        return self.pure(f"icmp ne i{self.width} {mask.text}, 0", BOOL, False, mask)

    def emit(self, *lines: "str | Scope") -> None:
        """Lines with effects. They follow everything so far."""
        self.close(self.here)
        self.here.lines += lines

    def variable(self, first: Value, varying: bool) -> "Variable":
        found = Variable(self, first.dtype, varying)
        found.write(first)
        return found

    @contextmanager
    def within(self, scope: Scope) -> Iterator[None]:
        before, self.here = self.here, scope
        try:
            yield
        finally:
            self.here = before

    @contextmanager
    def nested(self, is_branch: bool = False) -> Iterator[None]:
        """The new scope joins its parent at the end, after all that has left it."""
        with self.within(scope := Scope(self.here, is_branch)):
            yield
            self.close(scope)
        self.emit(scope)

    @contextmanager
    def counted(self, count: Value | int, step: int = 1) -> Iterator[Value]:
        """A loop over 0, step … below `count`, which makes at least one turn."""
        with self.nested():
            index, ending = self._counter(self.here, count, step)
            yield index
            self.emit(*ending)

    def _counter(self, body: Scope, count: Value | int, step: int) -> tuple[Value, list[str]]:
        limit = count.text if isinstance(count, Value) else count
        before, head, last, after, index, following, more = (self.name() for _ in range(7))
        body.lines += [f"br label {before}", f"{before[1:]}:", f"br label {head}", f"{head[1:]}:"]
        body.lines.append(f"{index} = phi i64 [0, {before}], [{following}, {last}]")
        return Value(index, INDEX, False, body), [
            f"br label {last}",
            f"{last[1:]}:",
            f"{following} = add nsw i64 {index}, {step}",
            f"{more} = icmp slt i64 {following}, {limit}",
            f"br i1 {more}, label {head}, label {after}",
            f"{after[1:]}:",
        ]

    def cell_loop(self, scope: Scope, count: int) -> CellLoop:
        """The open loop of `scope` if it has this length, and otherwise a new one."""
        if not (scope.open and scope.open.count == count):
            self.close(scope)
            body = Scope(scope)
            scope.open = CellLoop(
                count, body, *self._counter(body, count, self.cells), self.serial()
            )
        return scope.open

    def close(self, scope: Scope) -> None:
        if loop := scope.open:
            # Its body stays a list of its own, which a later store can still join.
            scope.lines.append(Scope(scope, lines=[loop.body, *loop.ending]))
            scope.open = None


class Variable:
    """A value that changes from turn to turn. LLVM keeps it in a register."""

    def __init__(self, builder: Builder, dtype: np.dtype, varying: bool) -> None:
        self._builder, self._dtype, self._varying = builder, dtype, varying
        self._name, self._type = builder.name(), builder.type(dtype, varying)
        builder.prologue.append(f"{self._name} = alloca {self._type}")

    def read(self) -> Value:
        text = f"load {self._type}, ptr {self._name}"
        return self._builder.result(text, self._dtype, self._varying, self._builder.here)

    def write(self, value: Value) -> None:
        builder = self._builder
        if value.varying and not self._varying:
            raise Unsupported("a value that differs between runs where all must agree")
        builder.here.lines.append(
            f"store {builder.typed(builder.spread(value, self._varying))}, ptr {self._name}"
        )

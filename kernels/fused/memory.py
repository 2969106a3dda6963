"""Arrays in memory: loads, stores, and the sharing out of scratch space."""

import re
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from .builder import BOOL, INDEX, Builder, Scope, Value, constant, scalar_type

ALIGNMENT = 64
BYTE = np.dtype(np.uint8)


class Order(Enum):
    # One copy for all lanes.
    SHARED = auto()
    # By element and then lane, so that an element is one vector.
    BY_ELEMENT = auto()
    # By lane and then element, as arguments and results are.
    BY_RUN = auto()


@dataclass(eq=False)
class Buffer:
    name: str
    dtype: np.dtype
    size: int
    order: Order
    # Whether it lies in scratch space. Otherwise it is an argument, a result or a constant.
    is_scratch: bool = True
    # It rises with each change in place, which makes earlier views stale.
    version: int = 0


class Memory:
    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self._buffers: dict[str, Buffer] = {}

    def buffer(self, dtype: np.dtype, size: int, order: Order, is_scratch: bool = True) -> Buffer:
        found = Buffer(self.builder.name("buffer"), dtype, size, order, is_scratch)
        self._buffers[found.name] = found
        return found

    def table(self, values: np.ndarray) -> Buffer:
        name = self.builder.name("table").replace("%", "@")
        data = "".join(f"\\{byte:02X}" for byte in values.tobytes())
        line = f'{name} = private constant [{values.nbytes} x i8] c"{data}", align 8'
        self.builder.declarations[line] = None
        return Buffer(name, values.dtype, values.size, Order.SHARED, is_scratch=False)

    def _places(self, buffer: Buffer, index: Value, scope: Scope) -> list[str]:
        """One address if the lanes lie together, and otherwise one for each."""
        builder, kind = self.builder, scalar_type(BYTE if buffer.dtype == BOOL else buffer.dtype)
        apart = index.varying or (buffer.order == Order.BY_RUN and buffer.size > 1)
        by_element, by_lane = {
            Order.SHARED: (1, 0),
            Order.BY_ELEMENT: (builder.width, 1),
            Order.BY_RUN: (1, buffer.size),
        }[buffer.order]
        places = []
        for lane in range(builder.width if apart else 1):
            # These stay beside their load or store, where `placed` looks for the buffer's name.
            first = builder.binary(
                "mul nsw", builder.lane(index, lane), constant(by_element, INDEX)
            )
            row, place = builder.name(), builder.name()
            scope.lines.append(
                f"{row} = getelementptr inbounds {kind}, ptr {buffer.name}, i64 {first.text}"
            )
            scope.lines.append(
                f"{place} = getelementptr inbounds {kind}, ptr {row}, i64 {lane * by_lane}"
            )
            places.append(place)
        return places

    def load(self, buffer: Buffer, index: Value, written_in: Scope | None) -> Value:
        builder, dtype = self.builder, BYTE if buffer.dtype == BOOL else buffer.dtype
        scope = builder.innermost(written_in, index.scope)
        key = f"{buffer.name}[{index.text}]:{buffer.version}"
        if key not in scope.known:
            varying = index.varying or buffer.order != Order.SHARED
            places = self._places(buffer, index, scope)
            kind = builder.type(dtype, varying and len(places) == 1)
            parts = [
                builder.result(
                    f"load {kind}, ptr {place}, align {dtype.itemsize}", dtype, varying, scope
                )
                for place in places
            ]
            found, whole = parts[0], "poison"
            for lane, part in enumerate(parts if len(parts) > 1 else ()):
                vector = f"{builder.type(dtype, True)} {whole}"
                text = f"insertelement {vector}, {kind} {part.text}, i32 {lane}"
                whole = (found := builder.result(text, dtype, True, scope)).text
            scope.known[key] = builder.cast("trunc", found, BOOL) if buffer.dtype == BOOL else found
        return scope.known[key]

    def store(self, buffer: Buffer, index: Value, value: Value, scope: Scope) -> None:
        builder = self.builder
        value = builder.cast("zext", value, BYTE) if value.dtype == BOOL else value
        places = self._places(buffer, index, scope)
        for lane, place in enumerate(places):
            whole = (
                builder.spread(value, buffer.order != Order.SHARED) if len(places) == 1 else None
            )
            part = builder.typed(whole or builder.lane(value, lane))
            scope.lines.append(f"store {part}, ptr {place}, align {value.dtype.itemsize}")

    def placed(self) -> tuple[list[str], int]:
        """The function's lines, and the bytes of `%scratch`, in which buffers take turns."""
        lines: list[str] = []
        lives: dict[str, list[int]] = {}

        def walk(scope: Scope) -> set[str]:
            used = set()
            for line in scope.lines:
                if isinstance(line, Scope):
                    inner_start, inner = len(lines), walk(line)
                    spans.append((inner_start, len(lines), inner))
                    used |= inner
                    continue
                for name in re.findall(r"%buffer\d+", line) if "%buffer" in line else ():
                    lives.setdefault(name, [len(lines), 0])[1] = len(lines)
                    used.add(name)
                lines.append(line)
            return used

        spans: list[tuple[int, int, set[str]]] = []
        walk(self.builder.root)
        # A buffer that lives on outside a loop is needed throughout that loop.
        for start, end, used in spans:
            for life in (lives[name] for name in used):
                if life[0] < start or life[1] >= end:
                    life[:] = min(life[0], start), max(life[1], end - 1)
        heads, taken, top = [], [], 0
        for name, (first, last) in sorted(lives.items(), key=lambda item: item[1][0]):
            if (buffer := self._buffers[name]).is_scratch:
                lanes = 1 if buffer.order == Order.SHARED else self.builder.width
                size = -(-buffer.size * lanes * buffer.dtype.itemsize // ALIGNMENT) * ALIGNMENT
                taken, offset = sorted(one for one in taken if one[2] >= first), 0
                for begin, end, _ in taken:
                    offset = end if offset + size > begin and offset < end else offset
                taken.append((offset, offset + size, last))
                heads.append(f"{name} = getelementptr inbounds i8, ptr %scratch, i64 {offset}")
                top = max(top, offset + size)
        return [*heads, *self.builder.prologue, *lines], top

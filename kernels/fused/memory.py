"""Arrays in memory: loads, stores, and the sharing out of scratch space."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .builder import BOOL, INDEX, Builder, Scope, Value, constant, scalar_type

ALIGNMENT = 64
BYTE = np.dtype(np.uint8)
# On a GPU, the bytes that an interleaved element takes, whatever its type.
SLOT = 8
# By buffer: the first and the last line of the function that need it.
Lives = dict[str, list[int]]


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


class Stretch(NamedTuple):
    """Of a lone run: consecutive elements, one for each lane."""

    first: Value
    # The lanes that lie within the array. None if the others may be touched too.
    mask: Value | None


Index = Value | Stretch


class Memory:
    """On a GPU, the `threads` of a block share one scratch space, and no byte of it.

    Their elements are interleaved, so that one access of a warp reads neighbouring addresses. Only
    a buffer by run lies in one piece, since it may yet turn out to be a result.
    """

    def __init__(self, builder: Builder, threads: int = 0) -> None:
        self.builder = builder
        self._threads = threads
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

    def _is_interleaved(self, buffer: Buffer) -> bool:
        return bool(self._threads) and buffer.is_scratch and buffer.order != Order.BY_RUN

    def _places(self, buffer: Buffer, index: Value, scope: Scope) -> list[str]:
        """One address if the lanes lie together, and otherwise one for each."""
        builder, kind = self.builder, scalar_type(BYTE if buffer.dtype == BOOL else buffer.dtype)
        by_element, by_lane = {
            Order.SHARED: (1, 0),
            Order.BY_ELEMENT: (builder.runs, 1),
            Order.BY_RUN: (1, buffer.size),
        }[buffer.order]
        if builder.is_lone:
            by_lane = 0
        apart = index.varying or by_lane > 1
        if self._is_interleaved(buffer):
            by_element = self._threads * SLOT // buffer.dtype.itemsize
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

    def _differs_by_lane(self, buffer: Buffer) -> bool:
        return buffer.order != Order.SHARED and not self.builder.is_lone

    def load(self, buffer: Buffer, index: Index, written_in: Scope | None) -> Value:
        builder, dtype = self.builder, BYTE if buffer.dtype == BOOL else buffer.dtype
        if isinstance(index, Stretch):
            vector = self._load_stretch(buffer, index, dtype)
            return builder.cast("trunc", vector, BOOL) if buffer.dtype == BOOL else vector
        scope = builder.innermost(written_in, index.scope)
        key = f"{buffer.name}[{index.text}]:{buffer.version}"
        if key not in scope.known:
            varying = index.varying or self._differs_by_lane(buffer)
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

    def store(self, buffer: Buffer, index: Index, value: Value, scope: Scope) -> None:
        builder = self.builder
        value = builder.cast("zext", value, BYTE) if value.dtype == BOOL else value
        if isinstance(index, Stretch):
            self._store_stretch(buffer, index, builder.spread(value), scope)
            return
        places = self._places(buffer, index, scope)
        # Spare lanes of a lone run have the last cell's place, so that cell is written after them.
        for lane, place in reversed(list(enumerate(places))):
            if len(places) == 1:
                part = builder.spread(value, self._differs_by_lane(buffer))
            else:
                part = builder.lane(value, lane)
            scope.lines.append(
                f"store {builder.typed(part)}, ptr {place}, align {value.dtype.itemsize}"
            )

    def _load_stretch(self, buffer: Buffer, stretch: Stretch, dtype: np.dtype) -> Value:
        builder = self.builder
        scope = builder.innermost(stretch.first.scope)
        key = f"{buffer.name}[{stretch.first.text}…]:{buffer.version}"
        if key not in scope.known:
            kind = builder.type(dtype, True)
            (place,) = self._places(buffer, stretch.first, scope)
            text = f"load {kind}, ptr {place}, align {dtype.itemsize}"
            if stretch.mask:
                arguments = [
                    ("ptr", place),
                    *self._masking(stretch.mask),
                    (kind, "zeroinitializer"),
                ]
                text = self._masked_call("load", kind, dtype, arguments)
            scope.known[key] = builder.result(text, dtype, True, scope)
        return scope.known[key]

    def _store_stretch(self, buffer: Buffer, stretch: Stretch, value: Value, scope: Scope) -> None:
        kind = self.builder.type(value.dtype, True)
        (place,) = self._places(buffer, stretch.first, scope)
        text = f"store {kind} {value.text}, ptr {place}, align {value.dtype.itemsize}"
        if stretch.mask:
            arguments = [(kind, value.text), ("ptr", place), *self._masking(stretch.mask)]
            text = self._masked_call("store", "void", value.dtype, arguments)
        scope.lines.append(text)

    def _masking(self, mask: Value) -> list[tuple[str, str]]:
        """The arguments for the alignment and the mask, each with its type."""
        return [("i32", "1"), (self.builder.type(BOOL, True), mask.text)]

    def _masked_call(
        self, verb: str, result: str, dtype: np.dtype, arguments: list[tuple[str, str]]
    ) -> str:
        letter = "f" if dtype.kind == "f" else "i"
        vector = f"v{self.builder.width}{letter}{8 * dtype.itemsize}"
        function = f"{result} @llvm.masked.{verb}.{vector}.p0"
        types = ", ".join(kind for kind, _ in arguments)
        self.builder.declarations[f"declare {function}({types})"] = None
        return f"call {function}({', '.join(map(' '.join, arguments))})"

    def placed(self) -> tuple[list[str], int]:
        """The function's lines, and the bytes of `%scratch`; on a GPU, those for one thread."""
        lines, lives = self._lines_and_lives()
        buffers = [self._buffers[name] for name in lives if self._buffers[name].is_scratch]
        place = self._placed_by_thread if self._threads else self._placed_by_call
        addresses, size = place(buffers, lives)
        return [*addresses, *self.builder.prologue, *lines], size

    def _placed_by_call(self, buffers: list[Buffer], lives: Lives) -> tuple[list[str], int]:
        sizes = {}
        for buffer in buffers:
            lanes = 1 if buffer.order == Order.SHARED else self.builder.runs
            elements = _padded(buffer.size, self.builder.cells) * lanes
            sizes[buffer.name] = _padded(elements * buffer.dtype.itemsize, ALIGNMENT)
        offsets, size = _taking_turns(sizes, lives)
        return [_address(name, "%scratch", offset) for name, offset in offsets.items()], size

    def _placed_by_thread(self, buffers: list[Buffer], lives: Lives) -> tuple[list[str], int]:
        interleaved, whole = {}, {}
        for buffer in buffers:
            if self._is_interleaved(buffer):
                interleaved[buffer.name] = buffer.size * SLOT
            else:
                whole[buffer.name] = _padded(buffer.size * buffer.dtype.itemsize, SLOT)
        slot_offsets, slot_bytes = _taking_turns(interleaved, lives)
        piece_offsets, piece_bytes = _taking_turns(whole, lives)
        lines = [
            f"%slot_offset = mul i64 %lane, {SLOT}",
            _address("%own_slots", "%scratch", "%slot_offset"),
            _address("%pieces", "%scratch", slot_bytes * self._threads),
            f"%piece_offset = mul i64 %lane, {piece_bytes}",
            _address("%own_piece", "%pieces", "%piece_offset"),
        ]
        lines += [_address(x, "%own_slots", at * self._threads) for x, at in slot_offsets.items()]
        lines += [_address(x, "%own_piece", at) for x, at in piece_offsets.items()]
        return lines, slot_bytes + piece_bytes

    def _lines_and_lives(self) -> tuple[list[str], Lives]:
        lines: list[str] = []
        lives: Lives = {}

        def walk(scope: Scope) -> set[str]:
            used = set()
            for line in scope.lines:
                if isinstance(line, Scope):
                    inner_start, inner = len(lines), walk(line)
                    spans.append((inner_start, len(lines), inner))
                    used |= inner
                    continue
                if "%buffer" in line:
                    for name in re.findall(r"%buffer\d+", line):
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
        return lines, lives


def _padded(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def _address(name: str, base: str, offset: int | str) -> str:
    return f"{name} = getelementptr inbounds i8, ptr {base}, i64 {offset}"


def _taking_turns(sizes: dict[str, int], lives: Lives) -> tuple[dict[str, int], int]:
    """The lowest offset at which each buffer meets no other during its life; and the total size."""
    offsets: dict[str, int] = {}
    living: list[str] = []
    for name in sorted(sizes, key=lambda name: lives[name][0]):
        living = [other for other in living if lives[other][1] >= lives[name][0]]
        offset = 0
        for other in sorted(living, key=offsets.__getitem__):
            end = offsets[other] + sizes[other]
            if offsets[other] < offset + sizes[name] and offset < end:
                offset = end
        offsets[name] = offset
        living.append(name)
    return offsets, max((offsets[name] + sizes[name] for name in sizes), default=0)

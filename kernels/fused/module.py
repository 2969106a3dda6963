"""From a function of one run to an LLVM module that computes many."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from ..primitives.loops import RUNS
from .arrays import LANES, shape_of
from .builder import INDEX, Builder, Scope, Unsupported, Value
from .lowering import Lowering
from .memory import Buffer, Order
from .tensors import Stored

NAME = "kernel"
# Bytes of a GPU thread's own memory, and the arguments that a launch can take.
MOST_LOCAL_BYTES, MOST_GPU_ARGUMENTS = 32 << 10, 480
GPU_BLOCK = 64


class Traced(NamedTuple):
    """A function under vmap. Its arguments are the shared arrays and then the columns."""

    jaxpr: Any
    shared: int
    # The shape of each result for one run, and its type, as a tree.
    results: Any


class Module(NamedTuple):
    text: str
    width: int
    scratch_bytes: int


def trace(one_run: Callable[[Any, Any], Any], shared: Any, own: Any) -> Traced:
    """`shared` and `own` are trees with the shapes and types that one run is given."""

    def abstract(x: Any, *runs: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*runs, *np.shape(x)), jax.dtypes.canonicalize_dtype(x.dtype))

    batched = jax.vmap(one_run, (None, 0), axis_name=RUNS, axis_size=LANES)
    jaxpr, results = jax.make_jaxpr(batched, return_shape=True)(
        jax.tree.map(abstract, shared), jax.tree.map(lambda x: abstract(x, LANES), own)
    )
    results = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), results)
    return Traced(jaxpr, len(jax.tree.leaves(shared)), results)


def lower(
    traced: Traced, width: int, target: Literal["cpu", "x86", "cuda"], runs: int = 0
) -> Module:
    """For a CPU: `kernel(arrays, count, scratch)`, where `width` divides `count`.

    `arrays` points to the arguments and then the results. For CUDA they are the kernel's own
    parameters, and each of `runs` threads computes one run. "x86" is "cpu" with subnormal numbers
    flushed to 0, as XLA does, since some processors take a hundred times as long over them.
    """
    builder, avals = Builder(width), [*traced.jaxpr.in_avals, *traced.jaxpr.out_avals]
    if target == "cuda":
        first = _thread(builder, runs)
        with builder.nested():
            _tile(lowering := Lowering(builder), traced, first)
    else:
        for place in range(len(avals)):
            builder.prologue.append(f"%place{place} = getelementptr ptr, ptr %arrays, i64 {place}")
            builder.prologue.append(f"%array{place} = load ptr, ptr %place{place}")
        with builder.counted(Value("%count", INDEX), width) as first:
            _tile(lowering := Lowering(builder), traced, first)
    lines, scratch = lowering.tensors.memory.placed()
    head = f"void @{NAME}(ptr noalias %arrays, i64 %count, ptr noalias align 64 %scratch)"
    if target == "cuda":
        if scratch > MOST_LOCAL_BYTES or len(avals) > MOST_GPU_ARGUMENTS:
            raise Unsupported("more numbers than one thread of a GPU should hold")
        parameters = ", ".join(f"ptr noalias %array{place}" for place in range(len(avals)))
        head = f"ptx_kernel void @{NAME}({parameters})"
        lines.insert(0, f"%scratch = alloca [{scratch} x i8], align 64")
    elif target == "x86":
        lines = _flushing(builder, lines)
    attributes = 'nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512"'
    # Otherwise spilled vectors straddle cache lines, by the luck of where the caller's stack is.
    attributes += ' alignstack(64) "stackrealign" "frame-pointer"="all"' * (target == "x86")
    parts = [*builder.declarations, f"define {head} {attributes} {{", *lines, "ret void", "}"]
    return Module("\n".join(parts), width, scratch)


def _tile(lowering: Lowering, traced: Traced, first: Value) -> None:
    builder, tensors, jaxpr = lowering.builder, lowering.tensors, traced.jaxpr
    builder.emit(addresses := Scope(builder.here))

    def attach(buffer: Buffer, place: int) -> None:
        """To the rows of this tile in an argument or a result."""
        buffer.is_scratch, row = False, builder.name()
        if buffer.order == Order.SHARED:
            builder.prologue.append(f"{buffer.name} = getelementptr i8, ptr %array{place}, i64 0")
        else:
            size = buffer.size * buffer.dtype.itemsize
            addresses.lines.append(f"{row} = mul i64 {first.text}, {size}")
            addresses.lines.append(
                f"{buffer.name} = getelementptr i8, ptr %array{place}, i64 {row}"
            )

    def array(place: int, aval: Any, order: Order) -> Stored:
        shape = shape_of(aval.shape)
        attach(buffer := tensors.memory.buffer(aval.dtype, math.prod(shape), order), place)
        return Stored.whole(buffer, shape, None if order == Order.SHARED else builder.here)

    arguments = [
        array(place, aval, Order.SHARED if place < traced.shared else Order.BY_RUN)
        for place, aval in enumerate(jaxpr.in_avals)
    ]
    results = zip(lowering.run(jaxpr, arguments), jaxpr.out_avals, strict=True)
    for place, (x, aval) in enumerate(results, len(arguments)):
        if isinstance(x, Stored) and x.is_writable:
            # A series is written day by day, straight into the result.
            attach(x.buffer, place)
        else:
            tensors.copy(array(place, aval, Order.BY_RUN), x)


def _thread(builder: Builder, runs: int) -> Value:
    for name in ("tid", "ctaid"):
        builder.declarations[f"declare i32 @llvm.nvvm.read.ptx.sreg.{name}.x()"] = None
        builder.emit(f"%{name} = call i32 @llvm.nvvm.read.ptx.sreg.{name}.x()")
    builder.emit(
        f"%before = mul i32 %ctaid, {GPU_BLOCK}",
        "%thread = add i32 %before, %tid",
        "%run = zext i32 %thread to i64",
        f"%spare = icmp uge i64 %run, {runs}",
        "br i1 %spare, label %idle, label %work",
        "idle:",
        "ret void",
        "work:",
    )
    return Value("%run", INDEX, False, builder.root)


def _flushing(builder: Builder, lines: list[str]) -> list[str]:
    """Set two flags of this thread's MXCSR register, and put them back at the end."""
    builder.declarations |= {
        f"declare void @llvm.x86.sse.{x}mxcsr(ptr)": None for x in ("st", "ld")
    }
    return [
        "%flags = alloca i32",
        "call void @llvm.x86.sse.stmxcsr(ptr %flags)",
        "%usual = load i32, ptr %flags",
        f"%flush = or i32 %usual, {0x8040}",
        "store i32 %flush, ptr %flags",
        "call void @llvm.x86.sse.ldmxcsr(ptr %flags)",
        *lines,
        "store i32 %usual, ptr %flags",
        "call void @llvm.x86.sse.ldmxcsr(ptr %flags)",
    ]

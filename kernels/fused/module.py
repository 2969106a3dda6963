"""From a function of one run to an LLVM module that computes many."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from ..primitives.loops import IS_FUSED, RUNS
from .builder import INDEX, Builder, Scope, Unsupported, Value
from .lowering import Lowering
from .memory import Buffer, Order
from .tensors import LANES, Stored, shape_of

NAME = "kernel"
# The arrays that a launch can take, and the threads of one of its blocks.
MOST_GPU_ARGUMENTS = 480
GPU_BLOCK = 64


class Traced(NamedTuple):
    """A function under vmap, or of a lone run. It takes the shared arrays and then the columns."""

    jaxpr: Any
    shared: int
    # The shape of each result for one run, and its type, as a tree.
    results: Any
    is_lone: bool = False


class Module(NamedTuple):
    text: str
    # The runs that it computes at once.
    width: int
    scratch_bytes: int
    # The type of each argument, and the results as they were traced.
    argument_types: tuple[np.dtype, ...] = ()
    results: Any = None


def trace(one_run: Callable[[Any, Any], Any], shared: Any, own: Any, lone: bool = False) -> Traced:
    """`shared` and `own` are trees with the shapes and types that one run is given.

    A `lone` run has its cells in the lanes of a vector, and further runs take their turns.
    """

    def abstract(x: Any, *runs: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*runs, *np.shape(x)), jax.dtypes.canonicalize_dtype(x.dtype))

    runs = () if lone else (LANES,)
    if not lone:
        one_run = jax.vmap(one_run, (None, 0), axis_name=RUNS, axis_size=LANES)
    arguments = jax.tree.map(abstract, shared), jax.tree.map(lambda x: abstract(x, *runs), own)
    before = IS_FUSED.set(True)
    try:
        jaxpr, results = jax.make_jaxpr(one_run, return_shape=True)(*arguments)
    finally:
        IS_FUSED.reset(before)
    results = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[len(runs) :], x.dtype), results)
    return Traced(jaxpr, len(jax.tree.leaves(shared)), results, lone)


def lower(
    traced: Traced, width: int, target: Literal["cpu", "x86", "cuda"], vector_bits: int = 256
) -> Module:
    """For a CPU: `kernel(arrays, count, scratch)`, where `width` divides `count`.

    `arrays` points to the arguments and then the results. "x86" is "cpu" with subnormal numbers
    flushed to 0, as XLA does, since some processors take a hundred times as long over them.

    For CUDA: `kernel(count, *arrays, scratch)`, all of them addresses. Each of `count` threads
    computes one run, and `scratch` has room for every thread of every block.
    """
    arrays = len(traced.jaxpr.in_avals) + len(traced.jaxpr.out_avals)
    builder = Builder(width, traced.is_lone, vector_bits)
    attributes = 'nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512"'
    if target == "cuda":
        head, lines, scratch = _for_cuda(builder, traced, arrays)
    else:
        head, lines, scratch = _for_a_cpu(builder, traced, arrays)
    if target == "x86":
        lines = _flushing(builder, lines)
        # Otherwise spilled vectors straddle cache lines, by the luck of where the stack begins.
        attributes += ' alignstack(64) "stackrealign" "frame-pointer"="all"'
    parts = [*builder.declarations, f"define {head} {attributes} {{", *lines, "ret void", "}"]
    types = tuple(aval.dtype for aval in traced.jaxpr.in_avals)
    return Module("\n".join(parts), builder.runs, scratch, types, traced.results)


def _for_a_cpu(builder: Builder, traced: Traced, arrays: int) -> tuple[str, list[str], int]:
    """The function's signature, its lines, and its bytes of scratch space."""
    lowering = Lowering(builder)
    for place in range(arrays):
        builder.prologue.append(f"%place{place} = getelementptr ptr, ptr %arrays, i64 {place}")
        builder.prologue.append(f"%array{place} = load ptr, ptr %place{place}")
    with builder.counted(Value("%count", INDEX), builder.runs) as first:
        _tile(lowering, traced, first)
    lines, scratch = lowering.tensors.memory.placed()
    head = f"void @{NAME}(ptr noalias %arrays, i64 %count, ptr noalias align 64 %scratch)"
    return head, lines, scratch


def _for_cuda(builder: Builder, traced: Traced, arrays: int) -> tuple[str, list[str], int]:
    """The same for a GPU, with the scratch space of one thread."""
    if arrays > MOST_GPU_ARGUMENTS:
        raise Unsupported("more arrays than one launch on a GPU can take")
    lowering = Lowering(builder, threads=GPU_BLOCK)
    builder.emit(
        "%count = load i32, ptr %count_address",
        "%spare = icmp uge i32 %thread, %count",
        "br i1 %spare, label %idle, label %work",
        "idle:",
        "ret void",
        "work:",
        "%run = zext i32 %thread to i64",
    )
    with builder.nested():
        _tile(lowering, traced, Value("%run", INDEX, False, builder.root))
    lines, scratch = lowering.tensors.memory.placed()
    names = ["%count_address", *(f"%array{place}" for place in range(arrays)), "%all_scratch"]
    parameters = ", ".join(f"ptr noalias {name}" for name in names)
    return f"ptx_kernel void @{NAME}({parameters})", _thread(builder, scratch) + lines, scratch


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


def _thread(builder: Builder, scratch_bytes: int) -> list[str]:
    """Lines that find the thread's number, its `%lane` in its block, and the block's scratch."""
    lines = []
    for name in ("tid", "ctaid"):
        builder.declarations[f"declare i32 @llvm.nvvm.read.ptx.sreg.{name}.x()"] = None
        lines.append(f"%{name} = call i32 @llvm.nvvm.read.ptx.sreg.{name}.x()")
    return [
        *lines,
        f"%before = mul i32 %ctaid, {GPU_BLOCK}",
        "%thread = add i32 %before, %tid",
        "%lane = zext i32 %tid to i64",
        "%threads_before = zext i32 %before to i64",
        f"%bytes_before = mul i64 %threads_before, {scratch_bytes}",
        "%scratch = getelementptr i8, ptr %all_scratch, i64 %bytes_before",
    ]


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

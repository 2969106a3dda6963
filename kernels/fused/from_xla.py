"""A call of a module from inside a program of XLA's on a CPU, with no Python in between."""

import ctypes
import hashlib
import re
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import numpy as np

from .machine import host, linked, object_code
from .memory import ALIGNMENT
from .module import NAME, Module

# XLA knows a module by a hash of its code. So a program holds no address, and can be cached.
TARGET = re.compile(rb"epibatch_[0-9a-f]{32}")
# A handler for XLA's foreign function interface, with the structures of its c_api.h, version 0.3.
# The first argument is the count of runs, and the last result is the scratch space. A module wants
# the addresses of the others in one list.
HANDLER = f"""
declare void @module(ptr, i64, ptr)
%List = type {{ i64, ptr, i64, ptr, ptr }}
%Frame = type {{ i64, ptr, ptr, ptr, i32, %List, %List }}
%Buffer = type {{ i64, ptr, i32, ptr }}
%Version = type {{ i64, ptr, i32, i32 }}

define internal ptr @data(%List %list, i64 %index) nounwind {{
  %buffers = extractvalue %List %list, 4
  %place = getelementptr ptr, ptr %buffers, i64 %index
  %buffer = load ptr, ptr %place
  %field = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %field
  ret ptr %data
}}

define ptr @{NAME}(ptr %frame) nounwind {{
entry:
  %extension_field = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %extension_field
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %execute, label %extended
extended:
  %kind_field = getelementptr i8, ptr %extension, i64 8
  %kind = load i32, ptr %kind_field
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %describe, label %execute
describe:
  %metadata_field = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata_field
  %version = getelementptr i8, ptr %metadata, i64 8
  store %Version {{ i64 24, ptr null, i32 0, i32 3 }}, ptr %version
  %traits = getelementptr i8, ptr %metadata, i64 32
  store i32 0, ptr %traits
  %state_type = getelementptr i8, ptr %metadata, i64 40
  store i64 0, ptr %state_type
  ret ptr null
execute:
  %fields = load %Frame, ptr %frame
  %arguments = extractvalue %Frame %fields, 5
  %results = extractvalue %Frame %fields, 6
  %given = extractvalue %List %arguments, 2
  %found = extractvalue %List %results, 2
  %all = add i64 %given, %found
  %addresses = alloca ptr, i64 %all
  br label %gather
gather:
  %index = phi i64 [0, %execute], [%next, %gather]
  %is_argument = icmp ult i64 %index, %given
  %past = sub i64 %index, %given
  %own = select i1 %is_argument, i64 %index, i64 %past
  %list = select i1 %is_argument, %List %arguments, %List %results
  %data = call ptr @data(%List %list, i64 %own)
  %slot = getelementptr ptr, ptr %addresses, i64 %index
  store ptr %data, ptr %slot
  %next = add i64 %index, 1
  %more = icmp ult i64 %next, %all
  br i1 %more, label %gather, label %call
call:
  %first = load ptr, ptr %addresses
  %runs = load i32, ptr %first
  %count = sext i32 %runs to i64
  %room = ptrtoint ptr %data to i64
  %beyond = add i64 %room, {ALIGNMENT - 1}
  %aligned = and i64 %beyond, {-ALIGNMENT}
  %scratch = inttoptr i64 %aligned to ptr
  %arrays = getelementptr ptr, ptr %addresses, i64 1
  call void @module(ptr %arrays, i64 %count, ptr %scratch)
  ret ptr null
}}"""


# By target: its code, and the libraries that must stay loaded for as long as XLA may call it.
_targets: dict[str, tuple[bytes, Any, Any]] = {}
_lock = threading.Lock()


@cache
def _handler_code() -> bytes:
    return object_code(Module(HANDLER, 1, 0), host())


def register(code: bytes) -> str:
    """Make a module's object code known to XLA. Gives the name by which programs call it."""
    target = f"epibatch_{hashlib.sha256(code).hexdigest()[:32]}"
    with _lock:
        if target not in _targets:
            module = linked(code)
            handler = linked(_handler_code(), module=module[NAME])
            function = ctypes.CFUNCTYPE(None)(handler[NAME])
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(function), "cpu")
            _targets[target] = code, module, handler
    return target


def code_called_by(program: bytes) -> list[bytes]:
    """What must be registered before this serialised program can be loaded."""
    names = sorted({name.decode() for name in TARGET.findall(program)})
    return [_targets[name][0] for name in names]


def call(module: Module, code: bytes, arguments: Sequence[Any], runs: int) -> Any:
    """Within `jax.jit`: the results of `runs` runs, which the module's width must divide."""
    results, tree = jax.tree.flatten(module.results)
    shapes = [jax.ShapeDtypeStruct((runs, *x.shape), x.dtype) for x in results]
    shapes.append(jax.ShapeDtypeStruct((module.scratch_bytes + ALIGNMENT,), np.uint8))
    *values, _ = jax.ffi.ffi_call(register(code), shapes)(np.int32(runs), *arguments)
    return tree.unflatten(values)

"""A stand-in for a GPU that executes the very PTX that would go to one.

Work takes the GPU's own route: its layouts, the launch and its settings. Only XLA's call is
replaced. This says nothing of ptxas, the driver or XLA's runtime.
"""

import ctypes
import ctypes.util
import hashlib
import re
import subprocess
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from epibatch.engine.common import hardware
from epibatch.engine.common.code_cache import code_folder
from epibatch.engine.common.files import drafted
from epibatch.engine.compiling import batching, gpu_trust, programs
from epibatch.kernels.primitives.jax_internals import PTX_CALL
from jax import lax
from jaxlib.mlir import ir
from ptx_to_c import FAULT_KINDS, FAULTS, translated

COMPILER = ["cc", "-O0", "-w", "-ffp-contract=off", "-fwrapv", "-shared", "-fPIC", "-xc", "-"]
# Room in the list of buffers for a kernel's constants, and for the empty entry that ends it.
SPARE_ENTRIES = 4096
# Results begin as NaN, so that one which no thread writes shows.
UNWRITTEN = 0xFF
LIBM = ctypes.CDLL(ctypes.util.find_library("m"))
DEFAULT_FLOAT_ENVIRONMENT = ctypes.c_void_p(-1)


class Gpu:
    """`kernels` has the PTX of each launch that was compiled, and `faults` each bad access."""

    def __init__(self, tamper):
        self.kernels, self.faults = [], []
        self._tamper = tamper

    def ffi_call(self, target, shapes, *, legacy_backend_config, **_):
        assert target == PTX_CALL
        settings = _parsed(legacy_backend_config)
        ptx = self._tamper(settings["kernel_data"])
        assert f".entry {settings['name']}(" in ptx
        assert {settings[f"{x}_{axis}"] for x in ("grid", "block") for axis in "yz"} == {1}
        self.kernels.append(ptx)
        sizes = [x.size * x.dtype.itemsize for x in shapes]
        launch = partial(self._launch, ptx, settings, sizes)

        def call(*arguments):
            # As bytes, since the thread of a callback would narrow float64.
            flat = [jax.ShapeDtypeStruct((size,), np.uint8) for size in sizes]
            results = jax.pure_callback(launch, flat, *map(_as_bytes, arguments))
            return list(map(_from_bytes, results, shapes))

        return call

    def _launch(self, ptx, settings, sizes, *arguments):
        results = [np.full(size, UNWRITTEN, np.uint8) for size in sizes]
        buffers = [(np.array(x, order="C"), None) for x in arguments]
        for place, result in zip(settings["output_indices"], results, strict=True):
            buffers.insert(place, (result, np.zeros(result.size, np.uint32)))
        assert len(buffers) == len(re.findall(r"^\s*\.param ", ptx, re.MULTILINE))
        table = np.zeros((len(buffers) + SPARE_ENTRIES, 3), np.uint64)
        for row, (array, owners) in zip(table, buffers, strict=False):
            row[:2] = array.ctypes.data, array.ctypes.data + array.nbytes
            row[2] = 0 if owners is None else owners.ctypes.data
        function = _compiled(ptx)
        with _keeping_subnormals():
            address = ctypes.c_void_p(table.ctypes.data)
            fault = function(address, len(buffers), settings["grid_x"], settings["block_x"])
        if fault:
            line, kind = divmod(fault, FAULT_KINDS)
            self.faults.append(f"{FAULTS[kind]}: {ptx.splitlines()[line - 1].strip()}")
        return results


@contextmanager
def emulated_gpu(tamper=str):
    """`tamper` may plant a fault in each kernel's text."""
    gpu = Gpu(tamper)
    with (
        hardware.planning_for(hardware.Gpus()),
        patch.object(gpu_trust, "distrust", str),
        patch.object(batching, "_tiled", lru_cache(batching._tiled.__wrapped__)),
        patch.object(programs, "_program", lru_cache(programs._program.__wrapped__)),
        patch.object(jax.ffi, "ffi_call", gpu.ffi_call),
    ):
        yield gpu
    assert not gpu.faults, gpu.faults[0]


def _parsed(text):
    """By MLIR's own parser, as XLA reads it."""
    with ir.Context():
        settings = {entry.name: entry.attr for entry in ir.DictAttr(ir.Attribute.parse(text))}
        places = [x.value for x in settings.pop("output_indices")]
        return {name: x.value for name, x in settings.items()} | {"output_indices": places}


@cache
def _compiled(ptx):
    code = translated(ptx).encode()
    path = code_folder() / f"emulated-{hashlib.sha256(code).hexdigest()[:32]}.so"
    if not path.exists():
        with drafted(path) as draft:
            subprocess.run([*COMPILER, "-o", draft, "-lm"], input=code, check=True)
    return ctypes.CDLL(str(path)).launch


@contextmanager
def _keeping_subnormals():
    """XLA's threads flush them to 0, and a GPU does not."""
    before = ctypes.create_string_buffer(64)
    LIBM.fegetenv(before)
    LIBM.fesetenv(DEFAULT_FLOAT_ENVIRONMENT)
    try:
        yield
    finally:
        LIBM.fesetenv(before)


def _as_bytes(array):
    array = jnp.asarray(array)
    return (
        array.astype(np.uint8) if array.dtype == bool else lax.bitcast_convert_type(array, np.uint8)
    )


def _from_bytes(flat, like):
    if like.dtype.itemsize == 1:
        return flat.astype(like.dtype).reshape(like.shape)
    return lax.bitcast_convert_type(flat.reshape(*like.shape, -1), like.dtype)

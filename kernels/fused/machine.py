"""Machine code from a module, through llvmlite; and calling it on a CPU."""

import ctypes
import uuid
from collections.abc import Sequence
from functools import cache
from typing import Any, Literal, NamedTuple

import jax
import llvmlite.binding as llvm
import numpy as np

from .memory import ALIGNMENT
from .module import NAME, Module

# Beyond so many lines, the better passes take longer than most sweeps.
LARGE_MODULE = 30_000


class Processor(NamedTuple):
    """As LLVM names it."""

    triple: str
    name: str
    features: str = ""

    @property
    def kind(self) -> Literal["cpu", "x86", "cuda"]:
        """As `lower` takes it."""
        if self.triple.startswith("nvptx"):
            return "cuda"
        return "x86" if self.triple.startswith("x86_64") else "cpu"

    @property
    def vector_bits(self) -> int:
        features = self.features.split(",")
        return 512 if "+avx512f" in features else 256 if "+avx" in features else 128


# The driver translates PTX for its own card, so one old enough for all of JAX's serves.
CUDA = Processor("nvptx64-nvidia-cuda", "sm_52", "+ptx70")


@cache
def host() -> Processor:
    return Processor(
        llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    )


def identity(module: Module, processor: Processor) -> str:
    """All that the compiled code depends on."""
    return f"{processor} {llvm.llvm_version_info} {module.text}"


def _machine(processor: Processor, level: int = 2) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(processor.triple)
    reloc, model = ("default", "jitdefault") if processor == CUDA else ("pic", "small")
    return target.create_target_machine(processor.name, processor.features, level, reloc, model)


def _optimised(module: Module, processor: Processor) -> tuple[Any, Any]:
    level = 1 if module.text.count("\n") > LARGE_MODULE else 2
    machine, parsed = (
        _machine(processor, level),
        llvm.parse_assembly(module.text, llvm.create_context()),
    )
    parsed.triple, parsed.data_layout = processor.triple, str(machine.target_data)
    parsed.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    # The vectors are explicit, and the loops over cells are best left as they are.
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(parsed, passes)
    return machine, parsed


def object_code(module: Module, processor: Processor) -> bytes:
    machine, parsed = _optimised(module, processor)
    return machine.emit_object(parsed)


def assembly(module: Module, processor: Processor) -> str:
    """For `CUDA`, this is PTX."""
    machine, parsed = _optimised(module, processor)
    return machine.emit_assembly(parsed)


@cache
def _linker() -> Any:
    # JITLink keeps code and constants together. The older linker can put them too far apart for a
    # relative address, in a process whose address space is busy, and LLVM then aborts.
    return llvm.create_lljit_compiler(_machine(host()), use_jit_link=True)


def linked(code: bytes, **addresses: int) -> Any:
    """`addresses` are those of the functions that it calls, by name."""
    library = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
    for name, address in addresses.items():
        library = library.import_symbol(name, address)
    return library.export_symbol(NAME).link(_linker(), uuid.uuid4().hex)


class Native:
    """Object code for this processor, loaded. Calls free the GIL."""

    def __init__(self, module: Module, code: bytes) -> None:
        self.width = module.width
        self.scratch = module.scratch_bytes
        self._types = module.argument_types
        self._results, self._tree = jax.tree.flatten(module.results)
        # The code is unloaded when this goes.
        self._library = linked(code)
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
        self._function = signature(self._library[NAME])

    def __call__(self, shared: Sequence[Any], columns: Sequence[Any], count: int) -> Any:
        """The results of the first `count` rows of `columns`, from arrays shaped as traced."""
        padded = -(-count // self.width) * self.width
        if padded > count:
            # Spare lanes repeat the last run, so they never take longer than a real one.
            columns = [np.asarray(x)[np.minimum(np.arange(padded), count - 1)] for x in columns]
        given = [
            np.asarray(x, dtype, "C")
            for x, dtype in zip([*shared, *columns], self._types, strict=True)
        ]
        found = [np.empty((padded, *x.shape), x.dtype) for x in self._results]
        scratch = np.empty(self.scratch + ALIGNMENT, np.uint8)
        arrays = (ctypes.c_void_p * (len(given) + len(found)))(
            *(x.ctypes.data for x in given + found)
        )
        if count:
            self._function(arrays, padded, -(-scratch.ctypes.data // ALIGNMENT) * ALIGNMENT)
        return self._tree.unflatten([x[:count] for x in found])

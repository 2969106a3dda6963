"""One launch of a module on a CUDA device, on JAX's own buffers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..primitives.jax_internals import PTX_CALL
from .builder import Unsupported
from .frame import MOST_FRAME_BYTES, frame_bound
from .module import GPU_BLOCK, NAME, Module


class GpuKernel(NamedTuple):
    """PTX that serves any number of runs, with a thread for each."""

    ptx: str
    # Its scratch space lies in one buffer of XLA's, and so counts towards the batch's memory.
    module: Module

    def __call__(self, arguments: Sequence[Any], runs: int) -> Any:
        """Within `jax.jit`: the results of `runs` runs."""
        results, tree = jax.tree.flatten(self.module.results)
        blocks = -(-runs // GPU_BLOCK)
        inputs = [np.int32(runs), *arguments]
        outputs = [jax.ShapeDtypeStruct((runs, *x.shape), x.dtype) for x in results]
        scratch_shape = blocks * GPU_BLOCK, max(self.module.scratch_bytes, 1)
        outputs.append(jax.ShapeDtypeStruct(scratch_shape, np.uint8))
        places = range(len(inputs), len(inputs) + len(outputs))
        call = jax.ffi.ffi_call(
            PTX_CALL,
            outputs,
            custom_call_api_version=2,
            legacy_backend_config=self._settings(blocks, places),
        )
        *values, _ = call(*inputs)
        return tree.unflatten(values)

    def _settings(self, blocks: int, output_places: range) -> str:
        """As the text of an MLIR dictionary."""
        sizes = {"grid_x": blocks, "block_x": GPU_BLOCK, "shared_mem_bytes": 0}
        sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
        code = self.ptx.replace("\\", "\\5C").replace('"', "\\22").replace("\n", "\\0A")
        places = ", ".join(f"{place} : i32" for place in output_places)
        settings = [f'name = "{NAME}"', 'kernel_type = "ptx"', f'kernel_data = "{code}"']
        settings += [f"{key} = {size} : i32" for key, size in sizes.items()]
        settings.append(f"output_indices = [{places}]")
        return f"{{{', '.join(settings)}}}"


def require_small_frame(ptx: str) -> None:
    if frame_bound(ptx) > MOST_FRAME_BYTES:
        raise Unsupported("more numbers than one thread of a GPU should hold")

"""One launch of a module on a CUDA device, on JAX's own buffers."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .machine import CUDA, assembly
from .module import GPU_BLOCK, NAME, Traced, lower

# XLA's own call for a kernel that is given as PTX. It is internal, so it is tried before use.
TARGET = "__gpu$xla.gpu.ptx"


def ptx(traced: Traced, runs: int) -> str:
    return assembly(lower(traced, 1, "cuda", runs), CUDA)


def launch(traced: Traced, arguments: Sequence[Any], runs: int) -> Any:
    """Within `jax.jit`: the results of `runs` runs, a thread for each."""
    results, tree = jax.tree.flatten(traced.results)
    sizes = {"grid_x": -(-runs // GPU_BLOCK), "block_x": GPU_BLOCK, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
    code = ptx(traced, runs).replace("\\", "\\5C").replace('"', "\\22").replace("\n", "\\0A")
    places = ", ".join(f"{place} : i32" for place in len(arguments) + np.arange(len(results)))
    settings = [f'name = "{NAME}"', 'kernel_type = "ptx"', f'kernel_data = "{code}"']
    settings += [
        *(f"{key} = {x} : i32" for key, x in sizes.items()),
        f"output_indices = [{places}]",
    ]
    call = jax.ffi.ffi_call(
        TARGET,
        [jax.ShapeDtypeStruct((runs, *x.shape), x.dtype) for x in results],
        custom_call_api_version=2,
        legacy_backend_config=f"{{{', '.join(settings)}}}",
    )
    return tree.unflatten(call(*arguments))

"""Why JAX finds no GPU, and the cure."""

import os
from importlib.metadata import distributions
from pathlib import Path

from .errors import InputError


def require_gpu() -> None:
    """JAX falls back to the CPU with a warning at most, which would waste a GPU job's hours."""
    import jax

    try:
        if jax.default_backend() == "gpu":
            return
        said = ""
    except (RuntimeError, AssertionError) as error:
        said = f" JAX says: {str(error)!s:.300}" if str(error) else ""
    raise InputError(
        f"a GPU was asked for, but JAX finds none that it can use. {' '.join(causes())}{said} "
        "To do without one, use --device cpu."
    )


def plugins() -> list[str]:
    """JAX's installed packages for CUDA, with their versions."""
    names = ((str(one.name).replace("_", "-"), one) for one in distributions())
    return sorted(f"{name} {one.version}" for name, one in names if name.startswith("jax-cuda"))


def has_driver() -> bool:
    # The second is that of Windows's Linux subsystem.
    return any(Path(device).exists() for device in ("/dev/nvidiactl", "/dev/dxg"))


def causes() -> list[str]:
    """All that stands in the way, as far as it shows without a GPU. Each names its cure."""
    found, platforms = [], os.environ.get("JAX_PLATFORMS", "")
    if platforms and not {"cuda", "gpu", "rocm"} & set(platforms.split(",")):
        found.append(f"JAX_PLATFORMS={platforms} keeps JAX off GPUs: unset it.")
    if not plugins():
        found.append(
            'JAX\'s CUDA packages are not installed: add the extra "cuda13", or "cuda" for a '
            "driver older than 580."
        )
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
        found.append("CUDA_VISIBLE_DEVICES hides every GPU: unset it, or ask SLURM for one.")
    if not has_driver():
        found.append("This machine has no NVIDIA driver: use a node or partition with GPUs.")
    folders = filter(None, os.environ.get("LD_LIBRARY_PATH", "").split(":"))
    if shadows := [folder for folder in folders if any(Path(folder).glob("libcudart.so*"))]:
        found.append(
            f"The CUDA in {shadows[0]} can shadow JAX's own: load no cuda module, or unset "
            "LD_LIBRARY_PATH."
        )
    return found or ["See whether nvidia-smi lists one, and the driver suits JAX's CUDA."]

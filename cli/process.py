"""What belongs to the command's own process: its settings and its exit code."""

import atexit
import gc
import os
import platform
import sys
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import platformdirs

from ..engine.common.errors import EpibatchWarning, InputError
from .compile_cache import mend_on_warning

BAD_INPUT, SOME_FAILED, OTHER = 2, 3, 1
# As it was before the command, and the libraries that it imports, set anything for themselves.
USER_ENVIRONMENT: dict[str, str] = {}


def configure() -> None:
    """Must come before JAX is imported. The user's own settings win."""
    USER_ENVIRONMENT.clear()
    USER_ENVIRONMENT.update(os.environ)
    defaults = {
        "JAX_COMPILATION_CACHE_DIR": str(
            platformdirs.user_cache_path("epibatch") / f"compiled-{processor()}"
        ),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    if own := os.environ.get("SLURM_CPUS_PER_TASK"):
        # Otherwise BLAS starts a thread for every core of the node.
        defaults["OMP_NUM_THREADS"] = own
    for name, value in defaults.items():
        os.environ.setdefault(name, value)
    # Commands print the warnings themselves, after their results.
    warnings.filterwarnings("ignore", category=EpibatchWarning)
    mend_on_warning()
    for stream in (sys.stdout, sys.stderr):
        # A terminal that lacks a letter must not cost the user a finished result.
        stream.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]


def processor() -> str:
    """Tasks share the cache in the home folder, but code for one CPU may not run on another."""
    flags = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as info:
        flags += next((line for line in info if line.startswith(("flags", "Features"))), "")
    return f"{zlib.crc32(flags.encode()):08x}"


def choose_device(device: str) -> None:
    """Must come before JAX is imported."""
    if device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    if device == "gpu":
        from ..engine.common.gpu_faults import require_gpu

        require_gpu()


@contextmanager
def sparing_collector() -> Iterator[None]:
    """Imports make a million objects that never die. Searching them again and again for cycles,
    and once more at the exit, would take a third of a short command's time."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000, 10, 10)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def exit_code(error: Exception) -> int:
    """Report an expected error in one message. Any other is a bug, and keeps its traceback."""
    from ..engine.common.printing import warn

    if not isinstance(error, InputError | OSError | ArithmeticError | MemoryError):
        raise error
    warn(f"error: {str(error) or type(error).__name__}")
    return BAD_INPUT if isinstance(error, InputError) else OTHER

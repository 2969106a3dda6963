"""Compiling and calling the peers that are written in C. They are no part of the product."""

import ctypes
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

FLAGS = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
FLAGS += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")


def has_compiler() -> bool:
    return shutil.which(os.environ.get("CC", "cc")) is not None


def library(name: str, *flags: str, **constants: object) -> ctypes.CDLL:
    """The file `name` of this folder, compiled for this processor with these `constants`."""
    compiler = os.environ.get("CC", "cc")
    defined = [f"-D{key}={value}" for key, value in constants.items()]
    source = Path(__file__).with_name(name)
    with tempfile.TemporaryDirectory() as folder:
        # Linking with -ffast-math would change how this whole process rounds.
        compiling = [*FLAGS, *flags, *defined, "-c", source, "-o", "loop.o"]
        linking = ["-shared", *flags, "loop.o", "-o", "loop.so", "-lm"]
        for step in (compiling, linking):
            subprocess.run([compiler, *step], cwd=folder, check=True)
        return ctypes.CDLL(str(Path(folder, "loop.so")))


def call(function: Any, *arguments: int | float | np.ndarray) -> Any:
    """Arrays go by their addresses, and floats as doubles."""

    def passed(x: int | float | np.ndarray) -> Any:
        if isinstance(x, np.ndarray):
            assert x.flags.c_contiguous
            return ctypes.c_void_p(x.ctypes.data)
        return ctypes.c_double(x) if isinstance(x, float) else x

    return function(*map(passed, arguments))

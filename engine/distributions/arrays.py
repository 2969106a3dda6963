"""One formula for NumPy's arrays on the host, and for JAX's inside compiled code."""

from typing import Any

import numpy as np


def array_namespace(array: Any) -> Any:
    """NumPy or jax.numpy, whichever the array belongs to."""
    return array.__array_namespace__()


def special_functions(array: Any) -> Any:
    """scipy.special or jax.scipy.special, likewise. Both are slow to import."""
    if isinstance(array, np.ndarray | np.generic):
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special

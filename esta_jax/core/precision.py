"""JAX's 64-bit mode, for one thread and for a while."""

import contextlib

import jax
import jax.experimental
import numpy as np


def has_x64() -> bool:
    """Whether this thread has float64."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def mode(x64: bool) -> contextlib.AbstractContextManager[None]:
    """A block in which this thread has float64, or has not."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # It moved in JAX 0.8.
    return home.enable_x64(x64)

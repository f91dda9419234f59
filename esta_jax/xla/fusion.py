"""Values that XLA is to compute once."""

import jax.numpy as jnp
from jax import Array, lax


def once(flags: Array | bool) -> Array:
    """`flags`, computed once for all that read them.

    XLA's CPU compiler copies a chain of cheap operations into every kernel that reads its end, and
    runs it again for each number of that kernel's result. It drops a barrier first. But it never
    copies a square root.
    """
    return lax.sqrt(jnp.asarray(flags).astype(float)) > 0


def counted_once(counts: Array) -> Array:
    """Likewise for whole numbers from 0 to a million. The half survives an inexact root."""
    real = counts.astype(float)
    return lax.sqrt(real * (real + 1) + 0.25).astype(counts.dtype)

"""The precision and the cores that a measurement gets."""

import os


def use_float64() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def use_cores(count: int) -> None:
    """Call it before JAX starts its threads. Only Linux can be told."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])

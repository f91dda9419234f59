"""Measurements in a process of their own."""

import multiprocessing
import os
from collections.abc import Callable
from typing import Any, TypeVar

from benchmarks.harness.machine import use_cores, use_float64

T = TypeVar("T")


def afresh(
    measure: Callable[..., T], *args: Any, cores: int | None = None, cache: str = "off"
) -> T:
    """In float64, with JAX started and its own cache off. `cache` is the folder of ours."""
    with multiprocessing.get_context("spawn").Pool(1, _prepare, (cores, cache)) as pool:
        return pool.apply(measure, args)


def _prepare(cores: int | None, cache: str) -> None:
    import jax

    os.environ["ESTA_JAX_CACHE"] = cache
    if cores:
        use_cores(cores)
    use_float64()
    jax.config.update("jax_enable_compilation_cache", False)
    jax.block_until_ready(jax.numpy.zeros(1))

"""Measurements in a process of their own."""

import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.harness.machine import use_cores, use_float64

T = TypeVar("T")

THIS_CHECKOUT = Path(__file__).parents[2]


def afresh(
    measure: Callable[..., T], *args: Any, cores: int | None = None, cache: str = "off"
) -> T:
    """In float64, with JAX started and its own cache off. `cache` is the folder of ours."""
    with multiprocessing.get_context("spawn").Pool(1, _prepare, (cores, cache)) as pool:
        return pool.apply(measure, args)


def printed_in(checkout: Path, program: str) -> list[float]:
    """The numbers that `program` prints, with the package of this checkout and with no cache."""
    settings = os.environ | {"ESTA_JAX_CACHE": "off", "PYTHONPATH": str(checkout.resolve())}
    settings.pop("JAX_COMPILATION_CACHE_DIR", None)
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=checkout, env=settings)
    return list(map(float, printed.split()))


def _prepare(cores: int | None, cache: str) -> None:
    import jax

    os.environ["ESTA_JAX_CACHE"] = cache
    if cores:
        use_cores(cores)
    use_float64()
    jax.config.update("jax_enable_compilation_cache", False)
    jax.block_until_ready(jax.numpy.zeros(1))

"""The precision and the cores that a measurement gets, and the memory that it takes."""

import ctypes
import os
import re
from collections.abc import Callable
from pathlib import Path


def use_float64() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def use_cores(count: int) -> None:
    """Call it before JAX starts its threads. Only Linux can be told."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def watch_memory() -> Callable[[], float]:
    """A function that tells the peak since now, in mebibytes above now. It needs Linux and glibc.

    An earlier peak, or memory that was freed but kept, would hide a small call's own.
    """

    def peak() -> float:
        status = Path("/proc/self/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    idle = peak()
    return lambda: peak() - idle

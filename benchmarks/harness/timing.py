"""Clocks."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
Clock = Callable[[], float]


def timed(call: Callable[[], T], clock: Clock = time.perf_counter) -> tuple[T, float]:
    """What `call` returns, and its seconds. It must wait for its own work."""
    began = clock()
    value = call()
    return value, clock() - began


def seconds(call: Callable[[], Any], clock: Clock = time.perf_counter) -> float:
    """Until the arrays that `call` returns are ready."""
    import jax

    return timed(lambda: jax.block_until_ready(call()), clock)[1]

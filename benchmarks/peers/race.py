"""A race to a known target: what each runner is given, and what it reports."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np


class Job(NamedTuple):
    """`fun(x, which)` is to get to `goal` within `budget` evaluations, in at most `cap` seconds."""

    fun: Callable[[jax.Array, jax.Array], jax.Array]
    which: np.int32
    lower: np.ndarray
    upper: np.ndarray
    goal: float
    budget: int
    trials: int
    cap: float


class Tally(NamedTuple):
    """`unfinished` trials were cut off by the cap, and might yet have succeeded."""

    solved: int
    tried: int
    unfinished: int = 0

"""A function with its box."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A problem, solved by `minimize(p.fun, p.lower, p.upper)`.

    Attributes:
        name: What tables call it.
        fun: The objective.
        lower: The lower bounds.
        upper: The upper bounds.
        f_min: The lowest value, where it is known.
        x_min: A point with that value, where one is known.
        jit: `False` makes a study call `fun` with NumPy arrays, and so without gradients. It does
            that by itself for a function whose trace fails, or disagrees with plain calls.
    """

    name: str
    fun: Callable[..., Any]
    lower: Any
    upper: Any
    f_min: float | None = None
    x_min: Any = None
    jit: bool = dataclasses.field(default=True, kw_only=True)


def read_only(array: np.ndarray) -> np.ndarray:
    """The same array, locked: problems are cached and shared."""
    array.flags.writeable = False
    return array

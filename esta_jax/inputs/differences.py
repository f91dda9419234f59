"""Finite differences of a Python function, which is never called outside the box.

They take one step of the usual length, as a search needs. A fit's errors need more care, and have
`fitting/differences.py`.
"""

from collections.abc import Callable

import numpy as np

from esta_jax.inputs.space import Space

# From a row for each point to a row of values for each.
Function = Callable[[np.ndarray], np.ndarray]

# A coordinate near 0 steps as if it were this share of its box, or of 1.
_SMALLEST_FORWARD, _SMALLEST_CENTRAL = 1e-3, 1e-2


def forward(function: Function, x: np.ndarray, value: np.ndarray, space: Space) -> np.ndarray:
    """A row of derivatives for each coordinate, from one call each. Near a bound it steps back."""
    step = _steps(x, space, 1 / 2, _SMALLEST_FORWARD)
    step = np.where(space.upper - x < step, -step, step)
    ends = np.clip(x + step, space.lower, space.upper).astype(x.dtype)
    values = function(np.where(np.eye(x.size, dtype=bool), ends, x))
    with np.errstate(all="ignore"):
        return (values - value) / (ends - x)[:, None]


def central(function: Function, x: np.ndarray, value: np.ndarray, space: Space) -> np.ndarray:
    """Likewise, from two calls for each that can move. Beside a bound or a hole it is one-sided."""
    derivatives, moves = np.zeros((x.size, value.size)), space.can_move
    if not moves.any():
        return derivatives
    step = _steps(x, space, 1 / 3, _SMALLEST_CENTRAL)
    ends = np.clip([x + step, x - step], space.lower, space.upper).astype(x.dtype)
    points = np.where(np.eye(x.size, dtype=bool)[moves], ends[:, None], x)
    values = function(points.reshape(-1, x.size)).reshape(2, -1, value.size)
    is_known = np.isfinite(values)
    above, below = np.where(is_known, values, value)
    right, left = np.where(is_known, ends[:, moves, None], x[moves, None])
    with np.errstate(all="ignore"):
        derivatives[moves] = (above - below) / (right - left)
    return derivatives


def _steps(x: np.ndarray, space: Space, power: float, smallest: float) -> np.ndarray:
    """`eps ** power` of each coordinate's size."""
    eps, half = np.finfo(x.dtype).eps, space.upper / 2 - space.lower / 2
    least = smallest * np.minimum(half, 1) * (1 if space.log is None else ~space.log)
    return np.maximum(eps**power * np.clip(np.abs(x), least, half), 4 * eps * np.abs(x))

"""The Hessian of a log-likelihood by central differences, for a function that JAX cannot derive."""

import itertools
from collections.abc import Callable

import numpy as np

from esta_jax.fitting.problem import Curved
from esta_jax.inputs.space import Space

_STEP_SEARCHES = 30
# Their relative error, as a power of epsilon: 1e-6 in float64.
_BLUR = 0.38

# Takes a row for each point.
Values = Callable[[np.ndarray], np.ndarray]


class Differences:
    """They stay within the box, and keep the steps that they find."""

    def __init__(self, space: Space, dtype: np.dtype) -> None:
        self._space, self._dtype, self._eps = space, dtype, float(np.finfo(dtype).eps)
        self._steps = np.zeros(space.lower.size)

    def at(self, values: Values, x: np.ndarray, scales: np.ndarray) -> Curved:
        """In units of `scales`, along the axes where those are not 0."""
        fun, axes = values(x[None])[0], np.flatnonzero(scales)
        gradient, matrix = np.zeros(x.size), np.zeros((x.size, x.size))
        if not (np.isfinite(fun) and axes.size):
            return Curved(fun, gradient, matrix, self._eps**_BLUR)
        for axis in axes[self._steps[axes] == 0]:
            self._steps[axis] = self._step(values, x, fun, axis, scales[axis])
        steps = self._exact(x[axes], self._steps[axes])
        moves = np.eye(x.size)[axes] * steps[:, None]
        centre = self._inside(x, moves.sum(0))
        pairs = list(itertools.combinations(range(len(axes)), 2))
        moves = np.vstack([moves, *(moves[i] + moves[j] for i, j in pairs)])
        middle = fun if np.array_equal(centre, x) else values(centre[None])[0]
        up, down = values(np.vstack([centre + moves, centre - moves])).reshape(2, -1)
        bends, shares = (up - middle) + (down - middle), steps / scales[axes]
        own = np.diag(bends[: len(axes)])
        for (i, j), bend in zip(pairs, bends[len(axes) :], strict=True):
            own[i, j] = own[j, i] = (bend - bends[i] - bends[j]) / 2
        matrix[np.ix_(axes, axes)] = own = own / shares / shares[:, None]
        shift = (x - centre)[axes] / scales[axes]
        gradient[axes] = (up - down)[: len(axes)] / (2 * shares) + np.nan_to_num(own) @ shift
        return Curved(fun, gradient, matrix, self._eps**_BLUR)

    def _step(self, values: Values, x: np.ndarray, fun: float, axis: int, scale: float) -> float:
        """One over which the curvature changes the value by about half its digits."""
        goal = 3 * np.sqrt(self._eps * max(abs(fun), 1))
        longest = min((self._space.upper[axis] - self._space.lower[axis]) / 4, 30 * scale)
        step = min(scale * np.sqrt(goal), longest)
        for _ in range(_STEP_SEARCHES):
            move = self._exact(x[axis], step) * (np.arange(x.size) == axis)
            down, middle, up = values(self._inside(x, move) + np.outer([-1, 0, 1], move))
            bend = abs((up - middle) + (down - middle))
            factor = np.clip(np.sqrt(goal / bend), 0.03, 30) if bend < np.inf else 0.1
            if 0.5 < factor < 2 or (step == longest and factor > 1):
                break
            step, longest = min(step * factor, longest), step / 2 if factor < 1 else longest
        return step

    def _exact(self, x: np.ndarray, steps: np.ndarray | float) -> np.ndarray:
        """The nearest steps that the search's precision can take from `x`."""
        size = np.abs(x)
        return (size + np.maximum(steps, 2 * self._eps * size)).astype(self._dtype) - size

    def _inside(self, x: np.ndarray, margins: np.ndarray) -> np.ndarray:
        return np.clip(x, self._space.lower + margins, self._space.upper - margins)

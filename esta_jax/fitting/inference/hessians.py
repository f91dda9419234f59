"""The Hessian of an objective: exact where JAX can give it, and otherwise by differences."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax.inputs.objective import Objective
from esta_jax.inputs.space import Space

# Up to so many parameters it is all forward mode, in which a branch not taken makes no NaN.
_FORWARD_UP_TO = 12
_STEP_SEARCHES = 30


class Quadratic(NamedTuple):
    """An objective near a point."""

    fun: Any
    gradient: Any
    matrix: Any


def exactly(objective: Objective, x: Any, data: list[Any]) -> Quadratic:
    """For an objective that `has_forward_mode`."""

    def value(x: Any) -> Any:
        return (objective.measure(x, data)[0],) * 2

    derive = jax.jacrev if objective.mode == "reverse" and x.size > _FORWARD_UP_TO else jax.jacfwd

    def slope(x: Any) -> Any:
        gradient, fun = derive(value, has_aux=True)(x)
        return gradient, (fun, gradient)

    matrix, (fun, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return Quadratic(fun, gradient, matrix)


class Differences:
    """Central differences of a log-likelihood within its box. It keeps the steps that it finds."""

    def __init__(
        self, values: Callable[[np.ndarray], np.ndarray], space: Space, eps: float
    ) -> None:
        """`values` takes a row for each point."""
        self._values, self._space, self._eps = values, space, eps
        self._axes = np.flatnonzero(space.can_move)
        self._steps: np.ndarray | None = None

    def at(self, x: np.ndarray) -> Quadratic:
        fun = self._values(x[None])[0]
        gradient, matrix = np.zeros(x.size), np.zeros((x.size, x.size))
        if not (np.isfinite(fun) and self._axes.size):
            return Quadratic(fun, gradient, matrix)
        if self._steps is None:
            self._steps = np.array([self._step(x, fun, axis) for axis in self._axes])
        axes, steps = self._axes, self._steps
        moves = np.eye(x.size)[axes] * steps[:, None]
        centre = np.clip(x, self._space.lower + moves.sum(0), self._space.upper - moves.sum(0))
        pairs = list(itertools.combinations(range(len(axes)), 2))
        moves = np.vstack([moves, *(moves[i] + moves[j] for i, j in pairs)])
        middle = fun if np.array_equal(centre, x) else self._values(centre[None])[0]
        up, down = self._values(np.vstack([centre + moves, centre - moves])).reshape(2, -1)
        bends = (up - middle) + (down - middle)
        own = np.diag(bends[: len(axes)])
        for (i, j), bend in zip(pairs, bends[len(axes) :], strict=True):
            own[i, j] = own[j, i] = (bend - bends[i] - bends[j]) / 2
        matrix[np.ix_(axes, axes)] = own / steps / steps[:, None]
        gradient[axes] = (up - down)[: len(axes)] / (2 * steps)
        return Quadratic(fun, gradient + matrix @ (x - centre), matrix)

    def _step(self, x: np.ndarray, fun: float, axis: Any) -> float:
        """One that changes the value by about half its digits: a small share of an error."""
        lower, upper = self._space.lower[axis], self._space.upper[axis]
        goal, longest = 3 * np.sqrt(self._eps * max(abs(fun), 1)), (upper - lower) / 4
        step, points = min(1e-3 * abs(x[axis]) or 1e-6, longest), np.tile(x, (2, 1))
        for _ in range(_STEP_SEARCHES):
            points[:, axis] = np.clip(x[axis] + np.array([step, -step]), lower, upper)
            change = np.sum(np.abs(self._values(points) - fun))
            factor = np.clip(np.sqrt(goal / change), 0.03, 30) if change < np.inf else 0.1
            if 0.5 < factor < 2 or (step == longest and factor > 1):
                break
            step = min(step * factor, longest)
        return step

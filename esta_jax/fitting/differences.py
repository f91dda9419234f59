"""Jacobians and Hessians without JAX, as precise as a fit's errors need, and their precision.

Neither a parameter's size nor its box tells a good step: a peak at a Unix time may be seconds wide.
So each step is searched for.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from esta_jax.fitting.problem import Curved
from esta_jax.inputs.space import Space

# Irrational, so that neither rounding nor a period can make the steps agree by chance.
_RUNG = np.pi
# A derivative with a larger relative error is noise or a jump, and counts as none.
_MOST_ERROR = 0.1
_CENTRAL, _ONE_SIDED = np.array([-2.0, -1, 1, 2]), np.array([1.0, 2, 3, 4])


class Jacobian(NamedTuple):
    """Transposed: `derivatives` has a row for each parameter.

    Attributes:
        errors: The relative error of each row, as measured. 0 where it is exact.
        steps: The step of each row's differences. 0 where none were taken.
    """

    derivatives: np.ndarray
    errors: np.ndarray
    steps: np.ndarray


class _Column(NamedTuple):
    derivatives: np.ndarray
    error: float
    step: float


class Differentiator(NamedTuple):
    """A function of a vector of this `dtype`, which is never called outside the box.

    Each parameter climbs a ladder of steps, from where rounding drowns the difference to where
    curvature spoils it, and takes the one that its neighbours confirm.
    """

    function: Callable[[np.ndarray], np.ndarray]
    lower: np.ndarray
    upper: np.ndarray
    dtype: np.dtype

    def jacobian(
        self,
        vector: np.ndarray,
        values: np.ndarray,
        exact: np.ndarray | None,
        like: Jacobian | None,
    ) -> Jacobian:
        """Differences stand in where `exact` ones are missing. A fixed parameter's are 0.

        `like`, from a point nearby, lends its steps.
        """
        columns = []
        for i in range(len(vector)):
            line = _Line(self, vector, values, i)
            if self.lower[i] == self.upper[i]:
                columns.append(_Column(np.zeros_like(values), 0, 0))
            elif exact is not None and np.isfinite(exact[i]).all():
                columns.append(_Column(exact[i], 0, 0))
            elif like is not None and like.steps[i]:
                columns.append(
                    _Column(line.derivatives(like.steps[i]), like.errors[i], like.steps[i])
                )
            else:
                columns.append(line.best_column())
        return Jacobian(*map(np.array, zip(*columns, strict=True)))


class _Line:
    """The function along one parameter."""

    def __init__(
        self, function: Differentiator, vector: np.ndarray, values: np.ndarray, index: int
    ) -> None:
        self._function, self._dtype = function.function, function.dtype
        self._vector, self._values, self._index = vector, values, index
        self._at, self._ends = vector[index], (function.lower[index], function.upper[index])
        self._below, self._above = self._at - self._ends[0], self._ends[1] - self._at
        self._longest = max(self._below, self._above) / _ONE_SIDED[-1]
        self._eps = float(np.finfo(self._dtype).eps)
        self._rounding = self._eps * np.linalg.norm(values)

    def derivatives(self, step: float) -> np.ndarray:
        """Differences of the fourth order, one-sided near a bound."""
        step = min(step, self._longest)
        inward = _ONE_SIDED if self._above > self._below else -_ONE_SIDED
        stencil = _CENTRAL if _CENTRAL[-1] * step <= min(self._below, self._above) else inward
        places = np.clip(self._at + step * stencil, *self._ends).astype(self._dtype)
        # The weights suit the places as they were rounded.
        nodes = (places.astype(float) - self._at) / step
        others = [np.delete(nodes, i) for i in range(len(nodes))]
        weights = [np.prod(o / (o - node)) / node for node, o in zip(nodes, others, strict=True)]
        return np.array(weights) @ np.array([self._rise(place) for place in places]) / step

    def best_column(self) -> _Column:
        """The most accurate one. It is 0 if there is nothing to tell, and NaN if undefined."""
        best, is_defined = _Column(np.zeros_like(self._values), np.inf, 0), False
        for column in self._ladder():
            is_defined |= bool(np.isfinite(column.derivatives).all())
            if best.error < _MOST_ERROR:
                # Far steps may agree with each other again, on the slope of an asymptote.
                shift = np.linalg.norm(column.derivatives - best.derivatives) / np.linalg.norm(
                    best.derivatives
                )
                if not shift < max(100 * best.error, 1e-6):
                    break
            if column.error < best.error:
                best = column
        if best.error < _MOST_ERROR:
            return best
        return _Column(np.full_like(self._values, 0 if is_defined else np.nan), 0, 0)

    def _ladder(self) -> Iterator[_Column]:
        """Derivatives by growing steps, each judged by the rungs on both sides."""
        rungs = ((step, self.derivatives(step)) for step in self._steps())
        for ((_, finer), (step, derivatives)), (_, (_, coarser)) in itertools.pairwise(
            itertools.pairwise(rungs)
        ):
            gaps = np.linalg.norm([finer - derivatives, coarser - derivatives], axis=1)
            error = (gaps.max() + self._rounding / step) / np.linalg.norm(derivatives)
            yield _Column(derivatives, float(error), step)

    def _steps(self) -> np.ndarray:
        shortest = 4 * self._eps * (abs(self._at) or self._eps * self._longest)
        leap, inward = 1000, 1 if self._above > self._below else -1
        while shortest * leap**2 < self._longest:  # Pass quickly over steps that change nothing.
            if (
                not np.linalg.norm(self._rise(self._at + inward * shortest * leap))
                <= self._rounding
            ):
                break
            shortest *= leap
        count = max(3, int((np.log(self._longest) - np.log(shortest)) / np.log(_RUNG)) + 1)
        return np.exp(np.log(self._longest) - np.log(_RUNG) * np.arange(count)[::-1])

    def _rise(self, place: float) -> np.ndarray:
        vector = self._vector.copy()
        vector[self._index] = place
        return self._function(vector) - self._values


_STEP_SEARCHES = 30
# Their relative error, as a power of epsilon: 1e-6 in float64.
_RELATIVE_ERROR = 0.38

# Takes a row for each point.
Values = Callable[[np.ndarray], np.ndarray]


class HessianDifferences:
    """A Hessian by central differences. They stay in the box, and keep the steps they find."""

    def __init__(self, space: Space, dtype: np.dtype) -> None:
        self._space, self._dtype, self._eps = space, dtype, float(np.finfo(dtype).eps)
        self._steps = np.zeros(space.lower.size)

    def at(self, values: Values, x: np.ndarray, scales: np.ndarray) -> Curved:
        """In units of `scales`, along the axes where those are not 0."""
        fun, axes = values(x[None])[0], np.flatnonzero(scales)
        gradient, matrix = np.zeros(x.size), np.zeros((x.size, x.size))
        if not (np.isfinite(fun) and axes.size):
            return Curved(fun, gradient, matrix, self._eps**_RELATIVE_ERROR)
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
        return Curved(fun, gradient, matrix, self._eps**_RELATIVE_ERROR)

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

"""A curve's derivatives by its parameters, and how far they can be trusted.

Without JAX they are differences. Neither a parameter's size nor its box tells a good step: a peak
at a Unix time may be seconds wide. So each parameter climbs a ladder of steps, from where rounding
drowns the difference to where curvature spoils it, and takes the one that its neighbours confirm.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

# Irrational, so that neither rounding nor a period can make the steps agree by chance.
_RUNG = np.pi
# A derivative with a larger relative error is noise or a jump, and counts as none.
_MOST_ERROR = 0.1
_CENTRAL, _ONE_SIDED = np.array([-2.0, -1, 1, 2]), np.array([1.0, 2, 3, 4])


class Jacobian(NamedTuple):
    """Derivatives, with a row of `slopes` for each parameter.

    Attributes:
        errors: The relative error of each row, as measured. 0 where it is exact.
        steps: The step of each row's differences. 0 where none were taken.
    """

    slopes: np.ndarray
    errors: np.ndarray
    steps: np.ndarray


class _Column(NamedTuple):
    slopes: np.ndarray
    error: float
    step: float


class Differentiator(NamedTuple):
    """A function of a vector of this `dtype`, which is never called outside the box."""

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
        """Differences stand in where `exact` slopes are missing. A fixed parameter's are 0.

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
                columns.append(_Column(line.slopes(like.steps[i]), like.errors[i], like.steps[i]))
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

    def slopes(self, step: float) -> np.ndarray:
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
        """The most accurate slopes. They are 0 if there are none to tell, and NaN if undefined."""
        best, is_defined = _Column(np.zeros_like(self._values), np.inf, 0), False
        for column in self._ladder():
            is_defined |= bool(np.isfinite(column.slopes).all())
            if best.error < _MOST_ERROR:
                # Far steps may agree with each other again, on the slope of an asymptote.
                shift = np.linalg.norm(column.slopes - best.slopes) / np.linalg.norm(best.slopes)
                if not shift < max(100 * best.error, 1e-6):
                    break
            if column.error < best.error:
                best = column
        if best.error < _MOST_ERROR:
            return best
        return _Column(np.full_like(self._values, 0 if is_defined else np.nan), 0, 0)

    def _ladder(self) -> Iterator[_Column]:
        """Slopes by growing steps, each judged by the rungs on both sides."""
        rungs = ((step, self.slopes(step)) for step in self._steps())
        for ((_, finer), (step, slopes)), (_, (_, coarser)) in itertools.pairwise(
            itertools.pairwise(rungs)
        ):
            gaps = np.linalg.norm([finer - slopes, coarser - slopes], axis=1)
            error = (gaps.max() + self._rounding / step) / np.linalg.norm(slopes)
            yield _Column(slopes, float(error), step)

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

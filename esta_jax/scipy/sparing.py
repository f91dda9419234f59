"""An objective that is spared the points that violate an inequality, as in SciPy's search."""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from esta_jax.core.limits import Limits
from esta_jax.inputs.plain_calls import Map
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.inputs.reading import Setup

# Limits closer than this share of their size, or of 1, are an equality with a tolerance.
_NARROWEST_BAND = 1e-5


class SparingObjective(PythonObjective):
    """The value is NaN at such a point.

    Attributes:
        calls: The points at which `fun` was called.
        gradient_calls: Likewise for `jac`.
    """

    def __init__(
        self, fun: Callable[..., Any], jac: Any, vectorized: bool, setup: Setup, members: int
    ) -> None:
        """It remembers the latest points, for a population of so many `members`."""
        layout, self._bounded = setup.static.layout, setup.constraints
        super().__init__(fun, jac, (), (), vectorized, layout)
        self._constraints_alone = PythonObjective(None, None, self._bounded, (), vectorized, layout)
        self._walls: tuple[Any, Any] | None = None
        self._latest: collections.deque[np.ndarray] = collections.deque(maxlen=members - 1)
        self.calls = self.gradient_calls = 0

    def population(self, x: np.ndarray, fun: float) -> tuple[np.ndarray, np.ndarray]:
        """`x` and the latest points that had a value, and their values."""
        table = np.array([np.append(x, fun), *self._latest])
        return table[:, :-1], table[:, -1]

    def violations(self, x: np.ndarray) -> list[np.ndarray]:
        """For each constraint, by how much each of its values misses its limits."""
        constraints = [
            np.ravel(one.fun(x[None] if self._vectorized else x.copy())) for one in self._bounded
        ]
        pairs = zip(constraints, self._bounded, strict=True)
        return [np.maximum(0, np.maximum(one.lower - own, own - one.upper)) for own, one in pairs]

    def without_fun(self) -> PythonObjective:
        return self._constraints_alone

    def gradients(self, points: np.ndarray) -> np.ndarray:
        self.gradient_calls += len(points)
        return super().gradients(points)

    def read_limits(self, x: np.ndarray) -> Limits | None:
        limits = self._constraints_alone.read_limits(x)
        if limits is not None:
            lower, upper = limits.lower, limits.upper
            size = np.maximum(np.minimum(np.abs(lower), np.abs(upper)), 1)
            is_band = upper - lower <= _NARROWEST_BAND * np.nan_to_num(size)
            self._walls = np.where(is_band, -np.inf, lower), np.where(is_band, np.inf, upper)
        return limits

    def measure(self, points: np.ndarray, mapper: Map = map) -> Iterator[np.ndarray]:
        if self._walls is None:
            yield from self._counted(points, mapper)
            return
        lower, upper = self._walls
        constraints = self._constraints_alone.table(points)
        inside = np.all((lower < constraints) & (constraints < upper), axis=1)
        allowed = np.all((lower <= constraints) & (constraints <= upper), axis=1)
        values = np.full((len(points), 1), np.nan)
        if inside.any():
            values[inside] = np.concatenate(list(self._counted(points[inside], mapper)))
        # SciPy's random points never lie exactly on a limit, where a logarithm or a quotient may
        # fail. Ours do, at a corner of the box and among integers.
        for row in np.flatnonzero(allowed & ~inside):
            self.calls += 1
            with contextlib.suppress(ArithmeticError, ValueError):
                values[row] = next(super().measure(points[row, None]))
        yield np.hstack([values, constraints])

    def _counted(self, points: np.ndarray, mapper: Map) -> Iterator[np.ndarray]:
        for table in super().measure(points, mapper):
            rows, points = np.hstack([points[: len(table)], table]), points[len(table) :]
            self._latest.extend(row for row in rows if np.isfinite(row[-1]))
            self.calls += len(table)
            yield table

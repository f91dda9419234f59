"""Residuals from any Python function, with their Jacobian by differences."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from esta_jax.core.evaluation import Evaluation, units_at
from esta_jax.fitting.losses import Loss, as_residuals
from esta_jax.inputs import differences
from esta_jax.inputs.plain_calls import Map, call_each
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.inputs.reading import Setup


class PythonResiduals(PythonObjective):
    """Its value is their summed loss. `jac` returns a matrix with a row for each residual."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | None,
        loss: Loss,
        args: tuple,
        vectorized: bool,
        setup: Setup,
        has_aux: bool,
    ) -> None:
        super().__init__(
            fun, None, setup.constraints, args, vectorized, setup.static.layout, has_aux
        )
        self._fun, self._jac, self._loss, self._space = {"fun": fun}, jac, loss, setup.inputs.space
        self.has_jac, self.rows = jac is not None, 0
        self._points: Sequence[np.ndarray] = ()
        self._latest: list[np.ndarray] = []

    def measure(self, points: np.ndarray, mapper: Map = map) -> Iterator[np.ndarray]:
        self._points, self._latest = list(points), []
        return super().measure(points, mapper)

    def derivatives(self, points: np.ndarray, mapper: Map) -> Evaluation:
        known = {x.tobytes(): r for x, r in zip(self._points, self._latest, strict=False)}
        rows, function = [], functools.partial(self.residuals, mapper=mapper)
        units = units_at(np, points)
        for x, own in zip(points, units, strict=True):
            residuals, jacobian = known[x.tobytes()], self.exact_jacobian(x)
            if jacobian is None:
                jacobian = differences.forward(function, x, residuals, self._space)
            with np.errstate(all="ignore"):
                jacobian = np.where(np.isfinite(jacobian), jacobian, 0) * own[:, None]
                terms = self._loss.terms(np, residuals)
                columns = 2 * np.vstack([terms.scores, terms.weights * jacobian])
                rows.append(columns @ jacobian.T)
        products = np.array(rows)
        return Evaluation(None, products[:, 0] / units, products[:, 1:])

    def residuals(self, points: np.ndarray, mapper: Map = map) -> np.ndarray:
        """A row for each point."""
        points = points.astype(self._layout.dtype)
        if self._vectorized:
            return self._residuals(self._split(self._call(self._fun, points)[0])[0], len(points))
        call = functools.partial(call_each, self._fun, self.args)
        results = mapper(call, [self._copies(self._fun, x) for x in points])
        return np.stack([as_residuals(np, self._split(returned)[0]) for (returned,) in results])

    def exact_jacobian(self, x: np.ndarray) -> np.ndarray | None:
        """From the user's `jac`: a row for each coordinate."""
        if self._jac is None:
            return None
        x = x.astype(self._layout.dtype)
        matrix = np.asarray(self._call({"jac": self._jac}, x[None] if self._vectorized else x)[0])
        if matrix.shape[-1:] != x.shape:
            raise TypeError(
                f"jac must return a row for each residual and {x.size} columns, but it returned "
                f"shape {matrix.shape}."
            )
        return as_residuals(np, matrix.reshape(-1, x.size).T, x.shape)

    def _residuals(self, returned: Any, count: int) -> np.ndarray:
        return as_residuals(np, returned, (count,) * self._vectorized).reshape(count, -1)

    def _values(self, returned: Any, count: int) -> np.ndarray:
        residuals = self._residuals(returned, count)
        self._latest += list(residuals)
        self.rows = residuals.shape[1]
        with np.errstate(all="ignore"):
            return self._loss.terms(np, residuals).costs.sum(1)

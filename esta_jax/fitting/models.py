"""A fit's function as a `Model`: on the host within the budget, or inside the user's trace."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.fitting.differences import Differentiator, HessianDifferences, Jacobian
from esta_jax.fitting.problem import Curved, FitProblem, Linear
from esta_jax.inputs.objective import Objective
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.xla.settings import inherited


class OutOfBudgetError(Exception):
    pass


class HostModel:
    """A `Model` in float64.

    Attributes:
        is_counted: Whether its calls count, and have a budget. Those of a Python function do.
        warning: What the residuals at the answer have shown, for the user.
    """

    xp: Any = np

    def __init__(self, function: Any, problem: FitProblem, budget: float) -> None:
        """`function` is a `PythonObjective`, or a traced objective as a `Pointwise`."""
        self._function, self._problem = function, problem
        self._is_python = isinstance(function, PythonObjective)
        self._is_exact = not self._is_python and function.has_forward_mode
        self._budget, self._values, self._gradients = budget, 0, 0
        self._differences = HessianDifferences(problem.space, problem.dtype)
        self._last: Jacobian | None = None
        self.is_counted = self._is_python
        self.warning: str | None = None

    @property
    def spent(self) -> tuple[int, int]:
        """What it adds to `nfev` and to `ngev`."""
        return self._values, self._gradients

    @property
    def rows(self) -> int:
        """The residuals that a Python function has returned, or else 0."""
        return getattr(self._function, "rows", 0)

    def value(self, x: np.ndarray) -> Any:
        return self._lagrangian(x[None], None)[0]

    def linearize(self, x: np.ndarray) -> Linear:
        residuals, jacobian = self._exactly(x)
        if jacobian is not None and np.isfinite(jacobian).all():
            return Linear(residuals, jacobian, np.zeros(x.size))
        self._last = self._differentiator(self._residuals, x).jacobian(
            x, residuals, jacobian, self._last
        )
        return Linear(residuals, self._last.derivatives, self._last.errors)

    def forget_steps(self) -> None:
        """The next differences of the residuals seek theirs anew."""
        self._last = None

    def hessian(self, x: np.ndarray, scales: np.ndarray, multipliers: Any = None) -> Curved:
        if self._is_exact:
            fun, gradient, matrix = self._function.hessian(x, scales, multipliers)
            return Curved(fun, gradient, matrix, self._problem.eps**0.5)
        values = functools.partial(self._lagrangian, multipliers=multipliers)
        return self._differences.at(values, x, scales)

    def constraints(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._is_exact:
            return self._function.constraints(x)
        values, differentiator = self._constraints(x), self._differentiator(self._constraints, x)
        return values, differentiator.jacobian(x, values, None, None).derivatives.T

    def _lagrangian(self, points: np.ndarray, multipliers: np.ndarray | None) -> np.ndarray:
        self._pay(len(points), 0)
        points = np.clip(points, self._problem.space.lower, self._problem.space.upper)
        if self._is_python:
            table = self._function.table(points.astype(self._problem.dtype))
        else:
            table = np.array([self._function.measure(x) for x in points])
        if multipliers is None:
            return table[:, 0].astype(float)
        return table[:, 0] + np.where(multipliers != 0, table[:, 1:], 0) @ multipliers

    def _constraints(self, x: np.ndarray) -> np.ndarray:
        if not self._is_python:
            return self._function.measure(x)[1:]
        points = x[None].astype(self._problem.dtype)
        return self._function.without_fun().table(points)[0].astype(float)

    def _differentiator(self, function: Callable[..., Any], x: np.ndarray) -> Differentiator:
        """An open side is as good as a far one, and an integer takes no small step."""
        space, far = self._problem.space, 1e6 * np.maximum(np.abs(x), 1)
        lower, upper = (
            np.where(space.can_move, np.where(np.isinf(side), x + np.sign(side) * far, side), x)
            for side in (space.lower, space.upper)
        )
        return Differentiator(function, lower, upper, self._problem.dtype)

    def _exactly(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        if self._is_exact:
            self._pay(1, x.size)
            return self._function.linearized(x)
        residuals = self._residuals(x)
        if not (self._is_python and self._function.has_jac):
            return residuals, None
        self._pay(0, x.size)
        return residuals, self._function.exact_jacobian(x)

    def _residuals(self, x: np.ndarray) -> np.ndarray:
        self._pay(1, 0)
        if self._is_python:
            return self._function.residuals(x[None])[0]
        return self._function.residuals(x)

    def _pay(self, values: int, gradients: int) -> None:
        if self.is_counted:
            if sum(self.spent) + values + gradients > self._budget:
                raise OutOfBudgetError
            self._values, self._gradients = self._values + values, self._gradients + gradients


class TracedModel:
    """A `Model`. The function keeps the settings of now, whatever our own arithmetic has later."""

    xp: Any = jnp

    def __init__(self, objective: Objective, data: list[Any]) -> None:
        self._objective, self._data, self._as_set = objective, data, inherited()
        self._hessian = jax.jit(objective.hessian)

    def value(self, x: Array) -> Array:
        return self._as_set(self._objective.measure)(x, self._data)[0]

    def linearize(self, x: Array) -> Linear:
        if self._objective.mode is None:
            residuals = self._as_set(self._objective.evaluate)(x, self._data)[2].residuals
            jacobian = jnp.full((x.size, residuals.size), jnp.nan)
        else:
            _, details, jacobian = self._as_set(self._objective.linearized)(x, self._data)
            residuals = details.residuals
        return Linear(residuals.astype(x.dtype), jacobian.astype(x.dtype), jnp.zeros_like(x))

    def hessian(self, x: Array, scales: Array, multipliers: Array | None = None) -> Curved:
        fun, gradient, matrix = self._as_set(self._hessian)(x, scales, multipliers, self._data)
        return Curved(fun, gradient, matrix, jnp.finfo(x.dtype).eps ** 0.5)

    def constraints(self, x: Array) -> tuple[Array, Array]:
        return self._as_set(self._objective.constraints)(x, self._data)

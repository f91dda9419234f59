"""A fit's function on the host, from either kind of objective, and within the budget."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from esta_jax.fitting.inference.hessians import Quadratic
from esta_jax.fitting.jacobians import Differentiator, Jacobian
from esta_jax.fitting.polishing import Linear, Problem
from esta_jax.fitting.python_residuals import PythonResiduals
from esta_jax.inputs.call import Call
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.xla import callbacks


class OutOfBudgetError(Exception):
    pass


class HostModel:
    """Only the calls of a Python function count, and only those have a budget."""

    def __init__(self, call: Call[Any], problem: Problem, budget: float) -> None:
        self._call, self._loss, self._is_python = (
            call,
            problem.loss,
            isinstance(call.objective, PythonObjective),
        )
        self._budget, self._values, self._gradients = budget, 0, 0
        lower, upper, _, whole, _ = problem.space
        self._bounds, self._whole = (lower, upper), False if whole is None else whole
        self._last: Jacobian | None = None

    @property
    def spent(self) -> tuple[int, int]:
        """What it adds to `nfev` and to `ngev`."""
        return self._values, self._gradients

    def funs(self, points: np.ndarray) -> np.ndarray:
        """The objective at each row."""
        objective = self._call.objective
        self._pay(len(points), 0)
        if self._is_python:
            return np.concatenate(list(objective.measure(points.astype(self._dtype))))[:, 0]
        return np.array([self._compiled(objective.evaluate_safely, x)[0] for x in points], float)

    def quadratic(self, x: np.ndarray) -> Quadratic:
        """With the Gauss-Newton matrix."""
        residuals, slopes, _ = self.linearize(x)
        terms = self._loss.terms(np, residuals)
        weighed = 2 * terms.weights * np.nan_to_num(slopes)
        return Quadratic(terms.costs.sum(), weighed @ residuals, weighed @ np.nan_to_num(slopes).T)

    def linearize(self, x: np.ndarray, anew: bool = False) -> Linear:
        residuals, slopes = self._exactly(x)
        # An open side is as good as a far one, and a whole number takes no small step.
        far = 1e6 * np.maximum(np.abs(x), 1)
        lower, upper = (
            np.where(self._whole, x, np.where(np.isinf(side), x + np.sign(side) * far, side))
            for side in self._bounds
        )
        differentiator = Differentiator(self.residuals, lower, upper, self._dtype)
        self._last = differentiator.jacobian(x, residuals, slopes, None if anew else self._last)
        return Linear(residuals, self._last.slopes, self._last.errors)

    @property
    def _dtype(self) -> np.dtype:
        return self._call.blueprint.layout.dtype

    def _exactly(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        objective = self._call.objective
        if isinstance(objective, PythonResiduals):
            residuals = self.residuals(x)
            if objective.has_jac:
                self._pay(0, x.size)
            return residuals, objective.exact_slopes(x)
        if not objective.has_forward_mode:
            return self.residuals(x), None
        _, details, slopes = self._compiled(objective.linearized_safely, x)
        return np.asarray(details.residuals, float), np.asarray(slopes, float)

    def residuals(self, x: np.ndarray) -> np.ndarray:
        objective = self._call.objective
        self._pay(1, 0)
        if isinstance(objective, PythonResiduals):
            return objective.residuals(x[None])[0]
        return np.asarray(self._compiled(objective.evaluate_safely, x)[2].residuals, float)

    def _pay(self, values: int, gradients: int) -> None:
        if self._is_python:
            if sum(self.spent) + values + gradients > self._budget:
                raise OutOfBudgetError
            self._values, self._gradients = self._values + values, self._gradients + gradients

    def _compiled(self, program: Callable[..., Any], x: np.ndarray) -> Any:
        with callbacks.explaining():
            return jax.block_until_ready(program(x.astype(self._dtype), self._call.inputs.data))

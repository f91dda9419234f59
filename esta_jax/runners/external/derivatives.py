"""The derivatives of Python functions that a solver takes: from `jac`, and of the constraints."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from esta_jax.core import precision
from esta_jax.core.evaluation import Evaluation
from esta_jax.inputs import differences
from esta_jax.inputs.call import Call
from esta_jax.inputs.plain_calls import Map
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.xla.placement import beside_python
from esta_jax.xla.settings import library_settings


@dataclasses.dataclass(frozen=True)
class Differentiator:
    """Each method takes a batch of points, whose `values` have just been measured."""

    call: Call[PythonObjective]
    mapper: Map

    def for_solver(self, points: np.ndarray, values: np.ndarray, weights: Any) -> Evaluation:
        """Its derivatives alone."""
        derivatives = self.call.static.traits.derivatives
        if derivatives == "gauss_newton":
            return self.call.objective.derivatives(points, self.mapper)
        if derivatives == "jacobian":
            return self._with_jacobian(points, values)._replace(constraints=None)
        return Evaluation(None, self.of_merit(points, values, weights))

    def of_merit(self, points: np.ndarray, values: np.ndarray, weights: Any) -> np.ndarray:
        """The gradients of the solver's merit function."""
        if self.call.inputs.limits is None:
            return self.call.objective.derivatives(points, self.mapper).gradient
        static, found = self.call.static, self._with_jacobian(points, values)
        measured = (array.astype(points.dtype) for array in (values, found.constraints))
        with precision.mode(static.x64), library_settings(), beside_python():
            partials = _partials(static.traits.merit, weights, *measured)
        return found.combined(*map(np.asarray, partials))

    def _with_jacobian(self, points: np.ndarray, values: np.ndarray) -> Evaluation:
        gradients = np.full(points.shape, np.nan)
        # Beyond a limit, `fun` may have no value, and `jac` may then fail.
        if (has_value := np.isfinite(values)).any():
            found = self.call.objective.derivatives(points[has_value], self.mapper)
            gradients[has_value] = found.gradient
        without_fun, space = self.call.objective.without_fun(), self.call.inputs.space
        measure = functools.partial(without_fun.table, mapper=self.mapper)
        constraints = measure(points)
        pairs = zip(points, constraints, strict=True)
        jacobians = np.stack([differences.central(measure, *pair, space).T for pair in pairs])
        return Evaluation(None, gradients, None, constraints, jacobians)


@functools.partial(jax.jit, static_argnums=0)
def _partials(merit: Any, weights: Array, values: Array, constraints: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.grad(merit, (1, 2)), (None, 0, 0))(weights, values, constraints)

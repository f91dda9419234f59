"""The derivatives of Python functions that a solver takes: from `jac`, and of the constraints."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from esta_jax.core import precision
from esta_jax.core.evaluation import Evaluation
from esta_jax.inputs.call import Call
from esta_jax.inputs.plain_calls import Map
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.xla.placement import beside_python
from esta_jax.xla.settings import library_settings

# A coordinate near 0 steps as if it were this share of its box, or of 1.
_SMALLEST_SIZE = 1e-2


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
        constraints, jacobians = map(np.stack, zip(*map(self._differences, points), strict=True))
        return Evaluation(None, gradients, None, constraints, jacobians)

    def _differences(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The constraints at `x`, and central differences: one-sided beside a bound or a hole."""
        space, eps = self.call.inputs.space, np.finfo(x.dtype).eps
        half = space.upper / 2 - space.lower / 2
        smallest = _SMALLEST_SIZE * np.minimum(half, 1) * (1 if space.log is None else ~space.log)
        step = np.maximum(eps ** (1 / 3) * np.clip(np.abs(x), smallest, half), 4 * eps * np.abs(x))
        axes = np.flatnonzero(space.can_move)
        ends = np.clip([x + step, x - step], space.lower, space.upper).astype(x.dtype)[:, axes]
        points = np.tile(x, (2, len(axes), 1))
        points[:, np.arange(len(axes)), axes] = ends
        table = self.call.objective.without_fun().measure(np.vstack([x, *points]), self.mapper)
        constraints, beside = np.split(np.concatenate(list(table)), [1])
        beside = beside.reshape(2, len(axes), constraints.size)
        is_known, jacobian = np.isfinite(beside), np.zeros((constraints.size, x.size))
        beside = np.where(is_known, beside, constraints)
        ends = np.where(is_known, ends[..., None], x[axes, None])
        with np.errstate(all="ignore"):
            jacobian[:, axes] = ((beside[0] - beside[1]) / (ends[0] - ends[1])).T
        return constraints[0], jacobian


@functools.partial(jax.jit, static_argnums=0)
def _partials(merit: Any, weights: Array, values: Array, constraints: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.grad(merit, (1, 2)), (None, 0, 0))(weights, values, constraints)

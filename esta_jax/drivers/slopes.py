"""The derivatives of Python functions that a solver takes: from `jac`, and of the constraints."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from esta_jax.core import precision
from esta_jax.core.protocol import Solver
from esta_jax.inputs.call import Call
from esta_jax.inputs.plain_calls import Map
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.xla.placement import beside_python
from esta_jax.xla.settings import library_settings

# A coordinate near 0 steps as if it were this share of its box, or of 1.
_SMALLEST_SIZE = 1e-2


@dataclasses.dataclass(frozen=True)
class Slopes:
    """Each method gives a row for each point. Its `values` have just been measured."""

    call: Call[PythonObjective]
    mapper: Map

    def for_solver(self, points: np.ndarray, values: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """As `Objective.derived` has them."""
        solver = self.call.blueprint.solver
        if solver._takes_matrix:
            return self.call.objective.slopes(points, self.mapper)
        if solver._takes_jacobian:
            return self._jacobians(points, values)[1].reshape(len(points), -1)
        return self.of_merit(points, values, prices)

    def of_merit(self, points: np.ndarray, values: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """The gradient of the objective and any constraints, as the solver weighs them."""
        if self.call.inputs.limits is None:
            return self._gradients(points)
        blueprint, (levels, jacobians) = self.call.blueprint, self._jacobians(points, values)
        measured = (array.astype(points.dtype) for array in (values, levels))
        with precision.mode(blueprint.is_wide), library_settings(), beside_python():
            weights = np.column_stack(_weights(blueprint.solver, prices, *measured))[..., None]
        return np.sum(np.where(weights != 0, jacobians, 0) * weights, 1)

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        """In a fit, the rows of a matrix follow the gradient."""
        return self.call.objective.slopes(points, self.mapper)[:, : points.shape[1]]

    def _jacobians(self, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels, and the gradients of the value and of each level."""
        gradients = np.full(points.shape, np.nan)
        # Beyond a limit, `fun` may have no value, and `jac` may then fail.
        if (has_value := np.isfinite(values)).any():
            gradients[has_value] = self._gradients(points[has_value])
        levels, slopes = map(np.stack, zip(*map(self._differences, points), strict=True))
        return levels, np.concatenate([gradients[:, None], slopes], 1)

    def _differences(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels at `x`, and their central differences: one-sided beside a bound or a hole."""
        space, eps = self.call.inputs.space, np.finfo(x.dtype).eps
        half = space.upper / 2 - space.lower / 2
        smallest = _SMALLEST_SIZE * np.minimum(half, 1) * (1 if space.log is None else ~space.log)
        step = np.maximum(eps ** (1 / 3) * np.clip(np.abs(x), smallest, half), 4 * eps * np.abs(x))
        axes = np.flatnonzero(space.can_move)
        ends = np.clip([x + step, x - step], space.lower, space.upper).astype(x.dtype)[:, axes]
        points = np.tile(x, (2, len(axes), 1))
        points[:, np.arange(len(axes)), axes] = ends
        table = self.call.objective.without_fun().measure(np.vstack([x, *points]), self.mapper)
        levels, beside = np.split(np.concatenate(list(table)), [1])
        beside = beside.reshape(2, len(axes), levels.size)
        is_known, slopes = np.isfinite(beside), np.zeros((levels.size, x.size))
        beside = np.where(is_known, beside, levels)
        ends = np.where(is_known, ends[..., None], x[axes, None])
        with np.errstate(all="ignore"):
            slopes[:, axes] = ((beside[0] - beside[1]) / (ends[0] - ends[1])).T
        return levels[0], slopes


@functools.partial(jax.jit, static_argnums=0)
def _weights(solver: Solver, prices: Array, values: Array, levels: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.grad(solver._merit, (1, 2)), (None, 0, 0))(prices, values, levels)

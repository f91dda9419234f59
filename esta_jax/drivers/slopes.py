"""The derivatives of Python functions that a solver takes: from `jac`, and of the constraints."""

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


def for_solver(
    call: Call[PythonObjective],
    mapper: Map,
    points: np.ndarray,
    values: np.ndarray,
    prices: np.ndarray,
) -> np.ndarray:
    """A row for each point, as `Objective.derived` has it. `values` have just been measured."""
    solver = call.blueprint.solver
    if call.inputs.limits is None:
        slopes = call.objective.slopes(points, mapper)
        return slopes if solver._takes_matrix else slopes[:, : points.shape[1]]
    if solver._takes_jacobian:
        return _jacobians(call, mapper, points, values)[1].reshape(len(points), -1)
    return of_merit(call, mapper, points, values, prices)


def of_merit(
    call: Call[PythonObjective],
    mapper: Map,
    points: np.ndarray,
    values: np.ndarray,
    prices: np.ndarray,
) -> np.ndarray:
    """The gradient of the objective and the constraints, as the solver weighs them by `prices`."""
    if call.inputs.limits is None:
        return call.objective.gradients(points)
    levels, jacobians = _jacobians(call, mapper, points, values)
    with precision.mode(call.blueprint.is_wide), library_settings(), beside_python():
        measured = (array.astype(points.dtype) for array in (values, levels))
        weights = np.column_stack(_weights(call.blueprint.solver, prices, *measured))[..., None]
    return np.sum(np.where(weights != 0, jacobians, 0) * weights, 1)


@functools.partial(jax.jit, static_argnums=0)
def _weights(solver: Solver, prices: Array, values: Array, levels: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.grad(solver._merit, (1, 2)), (None, 0, 0))(prices, values, levels)


def _jacobians(
    call: Call[PythonObjective], mapper: Map, points: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each point: the levels, and the gradients of the value and of each level."""
    gradients = np.full(points.shape, np.nan)
    # Beyond a limit, `fun` may have no value, and `jac` may then fail.
    if (has_value := np.isfinite(values)).any():
        gradients[has_value] = call.objective.slopes(points[has_value], mapper)[
            :, : points.shape[1]
        ]
    levels, slopes = map(
        np.stack, zip(*(_differences(call, mapper, x) for x in points), strict=True)
    )
    return levels, np.concatenate([gradients[:, None], slopes], 1)


def _differences(
    call: Call[PythonObjective], mapper: Map, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The levels at `x`, and their central differences. Beside a bound or a hole, one-sided."""
    space, eps = call.inputs.space, np.finfo(x.dtype).eps
    half = space.upper / 2 - space.lower / 2
    smallest = _SMALLEST_SIZE * np.minimum(half, 1) * (1 if space.log is None else ~space.log)
    step = np.maximum(eps ** (1 / 3) * np.clip(np.abs(x), smallest, half), 4 * eps * np.abs(x))
    axes = np.flatnonzero(space.can_move)
    ends = np.clip([x + step, x - step], space.lower, space.upper).astype(x.dtype)[:, axes]
    points = np.tile(x, (2, len(axes), 1))
    points[:, np.arange(len(axes)), axes] = ends
    table = call.objective.without_fun().measure(np.vstack([x, *points]), mapper)
    levels, beside = np.split(np.concatenate(list(table)), [1])
    beside = beside.reshape(2, len(axes), levels.size)
    is_known, slopes = np.isfinite(beside), np.zeros((levels.size, x.size))
    beside, ends = (
        np.where(is_known, beside, levels),
        np.where(is_known, ends[..., None], x[axes, None]),
    )
    with np.errstate(all="ignore"):
        slopes[:, axes] = ((beside[0] - beside[1]) / (ends[0] - ends[1])).T
    return levels[0], slopes

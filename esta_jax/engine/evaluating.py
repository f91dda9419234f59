"""The objective by itself: it evaluates the `Request` of a group of paused trials."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.evaluation import Evaluation
from esta_jax.engine.group import Request
from esta_jax.inputs.call import of_group
from esta_jax.inputs.objective import Objective
from esta_jax.xla.jaxprs import equations
from esta_jax.xla.packing import row_of, written

# Points are evaluated together while they hold this many numbers. Beyond that a batch saves
# nothing, and its rows that nobody asked for are dear.
_NUMBERS_AT_ONCE = 4096

# `(x, weights, data) -> (Evaluation, details)`
AtPoint = Callable[[Array, Any, list[Any]], tuple[Evaluation, Any]]
# The wanted points one by one, or the parts that hold any; or every row of every trial.
Way = Literal["singly", "in parts", "at once"]


def evaluate(
    objective: Objective, at_point: AtPoint, rows: int, way: Way, request: Request, data: list[Any]
) -> tuple[Evaluation, Any]:
    """The first `rows` of each trial. Those that are not wanted may be left at 0.

    If the very first point is the only one that is wanted, the details are those of that point.
    """

    def in_batch(points: Array, weights: Any, group: Any) -> tuple[Evaluation, Any]:
        return jax.vmap(at_point, (0, None, None))(points, weights, of_group(data, group))

    of_trials = request.weights, request.groups
    if way == "at once":
        tables, details = jax.vmap(in_batch)(request.points[:, :rows], *of_trials)
        return tables, jax.tree.map(lambda table: table[0, 0], details)

    # In a batch, a loop of unknown length, as an integrator has, runs as long as its slowest row.
    has_loop = any(equation.primitive.name == "while" for equation in equations(objective.jaxpr))
    most = 1 if way == "singly" or has_loop else max(1, _NUMBERS_AT_ONCE // objective.footprint)
    width = math.ceil(rows / math.ceil(rows / most))

    @jax.jit
    def of_part(points: Array, weights: Any, group: Any) -> tuple[Evaluation, Any]:
        if width > 1:
            found, details = in_batch(points, weights, group)
            return found, jax.tree.map(lambda table: table[0], details)
        found, details = at_point(points[0], weights, of_group(data, group))
        return jax.tree.map(lambda field: field[None], found), details

    of_first = jax.tree.map(lambda table: table[0], of_trials)
    part = jax.eval_shape(of_part, request.points[0, :width], *of_first)

    def fill(trial: Array, number: Array, carry: tuple[Evaluation, Any]) -> tuple[Evaluation, Any]:
        first = lax.min(number * width, jnp.int32(rows - width))
        points, wanted = (_part(table, trial, first, width) for table in request[:2])
        own = jax.tree.map(lambda table: row_of(table, trial), of_trials)
        skipped = lambda *_: jax.tree.map(jnp.zeros_like, part)  # noqa: E731
        new, details = lax.cond(jnp.any(wanted), of_part, skipped, points, *own)
        return jax.tree.map(lambda a, b: written(a, b[None], trial, first), carry[0], new), details

    def serve(trial: Array, carry: tuple[Evaluation, Any]) -> tuple[Evaluation, Any]:
        last = jnp.max(row_of(request.wanted, trial)[:rows] * (lax.iota(jnp.int32, rows) + 1))
        parts = lax.div(last + (width - 1), jnp.int32(width))
        return lax.fori_loop(jnp.int32(0), parts, functools.partial(fill, trial), carry)

    trials = len(request.points)
    tables = jax.tree.map(lambda a: jnp.zeros((trials, rows, *a.shape[1:]), a.dtype), part[0])
    first = tables, jax.tree.map(jnp.zeros_like, part[1])
    return lax.fori_loop(jnp.int32(0), jnp.int32(trials), serve, first)


def _part(table: Array, trial: Array, first: Array, width: int) -> Array:
    corner, shape = (trial, first, jnp.int32(0))[: table.ndim], (1, width, *table.shape[2:])
    return lax.dynamic_slice(table, corner, shape, allow_negative_indices=False)[0]

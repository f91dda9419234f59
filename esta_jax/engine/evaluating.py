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
from esta_jax.inputs.objective import Objective
from esta_jax.xla.jaxprs import equations
from esta_jax.xla.packing import row_of, written

# Points are evaluated together while they hold this many numbers. Beyond that a batch saves
# nothing, and its rows that nobody asked for are dear.
_NUMBERS_AT_ONCE = 4096

# `(x, weights, data) -> Evaluation`
AtPoint = Callable[[Array, Any, list[Any]], Evaluation]
# The wanted points one by one, or the parts that hold any; or every row of every trial.
Way = Literal["singly", "in parts", "at once"]


def evaluate(
    objective: Objective, at_point: AtPoint, rows: int, way: Way, request: Request, data: list[Any]
) -> Evaluation:
    """The first `rows` of each trial. Those that are not wanted may be left at 0."""
    in_batch = jax.vmap(at_point, (0, None, None))
    at_once = jax.jit(jax.vmap(in_batch, (0, 0, None)))
    arguments = request.points[:, :rows], request.weights, data
    if way == "at once":
        return at_once(*arguments)

    # In a batch, a loop of unknown length, as an integrator has, runs as long as its slowest row.
    has_loop = any(equation.primitive.name == "while" for equation in equations(objective.jaxpr))
    most = 1 if way == "singly" or has_loop else max(1, _NUMBERS_AT_ONCE // objective.footprint)
    width = math.ceil(rows / math.ceil(rows / most))

    @jax.jit
    def of_part(points: Array, weights: Any) -> Evaluation:
        if width > 1:
            return in_batch(points, weights, data)
        return jax.tree.map(lambda field: field[None], at_point(points[0], weights, data))

    weights = None if request.weights is None else request.weights[0]
    part = jax.eval_shape(of_part, request.points[0, :width], weights)

    def fill(trial: Array, number: Array, tables: Evaluation) -> Evaluation:
        first = lax.min(number * width, jnp.int32(rows - width))
        points, wanted = (_part(table, trial, first, width) for table in request[:2])
        weights = None if request.weights is None else row_of(request.weights, trial)
        skipped = lambda *_: jax.tree.map(jnp.zeros_like, part)  # noqa: E731
        new = lax.cond(jnp.any(wanted), of_part, skipped, points, weights)
        return jax.tree.map(lambda old, own: written(old, own[None], trial, first), tables, new)

    def serve(trial: Array, tables: Evaluation) -> Evaluation:
        last = jnp.max(row_of(request.wanted, trial)[:rows] * (lax.iota(jnp.int32, rows) + 1))
        parts = lax.div(last + (width - 1), jnp.int32(width))
        return lax.fori_loop(jnp.int32(0), parts, functools.partial(fill, trial), tables)

    trials = len(request.points)
    tables = jax.tree.map(lambda own: jnp.zeros((trials, rows, *own.shape[1:]), own.dtype), part)
    return lax.fori_loop(jnp.int32(0), jnp.int32(trials), serve, tables)


def _part(table: Array, trial: Array, first: Array, width: int) -> Array:
    corner, shape = (trial, first, jnp.int32(0))[: table.ndim], (1, width, *table.shape[2:])
    return lax.dynamic_slice(table, corner, shape, allow_negative_indices=False)[0]

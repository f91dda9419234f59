"""The objective by itself: it answers the queue of a group of paused trials with a table."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.protocol import Solver
from esta_jax.engine.pausing import ROWS, TRIALS, Outline
from esta_jax.inputs.objective import Objective
from esta_jax.xla.jaxprs import equations

# Points are evaluated together while they hold this many numbers. Beyond that a batch saves
# nothing, and its rows that nobody asked for are dear.
_NUMBERS_AT_ONCE = 4096

Answering = Callable[..., Array]
# The wanted points one by one, or the parts that hold any; or every row of every trial.
Way = Literal["singly", "in parts", "at once"]


def values(objective: Objective, outline: Outline) -> Answering:
    """`(header, queue, data, way) -> table`."""

    def answer(x: Array, _prices: Array, data: list[Any]) -> Any:
        return objective.measure(x, data)

    return _for_each_point(answer, objective, outline, gradient=False)


def gradients(objective: Objective, outline: Outline, solver: Solver) -> Answering:
    """Likewise, with the derivatives that the solver takes."""

    def answer(x: Array, prices: Array, data: list[Any]) -> Any:
        return objective.derived(x, data, solver, functools.partial(solver._merit, prices))

    return _for_each_point(answer, objective, outline, gradient=True)


def forward_gradients(objective: Objective, outline: Outline, solver: Solver) -> Answering:
    """Likewise in forward mode, in which a branch not taken makes no NaN."""

    def answer(x: Array, prices: Array, data: list[Any]) -> Any:
        merit = functools.partial(solver._merit, prices)
        return objective.measure(x, data), objective.forward_gradient(x, data, merit)

    return _for_each_point(answer, objective, outline, gradient=True)


def _for_each_point(
    answer: Callable[..., Any], objective: Objective, outline: Outline, gradient: bool
) -> Answering:
    shape, size, zero = outline.table_shape(gradient), outline.size, jnp.int32
    first_price = outline.queue_shape[1] - outline.prices
    # In a batch, a loop of unknown length, as an integrator has, runs as long as its slowest row.
    has_loop = any(equation.primitive.name == "while" for equation in equations(objective.jaxpr))

    def row(x: Array, prices: Array, data: list[Any]) -> Array:
        return jnp.concatenate([a.ravel() for a in jax.tree.leaves(answer(x, prices, data))])

    def all_at_once(queue: Array, data: list[Any]) -> Array:
        points = queue[:, : shape[1] * size].reshape(*shape[:2], size)
        each = jax.vmap(jax.vmap(row, (0, None, None)), (0, 0, None))
        return each(points, queue[:, first_price:], data)

    def table_of(header: Array, queue: Array, data: list[Any], way: Way) -> Array:
        if way == "at once":
            return all_at_once(queue, data)
        is_single = way == "singly" or has_loop
        most = 1 if is_single else max(1, _NUMBERS_AT_ONCE // objective.footprint)
        parts = math.ceil(shape[1] / most)
        width = math.ceil(shape[1] / parts)

        def fill(trial: Array, part: Array, table: Array) -> Array:
            first = lax.min(part * width, zero(shape[1] - width)) if parts > 1 else zero(0)
            points = _slice(queue, (trial, first * size), (1, width * size)).reshape(width, size)
            marks = _slice(queue, (trial, outline.rows * size + first), (1, width))
            prices = _slice(queue, (trial, zero(first_price)), (1, outline.prices))[0]

            def rows() -> Array:
                own = functools.partial(row, prices=prices, data=data)
                return jax.vmap(own)(points) if width > 1 else own(points[0])[None]

            new = lax.cond(
                jnp.any(marks > 0), rows, lambda: jnp.zeros((width, shape[2]), table.dtype)
            )
            corner = trial, first, zero(0)
            return lax.dynamic_update_slice(table, new[None], corner, allow_negative_indices=False)

        def serve(trial: Array, table: Array) -> Array:
            rows = _slice(header, (trial, zero(ROWS)), (1, 1))[0, 0]
            count = lax.div(rows + (width - 1), zero(width))
            return lax.fori_loop(zero(0), count, functools.partial(fill, trial), table)

        return lax.fori_loop(zero(0), header[-1, TRIALS], serve, jnp.zeros(shape, queue.dtype))

    return table_of


_slice = functools.partial(lax.dynamic_slice, allow_negative_indices=False)

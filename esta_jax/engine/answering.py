"""The objective by itself: it answers the queue of a group of paused trials with a table."""

import functools
import math
from collections.abc import Callable
from typing import Any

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


def values(objective: Objective, outline: Outline) -> Answering:
    """`(header, queue, data) -> table`. With `singly=True`, it takes one point at a time."""

    def answer(x: Array, _prices: Array, data: list[Any]) -> Any:
        return objective.measure(x, data)

    return _for_each_point(answer, objective, outline, gradient=False)


def gradients(objective: Objective, outline: Outline, solver: Solver) -> Answering:
    """Likewise, with the gradient of the solver's merit."""

    def answer(x: Array, prices: Array, data: list[Any]) -> Any:
        if solver._takes_matrix:
            return objective.with_matrix(x, data)
        return objective.with_gradient(x, data, functools.partial(solver._merit, prices))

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
    # In a batch, a loop of unknown length, as an integrator has, runs as long as its slowest row.
    has_loop = any(equation.primitive.name == "while" for equation in equations(objective.jaxpr))

    def table_of(header: Array, queue: Array, data: list[Any], singly: bool = False) -> Array:
        most = 1 if singly or has_loop else max(1, _NUMBERS_AT_ONCE // objective.footprint)
        parts = math.ceil(shape[1] / most)
        width = math.ceil(shape[1] / parts)

        def fill(trial: Array, part: Array, table: Array) -> Array:
            first = lax.min(part * width, zero(shape[1] - width)) if parts > 1 else zero(0)
            points = _slice(queue, (trial, first * size), (1, width * size)).reshape(width, size)
            prices = _slice(
                queue, (trial, zero(queue.shape[1] - outline.prices)), (1, outline.prices)
            )

            def row(x: Array) -> Array:
                return jnp.concatenate(
                    [a.ravel() for a in jax.tree.leaves(answer(x, prices[0], data))]
                )

            rows = jax.vmap(row)(points) if width > 1 else row(points[0])[None]
            corner = trial, first, zero(0)
            return lax.dynamic_update_slice(table, rows[None], corner, allow_negative_indices=False)

        def serve(trial: Array, table: Array) -> Array:
            rows = _slice(header, (trial, zero(ROWS)), (1, 1))[0, 0]
            count = lax.div(rows + (width - 1), zero(width))
            return lax.fori_loop(zero(0), count, functools.partial(fill, trial), table)

        return lax.fori_loop(zero(0), header[-1, TRIALS], serve, jnp.zeros(shape, queue.dtype))

    return table_of


_slice = functools.partial(lax.dynamic_slice, allow_negative_indices=False)

"""Batches of a multiple of `width` rows, filled with expansions of the best point at any scale.

Those need no `tell`: a lower point becomes the best point, and the searches go on from that.
"""

import math

import jax.numpy as jnp
from jax import Array

from esta_jax import operators
from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.protocol import Ask, Task
from esta_jax.core.units import reflect
from esta_jax.solvers.auto.incumbent import Incumbent

# The shortest, as a share of the scale; and where a short one would round to no step at all.
_SHORTEST, _SHORTEST_ON_A_LATTICE = 1e-4, 0.1


def filled(count: int, width: int) -> int:
    """The least multiple of `width` that holds `count`."""
    return width * math.ceil(count / width)


def widened(
    key: Array, ask: Ask, best: Incumbent, task: Task, width: int, offered: int
) -> tuple[Ask, Array | None]:
    """The filled batch, and which of the searches' own rows the fillers have taken.

    They take rows that nobody wants, or else new ones. A runner that knows which points are repeats
    gets spare rows instead, and picks among them. The last `offered` rows of `ask` are such rows.
    """
    if width == 1:
        return ask, None
    rows = len(ask.points)
    more = task._spares - offered if task._spares else filled(rows, width) - rows
    fillers = _expansions(key, best, rows + more, task.box)
    wanted = jnp.pad(ask.wanted, (0, more))
    points = jnp.where(wanted[:, None], jnp.pad(ask.points, ((0, more), (0, 0))), fillers)
    if task._spares:
        return Ask(points, wanted.at[rows:].set(True)), None
    fills = ~wanted & (jnp.cumsum(~wanted) <= -jnp.sum(wanted) % width)
    return Ask(points, wanted | fills), fills


def hidden(values: Array, evaluation: Evaluation, fills: Array | None) -> tuple[Array, Evaluation]:
    """As if the rows that fillers have taken had not been evaluated."""
    if fills is None:
        return values, evaluation
    evaluation = evaluation._replace(value=jnp.where(fills, jnp.inf, evaluation.value))
    if (constraints := evaluation.constraints) is not None:
        evaluation = evaluation._replace(
            constraints=jnp.where(fills[:, None], jnp.nan, constraints)
        )
    return jnp.where(fills, jnp.inf, values), evaluation


def _expansions(key: Array, best: Incumbent, rows: int, box: Box) -> Array:
    sizing, expanding = random.split(key)
    shortest = jnp.where(jnp.any(box.continuous), _SHORTEST, _SHORTEST_ON_A_LATTICE)
    gamma = best.scale * shortest ** random.uniform(sizing, (rows, 1), box.dtype)
    expanded = operators.expansion(expanding, best.replace(gamma=gamma), rows, additive=True)
    return reflect(expanded, box)

"""Steps between whole numbers, which no shrinking step size can take away."""

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.box import Box

# The share of a solver's candidates that get such a step, if it takes none of its own.
_NUDGED = 0.15
_MIRRORED = 0.75


def step(key: Array, points: Array, box: Box) -> Array:
    """Move one whole coordinate of each point, and half of the time a second. Mostly by 1."""
    assert box.integer is not None
    movable = box.integer & (box.lower < box.upper)
    place, count = jnp.cumsum(movable, dtype=jnp.int32) - 1, jnp.sum(movable, dtype=jnp.int32)
    shape = (*points.shape[:-1], 1)
    for share, own in zip((1.0, 0.5), random.split(key), strict=True):
        which, way, far, whether = random.split(own, 4)
        chosen = movable & (place == random.integers(which, shape, count))
        chosen &= random.uniform(whether, shape) < share
        # A length of k or more has the chance 1 / k^2.
        length = jnp.floor((1 - random.uniform(far, shape, box.dtype)) ** -0.5)
        move = length * jnp.sign(random.symmetric(way, shape, box.dtype))
        outside = (points + move < box.lower) | (points + move > box.upper)
        points = jnp.where(chosen, points + jnp.where(outside, -move, move), points)
    return box.clip(points)


def exchange(key: Array, x: Array, box: Box) -> Array:
    """Move one unit between two whole coordinates, which keeps their sum.

    Mostly a second unit moves as far the other way. In a table, such as an assignment or a plan of
    transport, that can keep the sum of every row and column.
    """
    assert box.integer is not None
    first, second, receiving, mirroring = random.split(key, 4)
    index = lax.iota(jnp.int32, x.size)

    def one_of(key: Array, allowed: Array) -> Array:
        return lax.argmax(allowed * (1 + random.uniform(key, x.shape)), 0, jnp.int32)

    can_give = box.integer & (x > box.lower)
    giver, receiver = one_of(first, can_give), one_of(receiving, box.integer & (x < box.upper))
    other = one_of(second, can_give & (index != giver))
    is_mirrored = random.uniform(mirroring) < _MIRRORED
    gains = (index == receiver) | (is_mirrored & (index == giver + other - receiver))
    loses = (index == giver) | (is_mirrored & (index == other))
    return box.clip(x + jnp.where(box.integer, gains.astype(x.dtype) - loses.astype(x.dtype), 0))


def nudge(key: Array, points: Array, box: Box) -> Array:
    """`step` for a few of the rows."""
    rows, steps = random.split(random.fold(key, 1))
    nudged = random.uniform(rows, (len(points), 1)) < _NUDGED
    return jnp.where(nudged, step(steps, points, box), points)

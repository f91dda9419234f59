"""The step to the minimum of a quadratic, for descents side by side, in units of their scales."""

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.batching import varying
from esta_jax.core.box import Box
from esta_jax.core.units import epsilon, in_units
from esta_jax.solvers.auto.descents.iterates import Iterates, dot

# The most bounds that one step runs into. Any further one is left to the next step.
_MOST_BOUNDS = 4
# An amplitude of 0 switches its term off for good. So a step goes only this share of the way to a
# bound of 0, unless that is within this share of the scale.
_APPROACH, _LANDING = 0.7, 1e-6


def solved(matrix: Array, damping: Array | float, gradient: Array, free: Array) -> Array:
    """By Gauss-Jordan elimination, which is plain arithmetic across the descents."""
    n, eps = len(gradient), epsilon(gradient)
    identity = jnp.eye(n, dtype=bool)[..., None]
    diagonal = jnp.sum(matrix * identity, 0) * (1 + 16 * eps) + damping
    weight = jnp.where(free & (diagonal > 0), lax.rsqrt(diagonal), 0)
    matrix = jnp.where(identity, 1, matrix * weight * weight[:, None])

    def eliminate(place: Array, table: Array) -> Array:
        row, column = table[place], table[:, place]
        row = row / jnp.maximum(row[place], eps)
        is_own = (lax.iota(jnp.int32, n) == place)[:, None, None]
        return jnp.where(is_own, row, table - column[:, None] * row)

    table = jnp.concatenate([matrix, (weight * gradient)[:, None]], 1)
    return -weight * lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, table)[:, n]


def solved_within(
    matrix: Array, damping: Array | float, now: Iterates, free: Array, bounded: Array, box: Box
) -> Array:
    """It keeps the `bounded` coordinates in the box, by an active set that only grows.

    Where they are strongly correlated, a step that is merely clipped would end far uphill.
    """
    lower, upper = (in_units(side - now.x, now.scale) for side in (box.lower, box.upper))
    lower, upper = (
        jnp.where((side == 0) & (jnp.abs(room) > _LANDING), _APPROACH * room, room)
        for side, room in ((box.lower, lower), (box.upper, upper))
    )

    def to_next_bound(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, free, count = carry
        gradient = now.gradient + dot(matrix, step[:, None]) + damping * step
        move = solved(matrix, damping, gradient, free)
        room = jnp.where(move > 0, upper, lower) - step
        shares = jnp.where(bounded & (move != 0), room / move, jnp.inf)
        share = jnp.clip(jnp.min(shares, 0), 0, 1)
        return step + share * move, free & (shares > share) & (share < 1), count + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return jnp.any(carry[1]) & (carry[2] < _MOST_BOUNDS)

    first = jnp.zeros_like(now.x), free & now.is_running, jnp.int32(0)
    return lax.while_loop(goes_on, to_next_bound, varying(first, first))[0]


def landed(now: Iterates, step: Array, box: Box) -> Array:
    """The end of such a step. It is exactly on a bound that it misses only by rounding."""
    x = now.x + now.scale * step
    near = 8 * epsilon(x) * jnp.abs(x - now.x)
    x = jnp.where(box.upper - x <= near, box.upper, x)
    return jnp.where(x - box.lower <= near, box.lower, x)

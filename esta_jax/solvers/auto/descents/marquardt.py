"""Bounded Levenberg-Marquardt descents side by side, for a sum over residuals.

The damping is the same for every coordinate in units of its scale, as a trust region would have it.
Marquardt's own scaling lets a parameter with little effect run off to where it has none.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from esta_jax.core.box import Box
from esta_jax.core.lanes import choose
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, in_units, resolution
from esta_jax.solvers.auto.descents import descent
from esta_jax.solvers.auto.descents.descent import Descent
from esta_jax.xla.fusion import once

# The damping's factors after a step that kept its promise, a poor one and a rejected one.
_AFTER_GOOD, _AFTER_POOR, _AFTER_REJECTED = 0.2, 2.0, 3.0
# After a good step that gained less than this share of f, only the damping is holding it back.
_LITTLE, _AFTER_LITTLE = 1e-6, 1e-3
# The first step is at most this many times the stride, since the model shortens it anyway.
_FIRST_STRIDES = 3


class GaussNewton(Record):
    """Each lane's matrix and damping, in units of its scale."""

    matrix: Array
    damping: Array


def create(n: int, lanes: int, dtype: DTypeLike) -> GaussNewton:
    return GaussNewton(jnp.zeros((n, n, lanes), dtype), jnp.zeros(lanes, dtype))


def tell(
    old: Descent, x: Array, f: Array, slopes: Array, told: Array, box: Box
) -> tuple[Descent, Array]:
    """As `descent.tell`. `slopes` has the gradient, and below it the rows of the matrix."""
    n, eps, first, scale = len(x), epsilon(x), old.steps == 0, old.scale
    gradient = descent.projected(x, slopes[:n], scale, box)
    matrix = slopes[n:].reshape(n, n, -1) * scale * scale[:, None]
    matrix = jnp.where(box.continuous & box.continuous[:, None], matrix, 0)
    step = in_units(x - old.x, scale)
    bend = jnp.sum(old.model.matrix * step * step[:, None], (0, 1))
    promised, gain = -jnp.sum(old.gradient * step, 0) - bend / 2, old.f - f
    accepted = once(jnp.isfinite(f) & (f < old.f) & jnp.isfinite(jnp.sum(gradient, 0)))

    good = jnp.where(gain < _LITTLE * jnp.abs(f), _AFTER_LITTLE, _AFTER_GOOD)
    factor = jnp.where(gain > 0.6 * promised, good, jnp.where(gain < promised / 4, _AFTER_POOR, 1))
    # Far below the curvature along the step, more damping would change nothing.
    felt = bend / jnp.maximum(jnp.sum(step * step, 0), jnp.finfo(f.dtype).tiny) / _AFTER_REJECTED
    raised = jnp.maximum(_AFTER_REJECTED * old.model.damping, felt)
    initial = jnp.max(jnp.abs(gradient), 0) / (_FIRST_STRIDES * old.length)
    damping = jnp.where(first, initial, jnp.where(accepted, factor * old.model.damping, raised))
    model = GaussNewton(jnp.where(accepted, matrix, old.model.matrix), damping)

    new = descent.moved(old, x, f, gradient, accepted, eps**0.25)
    direction = _damped_step(model, new.gradient, ~descent.is_pinned(new, box) & box.continuous)
    steepest = jnp.max(jnp.abs(new.gradient), 0)
    is_promising = -jnp.sum(new.gradient * direction, 0) > eps * jnp.abs(new.f)
    stuck = ~(is_promising & jnp.any(scale * jnp.abs(direction) > resolution(new.x, scale), 0))
    stuck |= new.fruitless >= descent.FRUITLESS_STEPS
    new = new.replace(
        model=model,
        direction=direction,
        length=jnp.ones_like(f),
        smooth=stuck & (steepest < descent.VANISHED * new.steepness),
    )
    return choose(told, new, old), told & (stuck | (new.steps >= new.limit))


def _damped_step(model: GaussNewton, gradient: Array, free: Array) -> Array:
    """By Gauss-Jordan elimination, which is plain arithmetic across the lanes."""
    n, eps = len(gradient), epsilon(gradient)
    identity = jnp.eye(n, dtype=bool)[..., None]
    diagonal = jnp.sum(model.matrix * identity, 0) * (1 + 16 * eps) + model.damping
    weight = jnp.where(free & (diagonal > 0), lax.rsqrt(diagonal), 0)
    matrix = jnp.where(identity, 1, model.matrix * weight * weight[:, None])

    def eliminate(place: Array, table: Array) -> Array:
        row, column = table[place], table[:, place]
        row = row / jnp.maximum(row[place], eps)
        is_own = (lax.iota(jnp.int32, n) == place)[:, None, None]
        return jnp.where(is_own, row, table - column[:, None] * row)

    table = jnp.concatenate([matrix, (weight * gradient)[:, None]], 1)
    return -weight * lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, table)[:, n]

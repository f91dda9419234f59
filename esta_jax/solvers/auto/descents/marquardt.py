"""Bounded Levenberg-Marquardt descents side by side, for a sum over residuals.

The damping is the same for every coordinate in units of its scale, as a trust region would have it.
Marquardt's own scaling lets a parameter with little effect run off to where it has none.
"""

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, in_units
from esta_jax.solvers.auto.descents import iterates
from esta_jax.solvers.auto.descents.iterates import Iterates, StepRule, dot
from esta_jax.solvers.auto.search import Context
from esta_jax.xla.fusion import once

# The damping's factors after a step that kept its promise, a poor one and a rejected one.
_AFTER_GOOD, _AFTER_POOR, _AFTER_REJECTED = 0.2, 2.0, 3.0
# After a good step that gained less than this share of f, only the damping is holding it back.
_LITTLE, _AFTER_LITTLE = 1e-6, 1e-3
# The first step is at most this many times `length`, since the model shortens it anyway.
_FIRST_LENGTHS = 3
# A step goes this share of the way to a bound, unless that is within this share of the scale.
_APPROACH, _LANDING = 0.5, 1e-2


class GaussNewton(Record):
    """Each descent's matrix and damping, in units of its scale."""

    matrix: Array
    damping: Array


class LevenbergMarquardt(StepRule):
    def init(self, count: int, context: Context) -> GaussNewton:
        n, dtype = context.box.size, context.box.dtype
        return GaussNewton(jnp.zeros((n, n, count), dtype), jnp.zeros(count, dtype))

    def tell(
        self, old: Iterates, measured: Evaluation, told: Array, box: Box, context: Context
    ) -> Iterates:
        f, scale, is_free = measured.value, old.scale, old.scale > 0
        gradient = iterates.projected(old, measured.gradient, box)
        lengths = scale / measured.units
        matrix = measured.gauss_newton * lengths * lengths[:, None]
        step = in_units(old.trial - old.x, scale)
        bend = dot(dot(old.model.matrix, step[:, None]), step)
        predicted, gain = -dot(old.gradient, step) - bend / 2, old.f - f
        accepted = once(told & (f < old.f) & jnp.isfinite(f + dot(gradient, step)))

        good = jnp.where(gain < _LITTLE * jnp.abs(f), _AFTER_LITTLE, _AFTER_GOOD)
        poor = jnp.where(gain < predicted / 4, _AFTER_POOR, 1)
        eased = jnp.where(gain > 0.6 * predicted, good, poor) * old.model.damping
        # Far below the curvature along the step, more damping would change nothing.
        felt = bend / jnp.maximum(dot(step, step), jnp.finfo(f.dtype).tiny) / _AFTER_REJECTED
        raised = jnp.maximum(_AFTER_REJECTED * old.model.damping, felt)
        initial = jnp.max(jnp.abs(gradient), 0) / (_FIRST_LENGTHS * old.length)
        model = GaussNewton(
            jnp.where(accepted, jnp.where(is_free & is_free[:, None], matrix, 0), old.model.matrix),
            jnp.where(old.is_first, initial, jnp.where(accepted, eased, raised)),
        )

        new = iterates.stepped(old, f, gradient, told, accepted)
        step = _damped_step(model, new.gradient, is_free & ~iterates.is_pinned(new, box))
        trial, goes_on = iterates.aimed(new, step, epsilon(f) * jnp.abs(new.f), box)
        trial = _short_of_bounds(new, trial, box)
        return new.replace(
            model=model,
            trial=choose(told & goes_on, trial, new.x),
            is_first=jnp.zeros_like(told),
            is_running=told & goes_on,
        )


def _short_of_bounds(now: Iterates, trial: Array, box: Box) -> Array:
    """On its bound a parameter often switches a term off, before the others have adjusted."""
    is_far = jnp.abs(trial - now.x) > _LANDING * now.scale
    is_early = is_far & ((trial <= box.lower) | (trial >= box.upper))
    return jnp.where(is_early, now.x + _APPROACH * (trial - now.x), trial)


def _damped_step(model: GaussNewton, gradient: Array, free: Array) -> Array:
    """By Gauss-Jordan elimination, which is plain arithmetic across the descents."""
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

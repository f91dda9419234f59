"""Bounded Levenberg-Marquardt descents side by side, for a sum over residuals.

The damping is the same for every coordinate in units of its scale, as a trust region would have it.
Marquardt's own scaling lets a parameter with little effect run off to where it has none.

Where the residuals are linear in some coordinates, it is variable projection (Golub and Pereyra,
1973) in Kaufman's form. Those coordinates are not damped, and before a point is judged they are
solved for again. That *projection* takes one more round, so it is made only where it pays.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, in_units
from esta_jax.solvers.auto.descents import iterates
from esta_jax.solvers.auto.descents.iterates import Iterates, StepRule, dot
from esta_jax.solvers.auto.descents.normal_equations import landed, solved, solved_within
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
# A projection pays if it adds this share to the step's gain. It must also gain this share of f at
# a start, and this share later.
_OF_GAIN, _OF_START, _OF_VALUE = 0.3, 1e-2, 1e-9
# After so many failures in a row, the linear coordinates are damped too.
_FAILURES_UNDAMPED = 2


class GaussNewton(Record):
    """Each descent's matrix, damping and last damped step, in units of its scale.

    Attributes:
        is_projected: Whether `trial` is the projection of that step's end.
    """

    matrix: Array
    damping: Array
    step: Array
    is_projected: Array


class LevenbergMarquardt(StepRule):
    def init(self, count: int, context: Context) -> GaussNewton:
        matrix = jnp.zeros((context.box.size, context.box.size, count), context.box.dtype)
        return GaussNewton(matrix, matrix[0, 0], matrix[0], jnp.zeros(count, bool))

    def tell(
        self, old: Iterates, measured: Evaluation, told: Array, box: Box, context: Context
    ) -> Iterates:
        f, is_free, lengths = measured.value, old.scale > 0, old.scale / measured.units
        gradient = iterates.projected(old, measured.gradient, box)
        matrix = measured.gauss_newton * lengths * lengths[:, None]
        matrix = jnp.where(is_free & is_free[:, None], matrix, 0)
        step = in_units(old.trial - old.x, old.scale)
        is_sound = told & jnp.isfinite(f + dot(gradient, step))

        linear, projects, projection = context.task._linear, jnp.zeros_like(told), old.trial
        if linear is not None:
            linear = linear[:, None] & is_free
            # A new descent inherits the model of the last one in its place.
            is_projected = old.model.is_projected & jnp.any(old.trial != old.x, 0)
            step = jnp.where(is_projected, old.model.step, step)
            may_project = is_sound & ~is_projected
            there = old.replace(x=old.trial, f=f, gradient=gradient, is_running=may_project)
            projection, projects = once(_projection(old, there, matrix, linear, box))

        accepted = once(is_sound & (f < old.f) & ~projects)
        damping = _damping(old, step, f, gradient, accepted)
        model = GaussNewton(
            matrix=jnp.where(accepted, matrix, old.model.matrix),
            damping=jnp.where(projects, old.model.damping, damping),
            step=step,
            is_projected=projects,
        )
        new = iterates.stepped(old, f, gradient, told & ~projects, accepted).replace(model=model)
        trial, goes_on = _next_trial(new, linear, box)
        return new.replace(
            trial=choose(projects, projection, choose(told & goes_on, trial, new.x)),
            is_first=old.is_first & projects,
            is_running=told & (goes_on | projects),
        )


def _projection(
    old: Iterates, there: Iterates, matrix: Array, linear: Array, box: Box
) -> tuple[Array, Array]:
    """The point `there` with its linear coordinates solved for, and whether it is worth a round."""
    move = solved_within(matrix, 0, there, linear & ~iterates.is_pinned(there, box), linear, box)
    gain, more = old.f - there.f, -dot(there.gradient + dot(matrix, move[:, None]) / 2, move)
    adds = (gain + more > 0) & (more > jnp.maximum(_OF_GAIN * gain, _OF_VALUE * there.f))
    return landed(there, move, box), jnp.where(old.is_first, more > _OF_START * there.f, adds)


def _damping(old: Iterates, step: Array, f: Array, gradient: Array, accepted: Array) -> Array:
    """After this step has led to `f`."""
    bend = dot(dot(old.model.matrix, step[:, None]), step)
    predicted, gain = -dot(old.gradient, step) - bend / 2, old.f - f
    good = jnp.where(gain < _LITTLE * jnp.abs(f), _AFTER_LITTLE, _AFTER_GOOD)
    poor = jnp.where(gain < predicted / 4, _AFTER_POOR, 1)
    eased = jnp.where(gain > 0.6 * predicted, good, poor) * old.model.damping
    # Far below the curvature along the step, more damping would change nothing.
    felt = bend / jnp.maximum(dot(step, step), jnp.finfo(f.dtype).tiny) / _AFTER_REJECTED
    raised = jnp.maximum(_AFTER_REJECTED * old.model.damping, felt)
    initial = jnp.max(jnp.abs(gradient), 0) / (_FIRST_LENGTHS * old.length)
    return jnp.where(old.is_first, initial, jnp.where(accepted, eased, raised))


def _next_trial(now: Iterates, linear: Any, box: Box) -> tuple[Array, Array]:
    """And whether it is worth evaluating."""
    (matrix, damping), free = (now.model.matrix, now.model.damping), now.scale > 0
    free &= ~iterates.is_pinned(now, box)
    if linear is None:
        step = solved(matrix, damping, now.gradient, free)
    else:
        damping = jnp.where(linear & (now.failures < _FAILURES_UNDAMPED), 0, damping)
        step = solved_within(matrix, damping, now, free, linear, box)
    trial, goes_on = iterates.aimed(now, step, epsilon(now.f) * jnp.abs(now.f), box)
    trial = _short_of_bounds(now, trial, box)
    return trial if linear is None else jnp.where(linear, landed(now, step, box), trial), goes_on


def _short_of_bounds(now: Iterates, trial: Array, box: Box) -> Array:
    """On its bound a parameter often switches a term off, before the others have adjusted."""
    is_far = jnp.abs(trial - now.x) > _LANDING * now.scale
    is_early = is_far & ((trial <= box.lower) | (trial >= box.upper))
    return jnp.where(is_early, now.x + _APPROACH * (trial - now.x), trial)

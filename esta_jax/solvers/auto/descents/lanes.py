"""What every kind of descent keeps. A vector has a column for each lane, and so has `box`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.pytree import Record
from esta_jax.core.units import resolution

# A descent ends once so many points in a row have not lowered f. One that the slopes
# accept counts as a quarter, since noise may hide its gain.
_MOST_FAILURES = 20
# How much of the recent decrease is remembered after a step.
MEMORY = 0.35


class Descents(Record):
    """The lanes.

    Attributes:
        x: The last accepted point.
        f: Its value.
        gradient: Its projected gradient, in units of `scale`.
        trial: The point to evaluate next.
        scale: Each coordinate's unit of length. It is 0 for one that takes no small step.
        length: The step's length as a share of the model's. At first, in units of `scale`.
        model: Of the curvature: from `curvature` or from `marquardt`.
        pace: The decrease over the last few steps.
        frestart: The value at which the model was last reset.
        steps: The points tried.
        failures: The points tried since f last fell.
        is_first: Whether `trial` is the starting point, which resets the model.
        is_running: Whether it has a point to evaluate.
    """

    x: Array
    f: Array
    gradient: Array
    trial: Array
    scale: Array
    length: Array
    model: Any
    pace: Array
    frestart: Array
    steps: Array
    failures: Array
    is_first: Array
    is_running: Array


def init(x: Array, scale: Array, length: Array, model: Any) -> Descents:
    """Descents from the columns of `x`, whose first steps are `length` times `scale` long."""
    zero = jnp.zeros_like(length)
    unknown, yes = zero + jnp.inf, zero == 0
    return Descents(
        x, unknown, jnp.zeros_like(x), x, scale, length, model, zero, unknown, zero, zero, yes, yes
    )


def as_column(box: Box) -> Box:
    return jax.tree.map(lambda side: side[:, None], box)


def dot(first: Array, second: Array) -> Array:
    # At these sizes a sum fuses with its neighbours, where a matrix product is a call of its own.
    return jnp.sum(first * second, 0)


def projected(lanes: Descents, gradient: Array, box: Box) -> Array:
    """The gradient at `trial` in units of `scale`, without the parts that cannot be followed."""
    x = lanes.trial
    blocked = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
    return jnp.where(blocked | (lanes.scale == 0), 0, gradient * lanes.scale)


def is_pinned(lanes: Descents, box: Box) -> Array:
    """The coordinates that a bound holds."""
    return ((lanes.x <= box.lower) | (lanes.x >= box.upper)) & (lanes.gradient == 0)


def stepped(old: Descents, f: Array, gradient: Array, told: Array, accepted: Array) -> Descents:
    """After the lanes that are `told` have evaluated `trial`."""
    told = told.astype(f.dtype)
    fell = accepted & (f < old.f)
    decrease = jnp.where(fell & ~old.is_first, old.f - f, 0)
    return choose(accepted, old.replace(x=old.trial, f=f, gradient=gradient), old).replace(
        pace=jnp.where(fell, MEMORY * old.pace + decrease, old.pace),
        steps=old.steps + told,
        failures=jnp.where(
            fell | old.is_first, 0, old.failures + told - 0.75 * accepted.astype(f.dtype)
        ),
    )


def aimed(lanes: Descents, step: Array, rounding: Array, box: Box) -> tuple[Array, Array]:
    """The point that is `step` away in units of `scale`, and whether it is worth evaluating."""
    move = lanes.scale * step
    can_gain = -dot(lanes.gradient, step) > rounding
    can_move = jnp.any(jnp.abs(move) > resolution(lanes.x, lanes.scale), 0)
    is_worth = can_gain & can_move & (lanes.failures < _MOST_FAILURES)
    return jnp.clip(lanes.x + move, box.lower, box.upper), is_worth

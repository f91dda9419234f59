"""What every step rule keeps. A vector has a column for each descent, and so has `box`."""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.pytree import Record
from esta_jax.core.units import resolution
from esta_jax.solvers.auto.search import Context

# A descent ends once so many points in a row have not lowered f. One that the gradient
# accepts counts as a quarter, since noise may hide its gain.
_MOST_FAILURES = 20
# No descent is hopeless within this many steps.
FEWEST_STEPS = 5
# How much of the recent decrease is remembered after a step.
MEMORY = 0.35


class Iterates(Record):
    """Where the descents stand.

    Attributes:
        x: The last accepted point.
        f: Its value.
        gradient: Its projected gradient, in units of `scale`.
        trial: The point to evaluate next.
        scale: Each coordinate's unit of length. It is 0 for one that takes no small step.
        length: The step's length as a share of the model's. At first, in units of `scale`.
        model: The step rule's own state.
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


class StepRule(Protocol):
    """How descents move. An `Evaluation` is that at `trial`, with the descents on its last axis.

    Attributes:
        trial_steps: The steps within which a start of very uneven scales must take the lead.
    """

    trial_steps: int = 60

    def init(self, count: int, context: Context) -> Any:
        """A model, which is reset wherever a descent `is_first`."""

    def accepts(self, old: Iterates, measured: Evaluation, context: Context) -> Array:
        """Whether a gradient by differences is worth paying for. It reads only the values."""
        return measured.value < old.f

    def tell(
        self, old: Iterates, measured: Evaluation, told: Array, box: Box, context: Context
    ) -> Iterates:
        """After a step of those that are `told`."""

    def outlook(self, now: Iterates) -> Array:
        """What f should come to once each point is feasible."""
        return now.f


def init(x: Array, scale: Array, length: Array, model: Any) -> Iterates:
    """Starts from the columns of `x`, whose first steps are `length` times `scale` long."""
    zero = jnp.zeros_like(length)
    unknown, yes = zero + jnp.inf, zero == 0
    return Iterates(
        x, unknown, jnp.zeros_like(x), x, scale, length, model, zero, unknown, zero, zero, yes, yes
    )


def dot(first: Array, second: Array) -> Array:
    # At these sizes a sum fuses with its neighbours, where a matrix product is a call of its own.
    return jnp.sum(first * second, 0)


def projected(now: Iterates, gradient: Array, box: Box) -> Array:
    """The gradient at `trial` in units of `scale`, without the parts that cannot be followed."""
    x = now.trial
    blocked = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
    return jnp.where(blocked | (now.scale == 0), 0, gradient * now.scale)


def is_pinned(now: Iterates, box: Box) -> Array:
    """The coordinates that a bound holds."""
    return ((now.x <= box.lower) | (now.x >= box.upper)) & (now.gradient == 0)


def shortened(vertex: Array) -> Array:
    """The share of a rejected step to try next: near the `vertex` of the parabola along it."""
    return jnp.where(vertex > 0.1, jnp.minimum(vertex, 0.5), 0.1)


def stepped(old: Iterates, f: Array, gradient: Array, told: Array, accepted: Array) -> Iterates:
    """After those that are `told` have evaluated `trial`."""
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


def aimed(now: Iterates, step: Array, rounding: Array, box: Box) -> tuple[Array, Array]:
    """The point that is `step` away in units of `scale`, and whether it is worth evaluating."""
    move = now.scale * step
    can_gain = -dot(now.gradient, step) > rounding
    can_move = jnp.any(jnp.abs(move) > resolution(now.x, now.scale), 0)
    is_worth = can_gain & can_move & (now.failures < _MOST_FAILURES)
    return jnp.clip(now.x + move, box.lower, box.upper), is_worth

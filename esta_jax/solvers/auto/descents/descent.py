"""Projected quasi-Newton descents side by side: one gradient to a step, line search included.

A vector has a column for each lane, and `box` has one column.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from esta_jax.core.box import Box
from esta_jax.core.lanes import choose
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, in_units, resolution
from esta_jax.solvers.auto.descents import curvature
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.xla.fusion import once

_ARMIJO = 1e-4
# A step whose slope keeps more than this share was too short to learn anything from.
_STILL_STEEP = 0.9
FRUITLESS_STEPS = 25
_RETRIES = 3
# A step of this many short ones ends `closing_in`.
_LONG_AGAIN = 10
# By differences, a step that misses its parabola's minimum by this share is mended, so often at
# most, and to at most so many times its length.
_NEAR_THE_VERTEX, _MOST_MENDINGS, _FARTHEST = 0.2, 2, 8
# A descent is given up once it lies this many times its recent decrease above its rival.
_HOPELESS = 1e3
# Exact gradients of few coordinates are cheap, and fits crawl along valleys before they drop.
_HOPELESS_IN_FEW, _FEW = 1e6, 16
# How much of the recent decrease is remembered after a step.
_MEMORY = 0.35
# At a smooth minimum, the gradient has fallen below this share of its size at the last long step.
VANISHED = 0.03
# Noise of this many roundings hides the end of a descent, so that its gradient cannot vanish.
_COARSE = 1e6


class Line(Record):
    """A value is cheap beside a gradient by differences, so a poor step is mended before that.

    Attributes:
        f: The lowest value along the direction, or `inf` if none was low enough.
        length: Where that was.
        tries: Steps mended since the last gradient.
    """

    f: Array
    length: Array
    tries: Array


class Descent(Record):
    """Gradients and directions are in units of `scale`, and the model's also of `unit`.

    Attributes:
        x: The last accepted point.
        f: Its value.
        gradient: Its projected gradient.
        direction: Where the next trial point lies.
        length: How far along `direction`. Before the first value, the length of the first step.
        scale: Each coordinate's unit of length.
        unit: The gradient's size when the model was last reset. It keeps squares in range.
        model: Of the curvature: from `curvature`, or from `marquardt`.
        pace: The decrease over the last few steps.
        stiffness: The latest curvature, which tells how much of f is rounding.
        steepness: The gradient's size at the last long step.
        fretry: The value when the model was last reset.
        steps: Points tried.
        limit: The most that it may try.
        fruitless: Points tried since f last fell.
        line: By differences, the search along `direction`. `None` where gradients are exact.
        retries: Resets of the model.
        closing_in: Whether its steps have become so short that a rough gradient would mislead it.
        smooth: Whether it ended where the gradient vanishes, and not on a kink or a plateau.
        given_up: Whether it ended early, as hopeless.
    """

    x: Array
    f: Array
    gradient: Array
    direction: Array
    length: Array
    scale: Array
    unit: Array
    model: Any
    pace: Array
    stiffness: Array
    steepness: Array
    fretry: Array
    steps: Array
    limit: Array
    fruitless: Array
    line: Line | None
    retries: Array
    closing_in: Array
    smooth: Array
    given_up: Array


def begin(x: Array, scale: Array, stride: Array, limit: Array, model: Any, exact: bool) -> Descent:
    """Descents from `x`, whose first steps are `stride` times `scale` long and reset `model`."""
    zero, count = jnp.zeros_like(stride), jnp.zeros_like(limit)
    return Descent(
        x=x,
        f=zero + jnp.inf,
        gradient=jnp.zeros_like(x),
        direction=jnp.zeros_like(x),
        length=stride,
        scale=scale,
        unit=zero + 1,
        model=model,
        pace=zero,
        stiffness=zero,
        steepness=zero,
        fretry=zero + jnp.inf,
        steps=count,
        limit=limit,
        fruitless=count,
        line=None if exact else Line(zero + jnp.inf, zero, count),
        retries=count,
        closing_in=count > 0,
        smooth=count > 0,
        given_up=count > 0,
    )


def ask(descent: Descent, box: Box) -> Array:
    """The next points to try."""
    return box.clip(descent.x + descent.scale * (descent.length * descent.direction))


def is_taken(old: Descent, x: Array, f: Array) -> Array:
    """Whether a point's value alone earns it the step."""
    is_lower, vertex = _judged(old, x, f)
    if old.line is None:
        return is_lower
    is_near = (jnp.abs(vertex - 1) < _NEAR_THE_VERTEX) | (old.steps == 0)
    return is_lower & (f < old.line.f) & (is_near | (old.line.tries >= _MOST_MENDINGS))


def _judged(old: Descent, x: Array, f: Array) -> tuple[Array, Array]:
    """Whether `f` is low enough; and the parabola's minimum along the step, as a share of it."""
    promised = jnp.sum(old.gradient * in_units(x - old.x, old.scale), 0)
    bend = f - old.f - promised
    vertex = jnp.where(bend > 0, jnp.minimum(-promised / (2 * bend), _FARTHEST), _FARTHEST)
    is_lower = jnp.isfinite(f) & (f < old.f) & (f <= old.f + _ARMIJO * promised)
    return is_lower, jnp.where(promised < 0, jnp.where(jnp.isfinite(f), vertex, 0.1), 0.25)


def _next_length(old: Descent, x: Array, f: Array, accepted: Array) -> tuple[Array, Line | None]:
    """After a point that was not accepted."""
    (is_lower, vertex), line = _judged(old, x, f), old.line
    if line is None:
        return old.length * jnp.clip(vertex, 0.1, 0.5), None
    is_lowest = is_lower & (f < line.f)
    goes_back = ~is_lowest & (line.f < jnp.inf)
    length = old.length * jnp.where(is_lowest, vertex, jnp.clip(vertex, 0.01, 0.5))
    tries = jnp.where(goes_back, _MOST_MENDINGS, line.tries + is_lowest)
    mended = Line(jnp.where(is_lowest & ~accepted, f, jnp.inf), old.length, tries * ~accepted)
    return jnp.where(goes_back, line.length, length), mended


def tell(
    old: Descent,
    x: Array,
    f: Array,
    gradient: Array,
    told: Array,
    best: Incumbent,
    box: Box,
    exact: bool,
) -> tuple[Descent, Array]:
    """The descents after the lanes that are `told` have tried `x`, and which of them are stuck.

    Unless it is `exact`, the gradient is only read where the point `is_taken`.
    """
    eps, first = epsilon(x), old.steps == 0
    noise, short = (jnp.zeros_like(f), eps**0.25) if exact else (best.noise, best.blur**0.25)
    is_coarse = (not exact) & (best.blur > _COARSE * eps)
    gradient = projected(x, gradient, old.scale, box)
    step = in_units(x - old.x, old.scale)
    before, after = jnp.sum(old.gradient * step, 0), jnp.sum(gradient * step, 0)
    accepted = is_taken(old, x, f)
    if exact:  # Where rounding hides a decrease, trust the slopes (Hager and Zhang, 2005).
        size = jnp.abs(f) + old.stiffness * jnp.sum(in_units(x, old.scale) ** 2, 0)
        has_flattened = (after > _STILL_STEEP * before) & (after < -0.5 * before)
        accepted |= has_flattened & (f <= old.f + 4 * eps * size)
    accepted = once(accepted & told & jnp.isfinite(f) & jnp.isfinite(after))
    curved = once(accepted & (after - before > -(eps**0.5) * before) & (before < 0))
    model = old.model.learn(step, (gradient - old.gradient) / old.unit, curved, is_bold=not exact)
    other, line = _next_length(old, x, f, accepted)
    length = jnp.where(curved, 1, jnp.where(accepted, 4 * old.length, other))

    new = moved(old, x, f, gradient, accepted, short).replace(
        stiffness=jnp.where(curved, (after - before) / jnp.sum(step * step, 0), old.stiffness),
        line=line,
    )
    new, afresh, stuck = _aim(new, model, length, first, noise, is_coarse, box)
    return choose(told, new, old).replace(model=model.forget(once(told & afresh))), told & stuck


def projected(x: Array, gradient: Array, scale: Array, box: Box) -> Array:
    """In units of `scale`, and without the parts that cannot be followed."""
    blocked = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
    return jnp.where(~blocked & box.continuous, gradient * scale, 0)


def is_pinned(descent: Descent, box: Box) -> Array:
    return ((descent.x <= box.lower) | (descent.x >= box.upper)) & (descent.gradient == 0)


def moved(
    old: Descent, x: Array, f: Array, gradient: Array, accepted: Array, short: Array | float
) -> Descent:
    """At `x` where that is `accepted`, and with the record of its progress brought up to date."""
    first, span = old.steps == 0, jnp.max(jnp.abs(in_units(x - old.x, old.scale)), 0)
    fell = accepted & ~first & (f < old.f)
    slopes = jnp.maximum(jnp.abs(jnp.where(accepted, gradient, 0)), jnp.abs(old.gradient))
    is_telling = ~first & (accepted | (~old.closing_in & (old.fruitless >= _RETRIES)))
    is_short = span < short * jnp.where(old.closing_in, _LONG_AGAIN, 1)
    return choose(accepted, old.replace(x=x, f=f, gradient=gradient), old).replace(
        pace=jnp.where(accepted, _MEMORY * old.pace, old.pace) + jnp.where(fell, old.f - f, 0),
        steepness=jnp.where(span > short, jnp.max(slopes, 0), old.steepness),
        closing_in=jnp.where(is_telling, is_short, old.closing_in),
        steps=old.steps + 1,
        fruitless=jnp.where(fell, 0, old.fruitless + 1),
    )


def is_hopeless(descent: Descent, rival: Array, exact: bool) -> Array:
    """Whether a descent is too slow ever to get down to `rival`."""
    patience = _HOPELESS_IN_FEW if exact and len(descent.x) <= _FEW else _HOPELESS
    return (descent.steps > (5 if exact else 10)) & (patience * descent.pace < descent.f - rival)


def _aim(
    descent: Descent,
    model: curvature.Dense | curvature.Learned,
    length: Array,
    first: Array,
    noise: Array,
    is_coarse: Array,
    box: Box,
) -> tuple[Descent, Array, Array]:
    """Choose the next trial point. If the model has nothing more to offer, try without it."""
    x, f, gradient = descent.x, descent.f, descent.gradient
    eps, steepest = epsilon(x), jnp.max(jnp.abs(gradient), 0)
    direction = jnp.where(is_pinned(descent, box), 0, -model.apply(gradient / descent.unit))
    reach = jnp.where(box.closed, jnp.maximum(1, jnp.abs(in_units(x, descent.scale))), jnp.inf)
    length = jnp.minimum(length, 1 / jnp.max(jnp.abs(direction) / reach, 0))
    rounding = jnp.maximum(eps * jnp.abs(f), noise)
    promising = -length * jnp.sum(gradient * direction, 0) > rounding
    moves = jnp.any(descent.scale * jnp.abs(length * direction) > resolution(x, descent.scale), 0)
    stuck = once(~(promising & moves) | (descent.fruitless >= FRUITLESS_STEPS))

    # On a kink the model breaks down now and then, however well the descent is getting on.
    retries = _RETRIES + descent.steps // max(100, 2 * len(x))
    worth_retrying = (descent.fretry - f > 100 * rounding) & (descent.retries < retries)
    afresh = once(first | (stuck & worth_retrying))
    unit = jnp.where(afresh, steepest / jnp.where(first, descent.length, eps**0.5), descent.unit)
    unit = jnp.minimum(unit, 0.25 / jnp.finfo(x.dtype).tiny)  # Near overflow, it could be inf.
    is_drowned = ~promising & descent.closing_in & is_coarse
    aimed = descent.replace(
        unit=unit,
        direction=jnp.where(afresh, -gradient / unit, direction),
        length=jnp.where(afresh, 1, length),
        fretry=jnp.where(afresh & ~first, f, descent.fretry),
        retries=descent.retries + (afresh & ~first),
        fruitless=jnp.where(afresh, 0, descent.fruitless),
        smooth=stuck & ((steepest < VANISHED * descent.steepness) | is_drowned),
    )
    return aimed, afresh, (stuck & ~afresh) | ~(steepest > 0) | (descent.steps >= descent.limit)

"""What values alone tell of an answer's surroundings: each axis's scale, walls and kinks."""

from typing import Any, NamedTuple

import numpy as np

from esta_jax.core.loops import each, each_side, repeated
from esta_jax.fitting.problem import FitProblem, Model
from esta_jax.fitting.quadratics import Quadratic

# A distance grows or shrinks by this factor, so many times at most.
_FACTOR, _MOST_TRIES = 8, 22
# A wall is a rise of so many units within a factor of 2, at this share of the other side's reach.
_JUMP, _NEAR = 100, 0.01
# A Hessian must foretell the values at one of these shares of the scale, to within `_MISFIT`.
# Rounding may spoil the shortest, and a strong nonlinearity the longest.
_SHARES, _MISFIT = (1, 1 / 4, 1 / 64), 0.3


class Probes(NamedTuple):
    """For each parameter.

    Attributes:
        scales: How far it alone can move until the value has changed by a unit, or else at all.
        closed_sides: On how many sides the value does change by that much.
        at_wall: Whether the value falls toward a point right beside it, and there jumps or ends.
    """

    scales: Any
    closed_sides: Any
    at_wall: Any


class _Bracket(NamedTuple):
    """The value changes by a unit between `inner` and `outer`. `change` is the farthest known."""

    inner: Any
    outer: Any
    change: Any
    distance: Any
    tries: Any


def probed(model: Model, problem: FitProblem, x: Any, fun: Any, unit: Any, wanted: Any) -> Probes:
    """Unless they are `wanted`, they call nothing and find nothing."""
    xp, space = model.xp, problem.space
    starts = xp.maximum(1e-3 * xp.abs(x), 1e-9 * xp.minimum(space.upper - space.lower, 1))

    def side(axis: Any, way: Any) -> _Bracket:
        room = xp.where(way > 0, space.upper - x, x - space.lower)[axis]

        def goes_on(bracket: _Bracket) -> Any:
            is_coarse = bracket.outer > 2 * xp.maximum(bracket.inner, problem.eps * xp.abs(x[axis]))
            return is_coarse & (bracket.inner < room) & (bracket.tries > 0)

        def narrowed(bracket: _Bracket) -> _Bracket:
            distance = bracket.distance
            change = xp.abs(model.value(_moved(xp, x, axis, way * distance, problem)) - fun)
            change = xp.where(xp.isnan(change), xp.inf, change)
            inner = xp.where(change < unit, distance, bracket.inner)
            outer = xp.where(change < unit, bracket.outer, distance)
            following = xp.where(inner > 0, xp.sqrt(inner) * xp.sqrt(outer), outer / _FACTOR)
            following = xp.where(outer < xp.inf, following, xp.minimum(_FACTOR * inner, room))
            change = xp.where(distance < outer, xp.maximum(change, bracket.change), change)
            return _Bracket(inner, outer, change, following, bracket.tries - 1)

        tries = xp.where(wanted & space.can_move[axis], np.int32(_MOST_TRIES), np.int32(0))
        zero = xp.zeros_like(x[axis])
        first = _Bracket(zero, zero + xp.inf, zero, xp.minimum(starts[axis], room), tries)
        return repeated(xp, goes_on, narrowed, first)

    inner, outer, change, _, _ = each_side(xp, side, x)
    is_closed = outer < xp.inf
    opposite, changes_opposite = (
        xp.where(is_closed, outer, inner)[:, ::-1],
        change[:, ::-1] > unit / 1000,
    )
    is_wall = (change > _JUMP * unit) & (outer < _NEAR * opposite) & changes_opposite
    nearest = xp.min(xp.where(is_wall, xp.inf, outer), 1)
    scales = xp.where(nearest < xp.inf, nearest, xp.max(inner, 1))
    return Probes(scales, xp.sum(is_closed, 1), xp.any(is_wall, 1))


def are_smooth(
    model: Model, problem: FitProblem, x: Any, local: Quadratic, scales: Any, slack: Any
) -> Any:
    """Along which axes the Hessian describes the values. `slack` is a misfit of no account."""
    xp, space = model.xp, problem.space
    longest = xp.minimum(scales, xp.minimum(space.upper - x, x - space.lower))
    steps = xp.outer(xp.asarray(_SHARES, x.dtype), longest)
    axes = xp.broadcast_to(xp.arange(x.size), steps.shape)

    def bend(axis: Any, step: Any) -> Any:
        ends = xp.stack([_moved(xp, x, axis, way * step, problem) for way in (-1, 1)])
        return xp.mean(each(xp, model.value, ends) - local.fun)

    found = each(xp, bend, axes.ravel(), steps.ravel()).reshape(steps.shape)
    foretold = xp.diagonal(local.matrix) * (steps * local.lengths) ** 2
    misfits = xp.abs(found - foretold) - _MISFIT * xp.abs(foretold)
    return xp.any(misfits < 0, 0) | (misfits[0] <= slack)


def _moved(xp: Any, x: Any, axis: Any, step: Any, problem: FitProblem) -> Any:
    moved = xp.where(xp.arange(x.size) == axis, x + step, x)
    return xp.clip(moved, problem.space.lower, problem.space.upper)

"""One end of a profile-likelihood interval (Venzon and Moolgavkar, 1988; Bates and Watts, 1988).

The *profile* is the least value with one parameter held at a distance from the answer. The root of
its rise is nearly linear in that distance, so Newton's method soon finds where it meets the
threshold. `xp` is NumPy for a model in Python, and `jax.numpy` for all ends side by side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from esta_jax.core.lanes import varying
from esta_jax.fitting.inference.hessians import Quadratic
from esta_jax.inputs.space import Space

# The points of one side, and the steps of the descent at each.
POINTS, _MOST_STEPS = 32, 60
# The distance grows by at most this factor, so that each descent starts near its valley.
_GROWTH = 4


class End(NamedTuple):
    """`is_open` if the profile stays below the threshold. `rises` are shares of that threshold."""

    value: Any
    is_open: Any
    points: Any
    rises: Any


class _Point(NamedTuple):
    x: Any
    local: Quadratic


class _Walk(NamedTuple):
    """`inside` is the farthest point known to lie below the threshold, and `beyond` a distance."""

    inside: _Point
    beyond: Any
    distance: Any
    count: Any
    is_over: Any
    end: End


class Profiler(NamedTuple):
    """The profiles around the minimum `x`, up to a rise of `threshold`."""

    xp: Any
    local: Callable[[Any], Quadratic]
    space: Space
    x: Any
    at_x: Quadratic
    threshold: Any
    eps: float

    def end(self, axis: Any, way: Any, guess: Any) -> End:
        """Along `axis`, downward if `way` is -1. `guess` is the distance if f were quadratic."""
        xp, space, centre = self.xp, self.space, self.x[axis]
        is_own = xp.arange(self.x.size) == axis
        bound = xp.where(way > 0, space.upper[axis], space.lower[axis])
        room, tol = way * (bound - centre), self.eps**0.35

        def advanced(walk: _Walk) -> _Walk:
            distance = walk.distance
            place = xp.where(distance >= room, bound, centre + way * distance)
            found = self._lowest(self._predicted(walk.inside, is_own, place), ~is_own)
            rise = (found.local.fun - self.at_x.fun) / self.threshold
            root = xp.sqrt(xp.maximum(xp.where(xp.isnan(rise), xp.inf, rise), 0))
            is_inside = root < 1
            inside = _chosen(xp, is_inside, found, walk.inside)
            near = way * (inside.x[axis] - centre)
            beyond = xp.where(distance >= walk.beyond, xp.inf, walk.beyond)
            beyond = xp.where(is_inside, beyond, distance)

            slope = way * found.local.gradient[axis] / (2 * self.threshold * root)
            newton = xp.where(slope > 0, distance + (1 - root) / slope, xp.inf)
            is_between = (newton > near) & (newton < beyond)
            following = xp.where(is_between, newton, (near + beyond) / 2)
            # A descent from afar may have missed the valley, so that point is tried again.
            is_closed = beyond - near < tol * near
            following = xp.where(is_closed, beyond, following)
            following = xp.minimum(following, xp.minimum(_GROWTH * distance, room))
            is_met = (xp.abs(root - 1) < tol) | (is_closed & ~is_inside)
            is_open = ~is_met & (beyond == xp.inf)
            value = xp.where(is_met, place, xp.where(is_open, bound, centre + way * beyond))
            is_now = xp.arange(POINTS) == walk.count
            points = xp.where(is_now, place, walk.end.points)
            end = End(value, is_open, points, xp.where(is_now, root**2, walk.end.rises))
            is_over = is_met | (is_inside & (distance >= room)) | (walk.count + 1 == POINTS)
            return _Walk(inside, beyond, following, walk.count + 1, is_over, end)

        is_valid = space.can_move[axis] & (self.threshold > 0) & xp.isfinite(self.at_x.fun)
        blank, far = xp.full(POINTS, xp.nan, self.x.dtype), centre + xp.inf
        value = xp.where(is_valid, bound, xp.where(self.threshold == 0, centre, xp.nan))
        end = End(value, is_valid, blank, blank)
        first, is_over = xp.minimum(guess / 2, room), ~is_valid | (room <= 0)
        walk = _Walk(_Point(self.x, self.at_x), far, first, xp.zeros((), np.int32), is_over, end)
        return _repeated(xp, lambda walk: ~walk.is_over, advanced, walk).end

    def _predicted(self, known: _Point, is_own: Any, place: Any) -> Any:
        """Along the valley's tangent, to where the held parameter is at `place`."""
        xp, space = self.xp, self.space
        pull = known.local.matrix @ xp.where(is_own, place - known.x, 0)
        moved = known.x - self._solved(known, ~is_own, pull, self.eps**0.5)
        return xp.where(is_own, place, xp.clip(moved, space.lower, space.upper))

    def _lowest(self, x: Any, movable: Any) -> _Point:
        """By Newton's method with Marquardt's damping, within the box."""
        xp, least = self.xp, self.eps**0.6
        tol = self.eps**0.45 * self.threshold + 10 * self.eps * xp.abs(self.at_x.fun)

        def stepped(carry: tuple[_Point, Any, Any, Any]) -> tuple[_Point, Any, Any, Any]:
            here, trial, damping, left = carry
            there = _Point(trial, self.local(trial))
            is_lower = there.local.fun < here.local.fun
            here = _chosen(xp, is_lower, there, here)
            damping = xp.where(is_lower, xp.maximum(damping / 10, least), damping * 10 + 1e-4)
            step = -self._solved(here, movable, here.local.gradient, damping)
            goes_on = xp.abs(step @ here.local.gradient) > tol
            trial = xp.clip(here.x + step, self.space.lower, self.space.upper)
            return here, trial, damping, xp.where(goes_on, left - 1, 0)

        unknown = Quadratic(self.at_x.fun + xp.inf, *map(xp.zeros_like, self.at_x[1:]))
        carry = _Point(x, unknown), x, xp.full((), least, x.dtype), xp.int32(_MOST_STEPS)
        return _repeated(xp, lambda carry: carry[3] > 0, stepped, carry)[0]

    def _solved(self, point: _Point, movable: Any, pull: Any, damping: Any) -> Any:
        """The damped matrix's inverse times `pull`, among the parameters that no bound holds."""
        xp, space, (x, (_, gradient, matrix)) = self.xp, self.space, point
        blocked = ((x <= space.lower) & (gradient > 0)) | ((x >= space.upper) & (gradient < 0))
        size = xp.sqrt(xp.abs(xp.diagonal(matrix)))
        free = movable & space.can_move & ~blocked & (size > 0) & xp.isfinite(size + pull)
        weight = xp.where(free, 1 / xp.where(free, size, 1), 0)
        scaled = xp.where(free & free[:, None], matrix * weight * weight[:, None], 0)
        scaled = xp.nan_to_num(scaled) + xp.diag(xp.where(free, damping, 1).astype(x.dtype))
        return weight * xp.linalg.solve(scaled, xp.where(free, weight * pull, 0))


def _chosen(xp: Any, flag: Any, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: xp.where(flag, a, b), yes, no)


def _repeated(
    xp: Any, goes_on: Callable[[Any], Any], step: Callable[[Any], Any], carry: Any
) -> Any:
    if xp is not np:
        return lax.while_loop(goes_on, step, varying(carry, carry))
    while goes_on(carry):
        carry = step(carry)
    return carry

"""Newton's method with Marquardt's damping, within the box. `xp` is NumPy or `jax.numpy`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from esta_jax.core.loops import chosen, repeated
from esta_jax.fitting.polishing import is_blocked
from esta_jax.fitting.quadratics import Decomposed, Quadratic, decomposed
from esta_jax.inputs.space import Space

_MOST_STEPS = 60


class Point(NamedTuple):
    x: Any
    local: Quadratic


def descended(
    xp: Any,
    local_at: Callable[[Any], Quadratic],
    start: Point,
    movable: Any,
    space: Space,
    tol: Any,
) -> Point:
    """Until a step promises to gain less than `tol`. Only the shapes of `start.local` matter."""

    def stepped(carry: tuple[Point, Any, Any, Any]) -> tuple[Point, Any, Any, Any]:
        here, trial, damping, left = carry
        there = Point(trial, local_at(trial))
        is_lower = (there.local.fun < here.local.fun) | (left == _MOST_STEPS)
        # Far below the curvature along the step that failed, damping would change nothing.
        failed = (trial - here.x) * here.local.lengths
        felt = xp.abs(failed @ here.local.gradient) / (failed @ failed)
        damping = xp.where(is_lower, damping / 10, xp.fmax(4 * damping, felt))
        here = chosen(xp, is_lower, there, here)
        step, gain = among_free(xp, here, movable, space).step(here.local.gradient, damping)
        trial = xp.clip(here.x + step, space.lower, space.upper).astype(start.x.dtype)
        goes_on = (gain > tol) & (here.local.fun < xp.inf) & xp.all(xp.isfinite(trial))
        return here, trial, damping, xp.where(goes_on, left - 1, 0)

    carry = start, start.x, xp.zeros_like(start.local.gradient[0]), xp.int32(_MOST_STEPS)
    return repeated(xp, lambda carry: carry[3] > 0, stepped, carry)[0]


def are_free(point: Point, movable: Any, space: Space) -> Any:
    """Which of the `movable` parameters have a derivative, and are not held by a bound."""
    local = point.local
    return movable & space.can_move & local.finite & ~is_blocked(point.x, -local.gradient, space)


def among_free(xp: Any, point: Point, movable: Any, space: Space) -> Decomposed:
    return decomposed(xp, point.local, are_free(point, movable, space))

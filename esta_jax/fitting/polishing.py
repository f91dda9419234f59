"""Gauss-Newton steps from a search's best point. They fix twice the digits that values can."""

from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax.core.loops import chosen, repeated
from esta_jax.fitting.problem import FitProblem, Linear, Model
from esta_jax.fitting.quadratics import Quadratic, decomposed, of_residuals
from esta_jax.inputs.space import Space

MOST_STEPS = 20
_SHORTEST_STEP = 1 / 8
# Gains below these powers of epsilon, as shares of the loss, are hidden by its rounding, and nil.
_HIDDEN, _NIL = 0.6, 1.4


class Polished(NamedTuple):
    """A point, and the Gauss-Newton `step` from it with the `gain` that it promises."""

    x: Any
    gradient: Any
    step: Any
    gain: Any
    linear: Linear
    local: Quadratic


def polished(model: Model, x: Any, steps: Any, problem: FitProblem) -> tuple[Polished, Any]:
    """After at most `steps`; and how many it took."""
    xp, space, eps = model.xp, problem.space, problem.eps

    def at(x: Any) -> Polished:
        linear = model.linearize(x)
        local = of_residuals(xp, linear, problem.loss, eps)
        is_free = space.can_move & local.finite & ~is_blocked(x, -local.gradient, space)
        step, gain = decomposed(xp, local, is_free).step(local.gradient)
        is_stopped = is_blocked(x, step, space)
        if xp is not np or is_stopped.any():
            step, gain = decomposed(xp, local, is_free & ~is_stopped).step(local.gradient)
        return Polished(x, 2 * local.gradient * local.lengths * is_free, step, gain, linear, local)

    def goes_on(carry: tuple[Polished, Any, Any]) -> Any:
        here, length, taken = carry
        may_gain = (length >= _SHORTEST_STEP) & (here.gain > eps**_NIL * here.local.fun)
        return (taken < 0) | ((taken < steps) & may_gain)

    def try_step(carry: tuple[Polished, Any, Any]) -> tuple[Polished, Any, Any]:
        here, length, taken = carry
        moved, lands = _to_the_first_bound(xp, here.x, length * here.step, space)
        there, rounding = at(moved.astype(x.dtype)), eps**_HIDDEN * here.local.fun
        is_hidden, is_no_higher = here.gain < rounding, there.local.fun <= here.local.fun + rounding
        is_nearer = (there.gain < here.gain / 2) & is_no_higher
        is_better = xp.where(is_hidden, is_nearer, there.local.fun < here.local.fun)
        is_better |= (lands & is_no_higher) | (taken < 0)
        length = xp.where(is_better, 1, ~is_hidden * length / 2)
        return chosen(xp, is_better, there, here), length, taken + 1

    length, taken = xp.ones((), x.dtype), xp.zeros((), np.int32)
    if xp is np:
        first = at(x), length, taken
    else:  # A first step of no length, so that the model and the factorizations compile only once.
        at = jax.jit(at)
        blank = jax.tree.map(lambda like: xp.zeros(like.shape, like.dtype), jax.eval_shape(at, x))
        first = blank._replace(x=x), length, taken - 1
    found, _, taken = repeated(xp, goes_on, try_step, first)
    return found, taken


def is_blocked(x: Any, step: Any, space: Space) -> Any:
    """Which coordinates are on a bound that the step would cross."""
    return ((x <= space.lower) & (step < 0)) | ((x >= space.upper) & (step > 0))


def _to_the_first_bound(xp: Any, x: Any, step: Any, space: Space) -> tuple[Any, Any]:
    """A step that ends exactly on any bound in its way; and whether it does."""
    bound = xp.where(step > 0, space.upper, space.lower)
    shares = xp.where((step != 0) & (x != bound), (bound - x) / step, xp.inf)
    share = xp.minimum(xp.min(shares), 1)
    moved = xp.clip(x + share * step, space.lower, space.upper)
    return xp.where(shares <= share, bound, moved), share < 1

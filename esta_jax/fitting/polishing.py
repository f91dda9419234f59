"""From a search's best point to a fit: a few Gauss-Newton steps, and then the errors.

`xp` is NumPy for a concrete call, and `jax.numpy` inside the user's transformations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from esta_jax.core.lanes import varying
from esta_jax.fitting import uncertainty
from esta_jax.inputs.space import Space
from esta_jax.results.fits import FIXED, FREE, ON_A_BOUND, WHOLE

MOST_STEPS = 20
_SHORTEST_STEP = 1 / 8
# Gains below these powers of epsilon, as shares of the loss, are hidden by its rounding, and nil.
_HIDDEN, _NIL = 0.6, 1.4


class Linear(NamedTuple):
    """The residuals at a point, and a row of slopes and its relative error for each parameter."""

    residuals: Any
    slopes: Any
    blurs: Any


class Problem(NamedTuple):
    """What is being fitted.

    Attributes:
        loss: A `Loss`, or `None` for a likelihood.
        omitted: How many residuals stand in for missing data. They are 0.
        is_absolute: Whether the residuals are known to have a variance of 1.
    """

    space: Space
    loss: Any
    omitted: Any
    is_absolute: bool
    eps: float

    def noise(self, xp: Any, residuals: Any, dof: Any) -> tuple[Any, Any]:
        """The factor of `inv(J^T J)` in the covariance, and the loss's mean curvature.

        Under a robust loss they are Huber's (1981), which the linear one fits too.
        """
        terms, rows = self.loss.terms(xp, residuals), len(residuals) - self.omitted
        bend, rank = (xp.sum(terms.bends) - self.omitted) / rows, rows - dof
        unevenness = (xp.sum(terms.bends**2) - self.omitted) / rows / bend**2 - 1
        # A fit passes through `rank` points by itself, and a few more say nothing of the noise.
        is_measured = ((bend > 0.25) | (bend * rows > 4 * rank)) & (dof > 0)
        factor = xp.where(is_measured, (1 + rank / rows * unevenness) / bend, xp.nan)
        return factor**2 * xp.sum((terms.weights * residuals) ** 2) / xp.maximum(dof, 1), bend


class Polished(NamedTuple):
    """A point, and the Gauss-Newton `step` from it with the `gain` that it promises."""

    x: Any
    fun: Any
    gradient: Any
    step: Any
    gain: Any
    linear: Linear


class Errors(NamedTuple):
    """The fields of a result that have these names."""

    covariance: Any
    dof: Any
    reduced_chi2: Any
    held: Any


def polished(
    xp: Any, linearize: Callable[[Any], Linear], x: Any, steps: Any, problem: Problem
) -> tuple[Polished, Any]:
    """After at most `steps`; and how many it took. They fix twice the digits that values can."""
    space, eps = problem.space, problem.eps

    def at(x: Any) -> Polished:
        linear = linearize(x)
        terms = problem.loss.terms(xp, linear.residuals)
        root = xp.sqrt(terms.weights)
        slopes, residuals = linear.slopes * root, linear.residuals * root
        jacobian = uncertainty.reduced(xp, slopes, residuals, linear.blurs, eps)
        gradient = 2 * jacobian.target @ jacobian.triangle
        blocked = ((x <= space.lower) & (gradient > 0)) | ((x >= space.upper) & (gradient < 0))
        is_free = space.can_move & ~blocked & jacobian.finite
        step, gain = uncertainty.step(xp, jacobian, is_free)
        return Polished(x, xp.sum(terms.costs), gradient * is_free, step, gain, linear)

    def goes_on(carry: tuple[Polished, Any, Any]) -> Any:
        here, length, taken = carry
        return (taken < steps) & (length >= _SHORTEST_STEP) & (here.gain > eps**_NIL * here.fun)

    def try_step(carry: tuple[Polished, Any, Any]) -> tuple[Polished, Any, Any]:
        here, length, taken = carry
        moved = xp.clip(here.x + length * here.step, space.lower, space.upper)
        there, rounding = at(moved.astype(x.dtype)), eps**_HIDDEN * here.fun
        is_hidden = here.gain < rounding
        is_nearer = (there.gain < here.gain / 2) & (there.fun <= here.fun + rounding)
        is_better = xp.where(is_hidden, is_nearer, there.fun < here.fun)
        here = jax.tree.map(lambda new, old: xp.where(is_better, new, old), there, here)
        return here, xp.where(is_better, 1, ~is_hidden * length / 2), taken + 1

    length, taken = xp.ones((), x.dtype), xp.zeros((), np.int32)
    if xp is np:
        carry = at(x), length, taken
        while goes_on(carry):
            carry = try_step(carry)
        return carry[0], carry[2]
    # A first step of no length, so that the model and the factorizations compile only once.
    at = jax.jit(at)
    blank = jax.tree.map(lambda like: xp.zeros(like.shape, like.dtype), jax.eval_shape(at, x))
    blank = blank._replace(x=x, fun=blank.fun + xp.inf, gain=blank.gain + xp.inf)
    first = varying((blank, length, taken - 1), x)
    carry = lax.while_loop(lambda c: goes_on(c) | (c[2] < 0), try_step, first)
    return carry[0], carry[2]


def errors(xp: Any, x: Any, linear: Linear, problem: Problem) -> Errors:
    space, residuals, held = problem.space, linear.residuals, held_at(xp, x, problem.space)
    slopes = xp.where(space.can_move[:, None], linear.slopes, 0)
    jacobian = uncertainty.reduced(xp, slopes, residuals, linear.blurs, problem.eps)
    matrix, rank = uncertainty.covariance(xp, jacobian, held == FREE)
    dof = xp.asarray(len(residuals) - problem.omitted - rank, np.int32)
    if not problem.is_absolute:
        matrix = xp.where(xp.isinf(matrix), matrix, problem.noise(xp, residuals, dof)[0] * matrix)
    share = xp.where(dof > 0, 1 / xp.maximum(dof, 1), xp.nan)
    return Errors(matrix, dof, share * xp.sum(problem.loss.terms(xp, residuals).costs), held)


def held_at(xp: Any, x: Any, space: Space) -> Any:
    """The values of `Result.held`."""
    held = xp.where((x <= space.lower) | (x >= space.upper), ON_A_BOUND, FREE)
    held = held if space.whole is None else xp.where(space.whole, WHOLE, held)
    return xp.where(space.lower == space.upper, FIXED, held).astype(np.int32)

"""Profile-likelihood intervals (Venzon and Moolgavkar, 1988; Bates and Watts, 1988).

The *profile* is the least value with one parameter held at a distance from the answer. The root of
its rise is nearly linear in that distance, so the secant method soon finds where it meets the
threshold. A descent that ends too high would make the interval too narrow. So where Newton's method
cannot show that it has ended at a minimum, a simplex goes on from there.
"""

from typing import Any, NamedTuple

import numpy as np

from esta_jax.core.loops import chosen, each, each_side, repeated
from esta_jax.fitting import quadratics
from esta_jax.fitting.inference.errors import Errors, Surroundings
from esta_jax.fitting.inference.simplex import NelderMead
from esta_jax.fitting.newton import Point, among_free, descended
from esta_jax.fitting.problem import FitProblem, Model
from esta_jax.fitting.quadratics import Decomposed, Quadratic
from esta_jax.results.fits import Reason
from esta_jax.results.propagation import row_norms

# The points of one side.
POINTS = 64
# The distance grows by at most this factor, so that each descent starts near its valley. A profile
# that is still below the threshold after so many such steps has no end.
_GROWTH, _ENDLESS = 4, 30
# Shares of the threshold: a fall that shows a lower minimum, and a gain that a descent may leave.
_LOWER, _LEFT = 0.01, 1e-4
# Student's quantile is exact up to so many degrees of freedom, and then linear in their inverse.
_EXACT_UP_TO = 300


class End(NamedTuple):
    """`is_open` if the profile stays below the threshold. `rises` are shares of that threshold."""

    value: Any
    is_open: Any
    points: Any
    rises: Any


class _Walk(NamedTuple):
    """Places are the parameter's values times the way, so that they grow outward.

    Attributes:
        inside: The farthest point known to lie below the threshold.
        beyond: The nearest place known to lie above it.
        last: The place that was tried last, and the root of its rise.
    """

    inside: Point
    beyond: Any
    last: tuple[Any, Any]
    place: Any
    count: Any
    is_over: Any
    end: End


def intervals(
    model: Model, problem: FitProblem, near: Surroundings, errors: Errors
) -> tuple[End, Any]:
    """The two ends for each parameter, and the reasons for those that are NaN."""
    xp, wanted, can_move = model.xp, problem.wanted, problem.space.can_move
    assert wanted.level is not None
    quantile = _quantile(xp, wanted.level, errors.dof if wanted.is_estimated else None)
    quantile = xp.asarray(quantile, near.x.dtype)
    threshold, stderr = near.unit * quantile**2, row_norms(xp, errors.factor)
    guesses = quantile * xp.where((stderr > 0) & (stderr < xp.inf), stderr, near.scales)
    is_hidden = (near.rounding > threshold / 3) & (wanted.unit is not None)
    is_short = xp.any(errors.reasons & int(Reason.NOT_A_MINIMUM))
    profiler = _Profiler(model, problem, near, xp.where(is_hidden | is_short, xp.nan, threshold))
    ends = each_side(xp, lambda axis, way: profiler.end(axis, way, guesses[axis]), near.x)

    has_fallen = xp.any(ends.rises < -profiler.fall())
    is_unsettled = xp.any(xp.isnan(ends.value), 1) & (profiler.threshold > 0) & ~has_fallen
    reasons = (
        Reason.LOWER_VALUE.where(xp, has_fallen & can_move)
        | Reason.ROUNDING.where(xp, is_hidden & can_move)
        | Reason.NO_NOISE.where(xp, xp.isnan(threshold) & can_move)
        | Reason.UNSETTLED.where(xp, is_unsettled & can_move)
    )
    value = xp.where(has_fallen, xp.nan, ends.value)
    return ends._replace(value=value, is_open=ends.is_open & ~has_fallen), reasons


class _Profiler(NamedTuple):
    model: Model
    problem: FitProblem
    near: Surroundings
    threshold: Any

    def fall(self) -> Any:
        """The share of the threshold from which a lower value is no accident."""
        return _LOWER + 10 * self.near.rounding / self.threshold

    def end(self, axis: Any, way: Any, guess: Any) -> End:
        """Along `axis`, downward if `way` is -1. `guess` is the distance if f were quadratic."""
        xp, space, near, eps = self.model.xp, self.problem.space, self.near, self.problem.eps
        is_own, centre, scale = (
            xp.arange(near.x.size) == axis,
            way * near.x[axis],
            near.scales[axis],
        )
        bound = way * xp.where(way > 0, space.upper[axis], space.lower[axis])
        precision = min(eps**0.35, 1e-3)
        tol = xp.maximum(precision + _LEFT * xp.any(near.is_rough), near.rounding / self.threshold)

        def advanced(walk: _Walk) -> _Walk:
            place = walk.place
            found, is_settled = self._lowest(walk.inside, is_own, way * place)
            rise = (found.local.fun - near.local.fun) / self.threshold
            root = xp.sqrt(xp.maximum(xp.where(xp.isnan(rise), xp.inf, rise), 0))
            is_inside = root < 1
            inside = chosen(xp, is_inside, found, walk.inside)
            within = way * inside.x[axis]
            beyond = xp.where(is_inside, xp.where(place < walk.beyond, walk.beyond, xp.inf), place)

            before, root_before = walk.last
            secant = place + (1 - root) * (place - before) / (root - root_before)
            is_gaining = (walk.count == 0) | (xp.abs(1 - root) < xp.abs(1 - root_before) / 2)
            is_between = (secant > within) & (secant < beyond) & (root_before < xp.inf)
            following = xp.where(is_gaining & is_between, secant, within / 2 + beyond / 2)
            size = xp.maximum(xp.minimum(within - centre, xp.abs(within)), scale)
            is_closed = beyond - within <= precision * size + 4 * eps * xp.abs(within)
            # A descent from afar may have missed the valley, so that point is tried again.
            following = xp.where(is_closed, beyond, following)
            farthest = xp.minimum(centre + _GROWTH * (place - centre), bound)

            is_met, is_jump = (
                xp.abs(root - 1) < tol,
                is_closed & (place == walk.beyond) & ~is_inside,
            )
            is_far = (place >= bound) | (place - centre > float(_GROWTH**_ENDLESS) * guess)
            is_open = is_inside & is_far & ~is_met
            value = xp.where(
                is_settled & (is_met | is_jump), xp.where(is_met, place, within), xp.nan
            )
            is_now = xp.arange(POINTS) == walk.count
            end = End(
                way * xp.where(is_open, bound, value),
                is_open,
                xp.where(is_now, way * place, walk.end.points),
                xp.where(is_now, xp.where(xp.isnan(rise), xp.inf, rise), walk.end.rises),
            )
            is_over = (
                is_met | is_jump | is_open | (rise < -self.fall()) | (walk.count + 1 == POINTS)
            )
            following = xp.minimum(following, farthest)
            return _Walk(inside, beyond, (place, root), following, walk.count + 1, is_over, end)

        is_valid = space.can_move[axis] & (self.threshold >= 0)
        is_open, blank = is_valid & (centre >= bound), xp.full(POINTS, xp.nan, near.x.dtype)
        end = End(xp.where(is_valid, way * centre, xp.nan), is_open, blank, blank)
        # Where rounding hides much of the rise, the profile can only confirm or refute the guess.
        distance = xp.maximum(xp.where(tol > 0.01, guess, guess / 2), 2 * eps * xp.abs(centre))
        first, zero = xp.minimum(centre + distance, bound), xp.zeros_like(centre)
        is_over, count = ~is_valid | is_open | (self.threshold == 0), xp.zeros((), np.int32)
        walk = _Walk(
            Point(near.x, near.local), zero + xp.inf, (centre, zero), first, count, is_over, end
        )
        return repeated(xp, lambda walk: ~walk.is_over, advanced, walk).end

    def _lowest(self, known: Point, is_own: Any, place: Any) -> tuple[Point, Any]:
        """The profile's point with one parameter at `place`, and whether its descent has ended."""
        xp, space, near = self.model.xp, self.problem.space, self.near
        movable = space.can_move & ~is_own
        tol = self.problem.eps**0.5 * self.threshold / 10 + near.rounding
        start = Point(self._start(known, is_own, place), near.local)
        found = descended(xp, self._local, start, movable & ~near.is_rough, space, tol)
        _, gain = self._decomposed(found, movable & ~near.is_rough).step(found.local.gradient)
        fun = xp.where(xp.isnan(found.local.fun), xp.inf, found.local.fun)
        has_gradient = xp.all(found.local.finite | ~movable | near.is_rough) & (fun < xp.inf)
        is_lowest = has_gradient & (gain < _LEFT * self.threshold + 10 * near.rounding)
        # A smooth profile that is well below the threshold needs no lower value.
        is_lowest |= (fun < near.local.fun + self.threshold / 2) & ~xp.any(near.is_rough)
        suspects = movable & (near.is_rough | ~is_lowest)

        stretch = xp.max(xp.where(is_own, xp.abs(place - near.x) / near.scales, 1))
        spans = xp.where(movable, xp.minimum(stretch * near.scales, space.upper - space.lower), 0)
        simplex = NelderMead(
            xp, self.model.value, space, _LEFT / 20 * self.threshold + near.rounding
        )
        best = simplex.lowest(found.x, fun, spans / 2, suspects)
        return Point(best.x, found.local._replace(fun=best.fun)), best.patience == 0

    def _start(self, known: Point, is_own: Any, place: Any) -> Any:
        """The lowest of three guesses: straight on, and along the valley's tangent and chord."""
        xp, space, near = self.model.xp, self.problem.space, self.near
        step = xp.where(is_own, place - known.x, 0)
        tangent, _ = self._decomposed(known, ~is_own & ~near.is_rough).step(known.local.times(step))
        chord = (known.x - near.x) * xp.sum(step) / xp.sum(is_own * (known.x - near.x))
        guesses = known.x + xp.stack([0 * step, tangent, chord])
        guesses = xp.clip(
            xp.where(xp.isfinite(guesses), guesses, known.x), space.lower, space.upper
        )
        guesses = xp.where(is_own, place, guesses).astype(step.dtype)
        values = each(xp, self.model.value, guesses)
        return guesses[xp.argmin(xp.where(xp.isnan(values), xp.inf, values))]

    def _local(self, x: Any) -> Quadratic:
        model, problem = self.model, self.problem
        if problem.wanted.unit is None:
            return quadratics.of_residuals(model.xp, model.linearize(x), problem.loss, problem.eps)
        scales = model.xp.where(self.near.is_rough, 0, self.near.scales)
        return quadratics.of_hessian(model.xp, model.hessian(x, scales), scales)

    def _decomposed(self, point: Point, movable: Any) -> Decomposed:
        return among_free(self.model.xp, point, movable, self.problem.space)


def _quantile(xp: Any, level: float, dof: Any) -> Any:
    """Student's, whose square is that of F(1, dof). Without `dof`, the normal one."""
    import scipy.special  # Only here: its import takes a while.

    counts = np.array([np.inf, *range(_EXACT_UP_TO, 0, -1)])
    normal = scipy.special.ndtri((1 + level) / 2)
    if dof is None:
        return normal
    table = np.append(normal, scipy.special.stdtrit(counts[1:], (1 + level) / 2))
    return xp.interp(1 / xp.maximum(dof, 1), 1 / counts, table)

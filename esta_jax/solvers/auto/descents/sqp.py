"""Sequential quadratic programming (Powell, 1978): descents under constraints, a point to a round.

Each step minimizes a damped BFGS model of the Lagrangian under the linearized constraints, and must
lower f plus the violations, weighed by their multipliers. A rejected point shows how the
constraints bend, and the next follows that arc (a second-order correction). Where the linearized
constraints cannot be met, or f has no value, the step only lowers the violation (a restoration).

The private functions take one descent, and are mapped over the last axis.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.batching import choose, varying
from esta_jax.core.box import Box
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.limits import Limits
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, in_units, resolution
from esta_jax.solvers.auto.descents.iterates import MEMORY, Iterates, StepRule, shortened
from esta_jax.solvers.auto.descents.projection import LARGE, Polyhedron, product, project
from esta_jax.solvers.auto.feasibility import Feasibility
from esta_jax.solvers.auto.search import Context
from esta_jax.xla.fusion import is_for_cpu

# Of Armijo's condition, and Powell's least curvature as a share of the model's.
_DECREASE_RTOL, _DAMPING = 1e-4, 0.2
# The weights of the violations exceed the multipliers by this factor, which makes the merit exact.
_EXACT = 1.5
# A step goes at most this many times as far as a shortened one before it, or along an open side.
_GROWTH = 10
# A step restores if it must leave this share of the violation.
_RESTORING = 1e-2
# Steps keep this share of the last one's length away from a wall, so that differences fit in.
_CLEARANCE = 1e-2
# A descent ends after so many points without progress. A restoration's must be this share.
_MOST_FAILURES, _LEAST_RESTORED = 12, 0.05
# One that is still not feasible ends after about so many points for each coordinate.
_MOST_STEPS_OUTSIDE = 20


class Subproblem(Record):
    """A descent's quadratic program at its point, in units of its scale.

    Attributes:
        value: That of f.
        grain: The rounding of each constraint.
        root: The model's inverse Hessian is `root @ root.T`.
        step: The step to the trial point is `root @ step`.
        weights: Of the violations in the merit.
        gain: The fall of the merit that a whole step promises.
        rounding: That of the merit.
        outlook: What f should come to once the point is feasible, as far as is known.
        clearance: The distance to keep from walls.
        active: The rows of the program that held its solution.
        has_multipliers: Whether all derivatives have been measured at some point.
        is_blank: Whether the model has yet to learn its scale.
        is_bent: Whether the step is a second try from this point.
    """

    value: Array
    constraints: Array
    grain: Array
    jacobian: Array
    root: Array
    step: Array
    multipliers: Array
    weights: Array
    gain: Array
    rounding: Array
    outlook: Array
    clearance: Array
    active: Array
    has_multipliers: Array
    is_restoring: Array
    is_blank: Array
    is_bent: Array

    def merit(self, f: Array, constraints: Array, limits: Limits) -> Array:
        return jnp.where(self.is_restoring, 0, f) + jnp.sum(
            self.weights * limits.excess(constraints)
        )


class _Sides(NamedTuple):
    lower: Array
    upper: Array
    closed: Array


class _Solution(NamedTuple):
    """Of the quadratic program.

    Attributes:
        bounds: The one that the step lands on in each coordinate, or NaN.
        relaxation: The share of the violation that the step leaves.
    """

    step: Array
    multipliers: Array
    bounds: Array
    relaxation: Array
    active: Array


class SQP(StepRule):
    trial_steps = 12

    def init(self, count: int, context: Context) -> Subproblem:
        assert context.feasibility is not None
        n, m = context.box.size, context.feasibility.units.size
        shapes: Any = [(), (m,), (m,), (m, n), (n, n), (n,), (m,), (m,), (), (), (), ()]
        numbers = [jnp.zeros((*shape, count), context.box.dtype) for shape in shapes]
        numbers.append(jnp.full((n + 1, count), -1, jnp.int32))
        return Subproblem(*numbers, *[jnp.zeros(count, bool)] * 4)

    def accepts(self, old: Iterates, measured: Evaluation, context: Context) -> Array:
        assert context.feasibility is not None
        accepts = functools.partial(_accepts, limits=context.feasibility.limits)
        return jax.vmap(accepts, -1)(old, measured)

    def tell(
        self, old: Iterates, measured: Evaluation, told: Array, box: Box, context: Context
    ) -> Iterates:
        sides = [jnp.broadcast_to(side, old.x.shape) for side in (box.lower, box.upper, box.closed)]
        step = functools.partial(_tell, context=context)
        m, n, _ = old.model.jacobian.shape
        if (m + n) * (n + 1) >= LARGE and is_for_cpu():
            return _in_turn(step, told, old, measured, _Sides(*sides))
        return choose(told, jax.vmap(step, -1, -1)(old, measured, _Sides(*sides)), old)

    def outlook(self, now: Iterates) -> Array:
        return now.model.outlook


def _in_turn(step: Callable[..., Iterates], told: Array, old: Iterates, *given: Any) -> Iterates:
    """One descent after another, so that none waits for the slowest and an idle one is free."""

    def visit(carry: tuple[Array, Iterates]) -> tuple[Array, Iterates]:
        is_due, now = carry
        place = lax.argmax(is_due, 0, jnp.int32)
        new = step(*jax.tree.map(lambda table: table[..., place], (old, *given)))

        def written(table: Array, own: Array) -> Array:
            return lax.dynamic_update_index_in_dim(table, own.astype(table.dtype), place, -1)

        return is_due & (lax.iota(jnp.int32, len(told)) != place), jax.tree.map(written, now, new)

    first = varying((told, old), told, old, given)
    return lax.while_loop(lambda carry: jnp.any(carry[0]), visit, first)[1]


def _accepts(now: Iterates, measured: Evaluation, limits: Limits) -> Array:
    model, f, constraints = now.model, measured.value, measured.constraints
    bar = (
        model.merit(model.value, model.constraints, limits)
        - _DECREASE_RTOL * now.length * model.gain
    )
    had_value, has_value = jnp.isfinite(model.value), jnp.isfinite(f)
    is_lower = model.merit(f, constraints, limits) <= bar + model.rounding
    is_taken = now.is_first | jnp.where(had_value == has_value, is_lower, has_value)
    return is_taken & jnp.all(jnp.isfinite(limits.excess(constraints)))


def _tell(old: Iterates, measured: Evaluation, sides: _Sides, context: Context) -> Iterates:
    """One round of one descent. It solves one program, whether its point is taken or not."""
    known, noise, is_exact = context.feasibility, context.best.noise, context.task.has_gradient
    assert known is not None
    limits = known.limits
    accepted, eps = _accepts(old, measured, limits), epsilon(old.x)
    before = old.model.merit(old.model.value, old.model.constraints, limits)
    fall = before - old.model.merit(measured.value, measured.constraints, limits)
    now = choose(accepted, _moved(old, measured, known.unit), old)
    length, bend = _backtracked(old, measured, before, fall, known.walls, limits)
    length, bend = jnp.where(accepted, 1, length), jnp.where(accepted, 0, bend)

    aims = _off_the_walls(now.model, limits, known.walls, bend)
    solution = _solved(now, bend, aims, sides, 100 * eps if is_exact else 10 * eps**0.5)
    direction = product(now.model.root, solution.step)
    weighed = _weighed(now.model, solution, jnp.sum(now.gradient * direction), noise, limits)
    model = choose(accepted, weighed, now.model).replace(active=solution.active)
    longest = _GROWTH * jnp.max(jnp.abs(_last_step(old))) / jnp.max(jnp.abs(direction))
    was_shortened = accepted & ~_is_first(old) & (old.length < 1)
    length = jnp.where(was_shortened, jnp.minimum(longest, 1), length)
    move = now.scale * length * direction
    trial = jnp.clip(now.x + move, sides.lower, sides.upper)
    trial = jnp.where((length == 1) & ~jnp.isnan(solution.bounds), solution.bounds, trial)

    # A restoration that crawls is near a minimum of the violation.
    least_fall = jnp.where(old.model.is_restoring, _LEAST_RESTORED * before, old.model.rounding)
    failures = jnp.where(accepted & ((fall > least_fall) | _is_first(old)), 0, old.failures + 1)
    is_feasible, merit, outlook = _judged(model, now.gradient, known, limits)
    can_gain = length * model.gain > model.rounding * (1 if is_exact else 10)
    can_move = jnp.any(jnp.abs(move) > resolution(now.x, now.scale))
    goes_on = jnp.where(is_feasible, can_gain, old.steps < _MOST_STEPS_OUTSIDE * (len(move) + 10))
    goes_on &= can_move & jnp.all(jnp.isfinite(move)) & (failures < _MOST_FAILURES)
    goes_on &= accepted | ~old.is_first
    pace = jnp.where(_is_first(old) | old.model.is_restoring, 0, MEMORY * old.pace + jnp.abs(fall))
    pace = jnp.where(model.is_restoring, jnp.inf, pace + model.gain)
    return now.replace(
        f=jnp.where(accepted, merit, old.f),
        trial=jnp.where(goes_on, trial, now.x),
        length=length,
        model=model.replace(step=length * solution.step, is_bent=~accepted, outlook=outlook),
        pace=jnp.where(accepted, pace, old.pace),
        steps=old.steps + 1,
        failures=failures,
        is_first=jnp.asarray(False),
        is_running=goes_on,
    )


def _is_first(now: Iterates) -> Array:
    """Whether the model starts anew at the trial point."""
    return now.is_first | ~jnp.isfinite(now.model.value)


def _last_step(now: Iterates) -> Array:
    return in_units(now.trial - now.x, now.scale)


def _moved(now: Iterates, measured: Evaluation, unit: Array) -> Iterates:
    """At its trial point. `unit` is that of f, for a start without a slope."""
    old, s, is_first = now.model, _last_step(now), _is_first(now)

    def updated(new: Array, earlier: Array) -> tuple[Array, Array]:
        """A derivative that is not known, as across a wall, stays as it was."""
        new = jnp.where(now.scale > 0, new * now.scale, 0)
        is_known = jnp.isfinite(new)
        return jnp.where(is_known, new, jnp.where(is_first, 0, earlier)), jnp.all(is_known)

    gradient, has_gradient = updated(measured.gradient, now.gradient)
    jacobian, has_jacobian = updated(measured.jacobian, old.jacobian)
    is_complete, constraints = has_gradient & has_jacobian, measured.constraints
    y = gradient - now.gradient + product(old.multipliers, jacobian - old.jacobian)
    learns = is_complete & ~old.is_restoring & jnp.any(s != 0)

    # The first step is `length` long, whatever the units of f.
    length, steepest = jnp.where(now.is_first, now.length, 0.1), jnp.max(jnp.abs(gradient))
    curvature = jnp.where(steepest > 0, steepest, unit) / length
    blank = jnp.eye(len(s), dtype=s.dtype) * lax.rsqrt(curvature)
    # Without derivatives it is as near to its walls as differences allow, and closes in on them.
    stride = jnp.where(is_complete, jnp.max(jnp.abs(s)), old.clearance)
    # Rounding moves each coordinate, and so each constraint.
    size = jnp.sum(jnp.abs(jacobian * in_units(now.trial, now.scale)), 1)
    model = old.replace(
        value=measured.value,
        constraints=constraints,
        grain=4
        * epsilon(s)
        * (size + jnp.where(jnp.isfinite(constraints), jnp.abs(constraints), 0)),
        jacobian=jacobian,
        root=choose(is_first, blank, choose(learns, _updated(old, y), old.root)),
        multipliers=jnp.where(is_first, 0, old.multipliers),
        active=jnp.where(is_first, -1, old.active),
        weights=jnp.where(is_first | old.is_restoring, 0, old.weights),
        clearance=_CLEARANCE * jnp.where(now.is_first, length, stride),
        has_multipliers=is_complete | (old.has_multipliers & ~is_first),
        is_blank=is_first | (old.is_blank & ~learns),
    )
    return now.replace(x=now.trial, gradient=gradient, model=model)


def _backtracked(
    now: Iterates, measured: Evaluation, before: Array, fall: Array, walls: Array, limits: Limits
) -> tuple[Array, Array]:
    """After a rejected point: the next length, and the constraints' bend along it.

    The length stays, once, if the bend was to blame.
    """
    model, f, constraints = now.model, measured.value, measured.constraints
    straight = model.constraints + product(model.jacobian, _last_step(now))
    promised = now.length * model.gain
    is_to_blame = model.merit(f, straight, limits) < before - _DECREASE_RTOL * promised
    is_to_blame |= jnp.any(walls & (limits.excess(constraints) > 0))
    shorter = shortened(promised / (2 * (promised - fall)))
    length = now.length * jnp.where(is_to_blame & ~model.is_bent & ~model.is_restoring, 1, shorter)
    bend = (constraints - straight) * length / now.length**2
    return length, jnp.where(model.is_restoring | ~jnp.isfinite(bend), 0, bend)


def _judged(
    model: Subproblem, gradient: Array, known: Feasibility, limits: Limits
) -> tuple[Array, Array, Array]:
    """Whether the point is feasible, its merit in the review, and its outlook."""
    f, constraints, excess = model.value, model.constraints, limits.excess(model.constraints)
    is_feasible = (limits.violation(constraints, known.units, model.grain) == 0) & jnp.isfinite(f)
    outlook = f + jnp.sum(jnp.abs(model.multipliers) * excess)
    # A point gains nothing by using up the tolerance, even where a multiplier is too small.
    mended = f + jnp.max(jnp.abs(gradient)) * jnp.sum(_distances(model) * excess)
    merit = jnp.where(
        is_feasible, jnp.maximum(outlook, mended), known.merit_outside(f, constraints)
    )
    return is_feasible, merit, jnp.where(model.is_restoring, merit, outlook)


def _distances(model: Subproblem) -> Array:
    """How far to go for one unit of each constraint."""
    steepest = jnp.max(jnp.abs(model.jacobian), 1)
    return jnp.where(steepest > 0, 1 / steepest, 0)


def _updated(model: Subproblem, y: Array) -> Array:
    """BFGS on the root (Brodlie, Gourlay and Greenstadt, 1973), with Powell's damping."""
    root, u = model.root, model.step
    y, s = product(y, root), product(root, u)
    sy, square = jnp.sum(u * y), jnp.sum(u * u)
    # BFGS soon mends steps that are too long, but not those too short (Al-Baali, 1998).
    ratio = square / jnp.abs(sy)
    first, later = jnp.minimum(ratio, _GROWTH**2), jnp.clip(ratio / 2, 1, _GROWTH)
    stretch = jnp.sqrt(jnp.where(model.is_blank, first, later))
    root, u, y, square = root * stretch, u / stretch, y * stretch, square / stretch**2
    theta = jnp.where(sy < _DAMPING * square, (1 - _DAMPING) * square / (square - sy), 1)
    y, sy = theta * y + (1 - theta) * u, jnp.maximum(sy, _DAMPING * square)
    new = root + s[:, None] * (u / (jnp.sqrt(sy) * jnp.sqrt(square)) - y / sy)
    return choose(jnp.all(jnp.isfinite(new)), new, model.root)


def _off_the_walls(model: Subproblem, limits: Limits, walls: Array, bend: Array) -> Limits:
    """The limits to aim at: a little inside those beyond which f has no value."""
    room = jnp.minimum(model.constraints - limits.lower, limits.upper - model.constraints)
    margin = model.clearance * jnp.max(jnp.abs(model.jacobian), 1)
    margin = jnp.where(room >= 0, jnp.minimum(margin, 0.9 * room), margin) + jnp.abs(bend) / 2
    margin = jnp.minimum(margin + 2 * model.grain, (limits.upper - limits.lower) / 4)
    margin = jnp.where(walls, margin, 0)
    return limits.replace(lower=limits.lower + margin, upper=limits.upper - margin)


def _solved(
    now: Iterates, bend: Array, limits: Limits, sides: _Sides, precision: float
) -> _Solution:
    """In the coordinates of `root` the step is a projection.

    One more coordinate, which is costly, relaxes all violated constraints by the same share. So the
    program always has a solution.
    """
    model, gradient, x, scale = now.model, now.gradient, now.x, now.scale
    constraints, m, zeros = model.constraints + bend, len(bend), jnp.zeros_like(x)
    reach = jnp.where(sides.closed, jnp.inf, _GROWTH * jnp.maximum(1, jnp.abs(in_units(x, scale))))
    least = jnp.maximum(in_units(sides.lower - x, scale), -reach)
    most = jnp.minimum(in_units(sides.upper - x, scale), reach)
    start = -product(gradient, model.root)
    normals = jnp.vstack([product(model.jacobian, model.root), model.root])
    # An infinite value that is accepted lies on an open side.
    is_finite = jnp.isfinite(constraints)
    lower = jnp.append(jnp.where(is_finite, limits.lower - constraints, -jnp.inf), least)
    upper = jnp.append(jnp.where(is_finite, limits.upper - constraints, jnp.inf), most)
    # What rounding leaves of a violation is let be: mending it could contradict another limit.
    slack, needed = jnp.append(model.grain, zeros), jnp.clip(0, lower, upper)
    left = jnp.where(jnp.abs(needed) <= slack, needed, 0)
    lower, upper, needed = lower - left, upper - left, needed - left
    sizes = jnp.max(jnp.abs(normals), 1)
    distance = jnp.max(jnp.where(sizes > 0, jnp.abs(needed) / sizes, 0))
    cost = (jnp.max(jnp.abs(start)) + distance) * epsilon(start) ** -0.25
    cost = jnp.where(cost > 0, cost, 1)
    normals = jnp.column_stack([normals, needed / cost])
    sizes = jnp.max(jnp.abs(normals), 1)
    sizes = jnp.where(sizes > 0, sizes, 1)
    rows = Polyhedron(normals / sizes[:, None], lower / sizes, upper / sizes, slack / sizes)
    point, multipliers, active = project(jnp.append(start, 0), rows, precision, model.active)
    multipliers /= sizes
    bounds = jnp.where((multipliers[m:] < 0) & (least > -reach), sides.lower, jnp.nan)
    bounds = jnp.where((multipliers[m:] > 0) & (most < reach), sides.upper, bounds)
    bounds = jnp.where(scale > 0, bounds, jnp.nan)
    return _Solution(point[:-1], multipliers[:m], bounds, point[-1] / cost, active)


def _weighed(
    model: Subproblem, solution: _Solution, slope: Array, noise: Array, limits: Limits
) -> Subproblem:
    """With the merit for the step from a new point. `slope` is that of f along it."""
    is_restoring = (solution.relaxation > _RESTORING) | ~jnp.isfinite(model.value)
    multipliers = jnp.where(is_restoring, model.multipliers, solution.multipliers)
    exact = _EXACT * jnp.abs(multipliers)
    weights = jnp.maximum(exact, (model.weights + exact) / 2)
    weights = jnp.where(is_restoring, _distances(model), weights)
    mended = (1 - solution.relaxation) * jnp.sum(weights * limits.excess(model.constraints))
    own = 4 * epsilon(slope) * jnp.abs(model.value) + noise
    return model.replace(
        multipliers=multipliers,
        weights=weights,
        gain=mended - jnp.where(is_restoring, 0, slope),
        rounding=jnp.where(is_restoring, 0, own + jnp.sum(weights * model.grain)),
        is_restoring=is_restoring,
    )

"""An answer's standard errors: what holds it there, and the curvature in the other directions."""

from typing import Any, NamedTuple

import numpy as np

from esta_jax.fitting import quadratics
from esta_jax.fitting.inference.probes import Probes, are_smooth, probed
from esta_jax.fitting.polishing import Polished, is_blocked
from esta_jax.fitting.problem import FitProblem, Model
from esta_jax.fitting.quadratics import Quadratic, decomposed
from esta_jax.inputs.space import Space
from esta_jax.results.fits import AT_A_WALL, FIXED, FREE, INTEGER, ON_A_BOUND, Reason

# A gain below this many units does not matter: it is a step of a fifth of a standard error.
_NEGLIGIBLE = 0.04
# A bound that the data push against holds a parameter within this share of its scale.
_NEAR_A_BOUND = 0.01
# An inequality holds with equality within this share of its scale.
_NEAR_A_LIMIT = {"float32": 0.01, "float64": 0.001}
# A polished fit that leaves a gain of more units, or a less precise Jacobian, may be at a wall.
_POLISHED, _SHARP = 1e-6, 1e-4


class Errors(NamedTuple):
    """`factor` is a result's `covariance_factor`. The others are the fields of these names."""

    factor: Any
    dof: Any
    held: Any
    reasons: Any


class Surroundings(NamedTuple):
    """What the profiles start from.

    Attributes:
        local: The objective near `x`, as their descents see it.
        unit: The rise of the value at one standard error.
        rounding: The error of the value.
        is_rough: Along which axes there is a wall or a kink.
    """

    x: Any
    local: Quadratic
    unit: Any
    rounding: Any
    scales: Any
    is_rough: Any


def errors(
    model: Model, problem: FitProblem, x: Any, fun: Any, fit: Polished | None, has_converged: Any
) -> tuple[Errors, Surroundings]:
    """A likelihood has no `fit`. A Poisson fit has one, and takes its errors from the Hessian."""
    xp, space, wanted = model.xp, problem.space, problem.wanted
    near, probes, on_kink = _surroundings(model, problem, x, fun, fit)
    held = xp.where(probes.at_wall, AT_A_WALL, held_at(xp, x, space))
    local, normals, scales = near.local, None, xp.where(probes.at_wall, 0, probes.scales)
    if problem.limits is not None:
        normals = _active_normals(model, problem, x, probes)
        local = _lagrangian(model, x, local, scales, held == FREE, normals)
    may_leave = (held == ON_A_BOUND) & ~is_blocked(x, -local.gradient, space)
    held = xp.where(_is_pushed(xp, problem, x, local, scales, held, normals), ON_A_BOUND, held)
    free = held == FREE
    _, gain = decomposed(xp, local, free | may_leave, normals).step(local.gradient)
    is_short = (gain > _NEGLIGIBLE * near.unit + 10 * near.rounding) & ~xp.any(on_kink)

    variance, dof = near.unit, None
    if fit:
        plain = fit.local
        if problem.loss.name != "linear":
            plain = quadratics.of_residuals(xp, fit.linear, problem.loss, problem.eps, weighs=False)
        local = plain if wanted.unit is None else local
        rank = decomposed(xp, plain, free, normals).rank
        dof = xp.asarray(len(fit.linear.residuals) - problem.omitted - rank, np.int32)
    if fit and wanted.is_estimated:
        variance, bend = _noise(xp, problem, fit.linear.residuals, dof)
        near = near._replace(unit=variance * bend)
    factor, is_loose = _inverse(xp, problem, local, free, normals, near.unit)

    # Beside a plateau only the parameter itself is in doubt. Between two rises, all of them are.
    is_kinked = (on_kink & ~is_loose) | xp.any(on_kink & (probes.closed_sides == 2))
    lacks_gradient = xp.any(free & ~local.finite) | xp.any(xp.isnan(factor))
    reasons = (
        Reason.NOT_A_MINIMUM.where(xp, is_short & ~has_converged & space.can_move)
        | Reason.ON_A_KINK.where(xp, is_kinked & free)
        | Reason.NO_DERIVATIVE.where(xp, lacks_gradient & free)
        | Reason.NO_NOISE.where(xp, xp.isnan(variance) & free & ~is_loose)
    )
    factor = xp.where(is_loose[:, None], xp.inf, xp.sqrt(variance) * factor)
    factor = xp.where(free[:, None], xp.where(reasons[:, None] != 0, xp.nan, factor), 0)
    return Errors(factor, dof, held.astype(np.int32), reasons), near


def _surroundings(
    model: Model, problem: FitProblem, x: Any, fun: Any, fit: Polished | None
) -> tuple[Surroundings, Probes, Any]:
    """They, the probes, and the axes with a kink. Only a Hessian is misled by one."""
    xp, wanted = model.xp, problem.wanted
    is_inside = held_at(xp, x, problem.space) == FREE
    unit, seeks_walls = _first_unit(xp, problem, fit), xp.asarray(True)
    rounding = _rounding(xp, problem, x, fun, unit, fit and fit.local)
    if fit and wanted.unit is None and problem.limits is None:
        is_imprecise = is_inside & (~fit.local.has_effect | (fit.local.relative_errors > _SHARP))
        seeks_walls = (fit.gain > _POLISHED * unit + 10 * rounding) | xp.any(is_imprecise)
    is_probed = seeks_walls | (wanted.level is not None)
    probes = probed(model, problem, x, fun, xp.maximum(unit, 100 * rounding), is_probed)
    probes = probes._replace(at_wall=probes.at_wall & seeks_walls & is_inside)

    if fit and wanted.unit is None:
        local, on_kink = fit.local, xp.zeros_like(is_inside)
    else:
        scales = xp.where(probes.at_wall, 0, probes.scales)
        local = quadratics.of_hessian(xp, model.hessian(x, scales), scales)
        rounding = _rounding(xp, problem, x, fun, unit, local)
        is_smooth = are_smooth(model, problem, x, local, scales, unit / 100 + 4 * rounding)
        on_kink = ~is_smooth & local.finite & is_inside & ~probes.at_wall
    near = Surroundings(x, local, unit, rounding, probes.scales, probes.at_wall | on_kink)
    return near, probes, on_kink


def held_at(xp: Any, x: Any, space: Space) -> Any:
    """The values of `Result.held`, as far as the box tells them."""
    held = xp.where((x <= space.lower) | (x >= space.upper), ON_A_BOUND, FREE)
    held = held if space.integer is None else xp.where(space.integer, INTEGER, held)
    return xp.where(space.lower == space.upper, FIXED, held).astype(np.int32)


def _first_unit(xp: Any, problem: FitProblem, fit: Polished | None) -> Any:
    """About the value's rise at one standard error, before the degrees of freedom are known."""
    if not (fit and problem.wanted.is_estimated):
        return xp.asarray(problem.wanted.unit or 1, problem.space.lower.dtype)
    dof = len(fit.linear.residuals) - problem.omitted - xp.sum(problem.space.can_move)
    return fit.local.fun / xp.maximum(dof, 1).astype(fit.local.fun.dtype)


def _rounding(xp: Any, problem: FitProblem, x: Any, fun: Any, unit: Any, local: Any) -> Any:
    """Of the sum itself, and of the model's terms where the value has risen by a unit."""
    if local is None:
        return problem.eps * xp.abs(fun)
    terms = xp.linalg.norm(xp.where(local.has_effect, problem.eps * x * local.lengths, 0))
    return problem.eps * xp.abs(fun) + terms * (terms + xp.sqrt(unit))


def _active_normals(model: Model, problem: FitProblem, x: Any, probes: Probes) -> Any:
    """The gradient of each constraint that holds with equality, and 0 for the others."""
    xp, limits = model.xp, problem.limits
    assert limits is not None
    constraints, jacobian = model.constraints(x)
    jacobian = xp.where(problem.space.can_move, jacobian, 0)
    reach = xp.where(probes.closed_sides > 0, _NEAR_A_LIMIT[problem.dtype.name] * probes.scales, 0)
    near = xp.abs(xp.nan_to_num(jacobian)) @ (reach + 100 * problem.eps * xp.abs(x))
    is_active = (constraints - limits.lower <= near) | (limits.upper - constraints <= near)
    return xp.where(is_active[:, None] & xp.isfinite(jacobian), jacobian, 0)


def _lagrangian(
    model: Model, x: Any, local: Quadratic, scales: Any, free: Any, normals: Any
) -> Quadratic:
    """With the multipliers that best balance the gradient. A Hessian gets the constraints' too."""
    xp, rows = model.xp, normals / local.lengths
    sizes = xp.max(xp.abs(rows * free), 1)
    sizes = xp.where(sizes > 0, sizes, xp.inf)
    halves = -xp.linalg.lstsq((rows * free).T / sizes, local.gradient * free)[0] / sizes
    if local.root is not None:
        return local._replace(gradient=local.gradient + halves @ rows)
    return quadratics.of_hessian(xp, model.hessian(x, scales, 2 * halves), scales)


def _is_pushed(
    xp: Any, problem: FitProblem, x: Any, local: Quadratic, scales: Any, held: Any, normals: Any
) -> Any:
    """Which free parameters the search left just short of the bound that their minimum is on."""
    space, free = problem.space, held == FREE
    together, _ = decomposed(xp, local, free, normals).step(local.gradient)
    steps = xp.stack([together, -local.gradient / local.lengths])
    rooms = xp.where(steps > 0, space.upper - x, x - space.lower)
    return free & xp.any((rooms < xp.abs(steps)) & (rooms < _NEAR_A_BOUND * scales), 0)


def _inverse(
    xp: Any, problem: FitProblem, local: Quadratic, free: Any, normals: Any, unit: Any
) -> tuple[Any, Any]:
    """A factor of the inverse curvature, and the parameters that are not determined."""
    parts = decomposed(xp, local, free, normals)
    # A valley may end on a bound. The parameter that is left inside is no better known for that.
    is_flat = (local.root is not None) | (local.gradient**2 < 1e-6 * unit)
    others = problem.space.can_move & is_flat & local.has_effect
    is_loose = parts.is_loose() | decomposed(xp, local, free | others, normals).is_loose()
    return parts.factor(), free & is_loose


def _noise(xp: Any, problem: FitProblem, residuals: Any, dof: Any) -> tuple[Any, Any]:
    """The factor of `inv(J^T J)` in the covariance, and the loss's mean curvature.

    Under a robust loss they are Huber's (1981), which the linear one fits too.
    """
    terms = problem.loss.terms(xp, residuals)
    omitted, dof = (xp.asarray(count, residuals.dtype) for count in (problem.omitted, dof))
    rows = len(residuals) - omitted
    bend, rank = (xp.sum(terms.bends) - omitted) / rows, rows - dof
    unevenness = (xp.sum(terms.bends**2) - omitted) / rows / bend**2 - 1
    # A fit passes through `rank` points by itself, and a few more say nothing of the noise.
    is_measured = ((bend > 0.25) | (bend * rows > 4 * rank)) & (dof > 0)
    factor = xp.where(is_measured, (1 + rank / rows * unevenness) / bend, xp.nan)
    return factor**2 * xp.sum(terms.scores**2) / xp.maximum(dof, 1), bend

"""A fit's errors from the Hessian, and its intervals: compiled for JAX, or else on the host."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from esta_jax.core import checks
from esta_jax.drivers.gathering import stacked
from esta_jax.fitting import uncertainty
from esta_jax.fitting.host_model import HostModel, OutOfBudgetError
from esta_jax.fitting.inference import hessians
from esta_jax.fitting.inference.hessians import Quadratic
from esta_jax.fitting.inference.profiles import End, Profiler
from esta_jax.fitting.polishing import Problem, held_at
from esta_jax.inputs.call import Call
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.objective import Objective
from esta_jax.inputs.space import Space
from esta_jax.results.fits import FREE, Interval
from esta_jax.results.result import Result
from esta_jax.xla import callbacks
from esta_jax.xla.compiling import guarded
from esta_jax.xla.settings import library_settings
from esta_jax.xla.stores.cache import programs

# Student's quantile is exact up to so many degrees of freedom, and then linear in their inverse.
_EXACT_UP_TO = 300


class Wanted(NamedTuple):
    """What to infer.

    Attributes:
        level: That of the intervals, if any.
        unit: For a likelihood, the rise of `fun` at one standard error. Else `None`.
        is_estimated: Whether the noise comes from the residuals.
    """

    level: float | None
    unit: float | None
    is_estimated: bool


class _Inferred(NamedTuple):
    covariance: Any
    ends: End | None


def read_level(intervals: Any, options: dict[str, Any]) -> float | None:
    if intervals is None:
        return None
    if isinstance(intervals, bool) or not checks.positive("intervals", intervals) < 1:
        raise ValueError(f"intervals is a level between 0 and 1, such as 0.95, not {intervals!r}.")
    if options.get("constraints"):
        raise ValueError("intervals follow the bounds alone, and so take no constraints.")
    return float(intervals)


def inferred(
    result: Result, call: Call[Any], problem: Problem, wanted: Wanted, past_budget: bool
) -> Result:
    """All trials, with what is `wanted`. Derivatives of the answer do not reach into that."""
    if wanted.level is None and wanted.unit is None:
        return result
    layout, objective, is_inside = call.blueprint.layout, call.objective, is_traced(result)
    xp: Any = jnp if is_inside else np
    result = result if is_inside else jax.device_get(result)
    x = layout.flatten(jax.tree.map(xp.asarray, result.x))
    rows = x, result.covariance, result.dof
    if isinstance(objective, Objective) and objective.has_forward_mode:
        program = programs.get((objective, wanted), lambda: _compiled(objective, wanted))
        given = rows, call.inputs.data, problem[:3]
        with library_settings(), callbacks.explaining():
            found = (
                program(*lax.stop_gradient(given)) if is_inside else jax.device_get(program(*given))
            )
    elif is_inside:
        raise TypeError(
            "Inside jit, vmap or grad, a likelihood's errors and intervals need forward-mode "
            "derivatives of the function. Call the fit outside them."
        )
    else:
        found, result = _on_host(result, rows, call, problem, wanted, past_budget)

    def cast(array: Any) -> Any:
        has_value = xp.isfinite(result.fun).reshape(-1, *[1] * (array.ndim - 1))
        return xp.where(has_value, array, xp.nan).astype(layout.dtype)

    with library_settings():
        covariance = cast(found.covariance)
        result = result.replace(
            covariance=covariance,
            stderr=layout.unflatten(xp.sqrt(xp.diagonal(covariance, 0, 1, 2))),
            held=layout.unflatten(held_at(xp, x, problem.space)),
        )
        if found.ends is None:
            return result
        value, is_open, points, rises = found.ends
        sides = [layout.unflatten(a[..., side]) for a in (cast(value), is_open) for side in (0, 1)]
        curves = [cast(a).reshape(*x.shape, -1) for a in (points, rises)]
        level = xp.full(len(x), wanted.level, layout.dtype)
        return result.replace(interval=Interval(*[*sides, level, *curves]))


def _compiled(objective: Objective, wanted: Wanted) -> Callable[..., _Inferred]:
    def one(row: Any, data: list[Any], arrays: Any) -> _Inferred:
        x, n = row[0], row[0].size
        space, loss, omitted = arrays
        problem = Problem(
            space, loss, omitted, not wanted.is_estimated, float(jnp.finfo(x.dtype).eps)
        )
        curved = functools.partial(hessians.exactly, objective, data=data)

        def by_gauss_newton(x: Any) -> Quadratic:
            fun, _, slopes = objective.with_matrix(x, data)
            return Quadratic(fun, slopes[:n], slopes[n:].reshape(n, n))

        residuals = objective.evaluate(x, data)[2].residuals
        local = curved if residuals is None else by_gauss_newton
        return _infer(jnp, row, residuals, curved, local, problem, wanted)

    return jax.jit(guarded(jax.vmap(one, (0, None, None))))


def _on_host(
    result: Result, rows: Any, call: Call[Any], problem: Problem, wanted: Wanted, past_budget: bool
) -> tuple[_Inferred, Result]:
    """Calls of a Python function are counted. Past its budget, a trial gets NaN."""
    found, spent = [], []
    for trial in range(len(result.fun)):
        x, *rest = jax.tree.map(lambda leaf, trial=trial: leaf[trial], rows)
        row = x.astype(float), *rest
        left = call.inputs.max_evals - result.nfev[trial] - result.ngev[trial]
        model, own = HostModel(call, problem, np.inf if past_budget else left), None
        curved = hessians.Differences(model.funs, problem.space, problem.eps).at
        with contextlib.suppress(OutOfBudgetError, callbacks.ObjectiveError):
            if np.isfinite(result.fun[trial]):
                residuals = problem.loss and model.residuals(row[0])
                local = curved if residuals is None else model.quadratic
                own = _infer(np, row, residuals, curved, local, problem, wanted)
        unknown = Quadratic(np.nan, x * np.nan, np.outer(x, x) * np.nan)
        blank = functools.partial(lambda unknown, _: unknown, unknown)
        found.append(own or _infer(np, row, None, blank, blank, problem, wanted))
        spent.append(model.spent)
    values, gradients = np.array(spent, result.nfev.dtype).T
    return stacked(found), result.replace(nfev=result.nfev + values, ngev=result.ngev + gradients)


@np.errstate(all="ignore")
def _infer(
    xp: Any, row: Any, residuals: Any, curved: Any, local: Any, problem: Problem, wanted: Wanted
) -> _Inferred:
    """One trial. `curved` gives the Hessian, and `local` may give Gauss and Newton's matrix."""
    (x, covariance, dof), space = row, problem.space
    if wanted.unit is not None:
        free = held_at(xp, x, space) == FREE
        blur = problem.eps ** (0.5 if xp is jnp else 0.38)
        matrix = curved(x).matrix / (2 * wanted.unit)
        covariance = uncertainty.inverse_hessian(xp, matrix, free, blur)
    if wanted.level is None:
        return _Inferred(covariance, None)

    unit = wanted.unit or 1
    if wanted.is_estimated and residuals is not None:
        scatter, bend = problem.noise(xp, residuals, dof)
        unit = scatter * bend
    quantile = _quantile(xp, wanted.level, dof if wanted.is_estimated else None)
    at_x, threshold = local(x), xp.asarray(unit * quantile**2, x.dtype)
    guesses = _guesses(xp, quantile * xp.sqrt(xp.diagonal(covariance)), x, space)
    profiler = Profiler(xp, local, space, x, at_x, threshold, problem.eps)
    if xp is np:
        ends = [
            stacked([profiler.end(i, way, g) for way in (-1, 1)]) for i, g in enumerate(guesses)
        ]
        return _Inferred(covariance, stacked(ends))
    each = jax.vmap(jax.vmap(profiler.end, (None, 0, None)), (0, None, 0))
    return _Inferred(covariance, each(jnp.arange(x.size), jnp.array([-1, 1], x.dtype), guesses))


def _quantile(xp: Any, level: float, dof: Any) -> Any:
    """Student's, whose square is that of F(1, dof). Without `dof`, the normal one."""
    import scipy.special  # Only here: its import takes a while.

    counts = np.array([np.inf, *range(_EXACT_UP_TO, 0, -1)])
    normal = scipy.special.ndtri((1 + level) / 2)
    if dof is None:
        return normal
    table = np.append(normal, scipy.special.stdtrit(counts[1:], (1 + level) / 2))
    return xp.interp(1 / xp.maximum(dof, 1), 1 / counts, table)


def _guesses(xp: Any, widths: Any, x: Any, space: Space) -> Any:
    """Where a parameter has no standard error, a small step from which the distance grows."""
    size = xp.where(x == 0, xp.minimum(space.upper - space.lower, 1) * 1e-3, xp.abs(x))
    return xp.where((widths > 0) & (widths < xp.inf), widths, size / 100).astype(x.dtype)

"""A search's result, polished and with its errors and intervals: on the host, or in a trace."""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.api.float32 import REMEDY
from esta_jax.core.status import Status
from esta_jax.fitting.inference import goodness, profiles
from esta_jax.fitting.inference.errors import Errors, errors, held_at
from esta_jax.fitting.inference.profiles import POINTS, End
from esta_jax.fitting.models import HostModel, OutOfBudgetError, TracedModel
from esta_jax.fitting.polishing import MOST_STEPS, polished
from esta_jax.fitting.problem import FitProblem
from esta_jax.inputs.call import Call
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.objective import Objective
from esta_jax.results.fits import FREE, Interval, Reason
from esta_jax.results.propagation import row_norms
from esta_jax.results.result import Result, discredited
from esta_jax.runners.gathering import stacked
from esta_jax.xla import callbacks
from esta_jax.xla.compiling import guarded
from esta_jax.xla.placement import on_mesh_of
from esta_jax.xla.settings import library_settings
from esta_jax.xla.stores.cache import programs

# After a polish that lowered the loss by this share, the steps of the differences are sought anew.
_MOVED_FAR = 1e-3
# In float32, the square of a smaller residual has few digits or none.
_LEAST_RESIDUAL = 1e-18


class _Moved(NamedTuple):
    """Where the polish has `taken` a trial in so many steps, and the largest residual there."""

    x: Any
    fun: Any
    grad_norm: Any
    taken: Any
    largest: Any
    sums: goodness.Sums


class _Inferred(NamedTuple):
    """Of one trial. What has not been found, or is not wanted, is `None`."""

    moved: _Moved | None
    errors: Errors
    ends: End | None


def completed(
    result: Result, call: Call[Any], problem: FitProblem, function: Any
) -> tuple[Result, str | None]:
    """All trials, and any warning of the best. `function` is as `HostModel` takes it."""
    if is_traced((result, problem, call.inputs.data)):
        with on_mesh_of(call.inputs):
            return _in_trace(result, call, problem), None
    result, problem = jax.device_get((result, problem))
    done, messages = [], []
    for number in range(len(result.fun)):
        trial = jax.tree.map(operator.itemgetter(number), result)
        model = HostModel(function, problem, problem.max_evals - trial.nfev - trial.ngev)
        done.append(on_host(trial, model, problem))
        messages.append(model.warning)
    result = stacked(done)
    return result, messages[int(result._best_place())]


def _stages(
    model: Any, problem: FitProblem, x: Any, fun: Any, steps: Any, has_converged: Any
) -> Iterator[dict[str, Any]]:
    """The polish, the errors and the intervals of one trial, each as fields of `_Inferred`."""
    xp, fit = model.xp, None
    if problem.loss:
        fit, taken = polished(model, x, steps, problem)
        grad_norm, largest = row_norms(xp, fit.gradient), xp.max(xp.abs(fit.linear.residuals))
        sums = goodness.sums(xp, fit.linear.residuals, problem)
        yield {"moved": _Moved(fit.x, fit.local.fun, grad_norm, taken, largest, sums)}
        if xp is np:
            model.warning = _warning(fit.linear.residuals, problem)
            if fit.local.fun < (1 - _MOVED_FAR) * fun:
                model.forget_steps()
                fit, _ = polished(model, fit.x, 0, problem)
        x, fun = fit.x, fit.local.fun
    found, near = errors(model, problem, x, fun, fit, has_converged)
    yield {"errors": found}
    if problem.wanted.level:
        ends, reasons = profiles.intervals(model, problem, near, found)
        yield {"errors": found._replace(reasons=found.reasons | reasons), "ends": ends}


@np.errstate(all="ignore")
def on_host(trial: Result, model: Any, problem: FitProblem) -> Result:
    """With a model like `HostModel`. The stages that ended before the calls ran out stand."""
    x = problem.layout.flatten(trial.x).astype(float)
    inferred, reason = _unknown(x, model.rows, problem), Reason(0)
    start = x, np.float64(trial.fun), _steps(np, trial, problem), _has_converged(trial)
    try:
        for fields in _stages(model, problem, *start) if _is_fit(np, trial) else ():
            inferred = inferred._replace(**fields)
    except OutOfBudgetError:
        reason = Reason.NO_BUDGET
    except callbacks.ObjectiveError:
        reason = Reason.RAISED
    spent = np.array(model.spent, trial.nfev.dtype)
    trial = trial.replace(nfev=trial.nfev + spent[0], ngev=trial.ngev + spent[1])
    reasons = inferred.errors.reasons | reason.where(np, problem.space.can_move)
    inferred = inferred._replace(errors=inferred.errors._replace(reasons=reasons))
    return _with_inference(np, problem, trial, inferred)


def _unknown(x: np.ndarray, rows: int, problem: FitProblem) -> _Inferred:
    """What can be said with no further call. Every free parameter counts as determined."""
    n, held = x.size, held_at(np, x, problem.space)
    dof = problem.loss and np.int32(max(rows - problem.omitted - np.sum(held == FREE), 0))
    found = Errors(np.full((n, n), np.nan), dof, held, np.zeros(n, np.int32))
    blank = np.full((n, 2, POINTS), np.nan)
    ends = End(blank[..., 0], np.zeros((n, 2), bool), blank, blank)
    return _Inferred(None, found, ends if problem.wanted.level else None)


def _in_trace(result: Result, call: Call[Any], problem: FitProblem) -> Result:
    """The polish leaves the answer's derivatives as they are, and the errors have none."""
    objective, layout, wanted = call.objective, call.static.layout, problem.wanted
    if (wanted.level or wanted.unit) and not objective.has_forward_mode:
        raise TypeError(
            "Inside jit, vmap or grad, a likelihood's errors and intervals need forward-mode "
            "derivatives of the function. Call the fit outside them."
        )
    program = programs.get(
        (objective, "inference"), lambda: jax.jit(guarded(functools.partial(_of_trials, objective)))
    )
    with library_settings():
        x = layout.flatten(jax.tree.map(jnp.asarray, result.x))
        rows = x, result.fun, _steps(jnp, result, problem), _has_converged(result)
        inferred = program(*lax.stop_gradient((rows, call.inputs.data, problem)))
        result = jax.vmap(functools.partial(_with_inference, jnp, problem))(result, inferred)
        if inferred.moved is None:
            return result
        vanishes = _vanishes(inferred.moved.largest, problem) & result.success
        return discredited(jnp, result, vanishes, Status.STALLED)


def _of_trials(objective: Objective, rows: Any, data: list[Any], problem: FitProblem) -> _Inferred:
    """The trials take turns, which spares memory."""
    model = TracedModel(objective, data)

    def one(row: tuple[Array, ...]) -> _Inferred:
        fields: dict[str, Any] = dict.fromkeys(_Inferred._fields)
        for stage in _stages(model, problem, *row):
            fields |= stage
        return _Inferred(**fields)

    with jax.default_matmul_precision("highest"):
        return lax.map(one, rows)


def _is_fit(xp: Any, trial: Result) -> Any:
    has_value = xp.isfinite(trial.fun) & (trial.status != Status.ROUNDING)
    return has_value & (trial.feasible is None or trial.feasible)


def _has_converged(trial: Result) -> Any:
    """A local minimum has its errors, even if the search for a lower one was cut short."""
    if trial.is_local_minimum is None:
        return trial.status == Status.CONVERGED
    return trial.is_local_minimum


def _steps(xp: Any, trial: Result, problem: FitProblem) -> Any:
    """Those that the budget has left. A step would not heed constraints."""
    left = (problem.max_evals - trial.nfev - trial.ngev) // (1 + problem.layout.size)
    may_step = (trial.status == Status.CONVERGED) & (problem.limits is None)
    return xp.where(may_step, xp.minimum(left, MOST_STEPS), 0)


def _after_polish(xp: Any, trial: Result, moved: _Moved, problem: FitProblem) -> Result:
    layout = problem.layout

    def mended(old: Any, new: Any, is_new: Any = moved.taken > 0) -> Any:
        tangent = 0 if xp is np else old - lax.stop_gradient(old)
        return xp.where(is_new, new + tangent, old).astype(layout.dtype)

    has_gradient = (moved.taken > 0) | (xp is np and problem.limits is None)
    counted = moved.taken.astype(trial.nfev.dtype) * (not problem.is_python)
    return trial.replace(
        x=layout.unflatten(mended(layout.flatten(trial.x), moved.x)),
        fun=mended(trial.fun, moved.fun),
        grad_norm=mended(trial.grad_norm, moved.grad_norm, has_gradient),
        nfev=trial.nfev + counted,
        ngev=trial.ngev + counted * layout.size,
    )


def _with_inference(xp: Any, problem: FitProblem, trial: Result, inferred: _Inferred) -> Result:
    layout, (moved, found, ends) = problem.layout, inferred
    trial = trial if moved is None else _after_polish(xp, trial, moved, problem)
    is_fit = _is_fit(xp, trial)

    def cast(array: Any) -> Any:
        return xp.where(is_fit, array, xp.nan).astype(layout.dtype)

    stderr = xp.where(found.held == FREE, row_norms(xp, found.factor), xp.nan)
    trial = trial.replace(
        stderr=layout.unflatten(cast(stderr)),
        covariance=cast(_covariance(xp, found.factor, stderr, layout.dtype)),
        covariance_factor=cast(found.factor),
        held=layout.unflatten(found.held),
        reasons=xp.where(is_fit, found.reasons, np.int32(Reason.NO_FIT)),
    )
    fun = trial.fun if xp is np else lax.stop_gradient(trial.fun)
    measures = goodness.measures(xp, fun, moved and moved.sums, problem)
    trial = trial.replace(**jax.tree.map(cast, measures))
    if found.dof is not None:
        share = xp.where(found.dof > 0, 1 / xp.maximum(found.dof, 1), xp.nan)
        trial = trial.replace(dof=found.dof, reduced_chi2=cast(share * fun))
    if ends is None:
        return trial
    pairs = cast(ends.value), ends.is_open & is_fit
    sides = [layout.unflatten(pair[:, side]) for pair in pairs for side in (0, 1)]
    curves = [cast(curve).reshape(layout.size, -1) for curve in (ends.points, ends.rises)]
    level = xp.asarray(problem.wanted.level, layout.dtype)
    return trial.replace(interval=Interval(*[*sides, level, *curves]))


def _covariance(xp: Any, factor: Any, stderr: Any, dtype: np.dtype) -> Any:
    """An entry is NaN where an error is missing, or `dtype` cannot hold the product of two."""
    directions = factor / xp.where(stderr > 0, stderr, 1)[:, None]
    with jax.default_matmul_precision("highest"):
        correlations = directions @ directions.T
    sizes, is_exact = xp.outer(stderr, stderr), (stderr == 0) | (stderr == 0)[:, None]
    fits = ((sizes >= np.finfo(dtype).tiny) | is_exact) & (sizes <= np.finfo(dtype).max)
    return xp.where(xp.diag(xp.isinf(stderr)), xp.inf, xp.where(fits, sizes * correlations, xp.nan))


def _vanishes(largest: Any, problem: FitProblem) -> Any:
    return (largest > 0) & (largest < _LEAST_RESIDUAL) & (problem.dtype == np.float32)


def _warning(residuals: np.ndarray, problem: FitProblem) -> str | None:
    """Of what only the size of a fit's residuals shows."""
    sizes = np.abs(residuals[residuals != 0])
    if sizes.size and problem.loss.is_robust and np.median(sizes) > 1.5 * problem.loss.scale:
        return (
            f"f_scale={problem.loss.scale:g} takes most residuals for outliers, so the standard "
            f"errors are unreliable. Pass about f_scale={2 * np.median(sizes):.2g}."
        )
    if sizes.size and _vanishes(sizes.max(), problem):
        return f"Float32 cannot hold the square of a residual of {sizes.max():.1g}. {REMEDY}"
    return None

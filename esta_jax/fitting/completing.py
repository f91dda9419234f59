"""A search's result, polished and with its errors: on the host, or inside the user's trace."""

import functools
import warnings
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core.status import Status
from esta_jax.drivers.gathering import stacked
from esta_jax.drivers.traced import is_inside
from esta_jax.fitting import polishing
from esta_jax.fitting.host_model import HostModel, OutOfBudgetError
from esta_jax.fitting.polishing import MOST_STEPS, Errors, Linear, Problem
from esta_jax.fitting.python_residuals import PythonResiduals
from esta_jax.inputs.call import Call
from esta_jax.inputs.float32 import REMEDY
from esta_jax.inputs.layout import is_traced
from esta_jax.results.result import Result
from esta_jax.xla import callbacks
from esta_jax.xla.compiling import guarded
from esta_jax.xla.settings import inherited, library_settings
from esta_jax.xla.threads import in_background

# After a polish that lowered the loss by this share, the steps of the differences are sought anew.
_MOVED_FAR = 1e-3
# In float32, the square of a smaller residual has few digits or none.
_LEAST_RESIDUAL = 1e-18


def prepare(call: Call[Any]) -> list[Future[Any]]:
    """Compile the Jacobian for the polish while the search runs. JAX keeps the program."""
    objective, layout = call.objective, call.blueprint.layout
    if isinstance(objective, PythonResiduals) or is_inside(call) or not objective.has_forward_mode:
        return []
    x = np.zeros(layout.size, layout.dtype)
    return [
        in_background(inherited()(objective.linearized_safely.lower(x, call.inputs.data).compile))
    ]


def completed(result: Result, call: Call[Any], problem: Problem, past_budget: bool) -> Result:
    """All trials. Only `past_budget` may it spend more than `max_evals`, or polish a failed one."""
    if is_traced((result, problem)):
        return _in_trace(result, call, problem)
    result, problem = jax.device_get((result, problem))
    trials = [jax.tree.map(lambda leaf, i=i: leaf[i], result) for i in range(len(result.fun))]
    with np.errstate(all="ignore"):
        done, residuals = zip(
            *[_on_host(t, call, problem, past_budget) for t in trials], strict=True
        )
    result = stacked(done)
    _warn(residuals[int(result._best_place())], problem)
    return result


def _warn(residuals: np.ndarray, problem: Problem) -> None:
    """Of what only the size of the best fit's residuals shows."""
    sizes, message = np.abs(residuals[residuals != 0]), None
    if sizes.size and problem.loss.is_robust and np.median(sizes) > 1.5 * problem.loss.scale:
        message = (
            f"f_scale={problem.loss.scale:g} takes most residuals for outliers, so the standard "
            f"errors are unreliable. Pass about f_scale={2 * np.median(sizes):.2g}."
        )
    elif sizes.size and problem.eps > 1e-10 and sizes.max() < _LEAST_RESIDUAL:
        message = f"Float32 cannot hold the square of a residual of {sizes.max():.1g}. {REMEDY}"
    if message:
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _steps(xp: Any, trial: Result, call: Call[Any]) -> Any:
    """Those that the budget has left. A step would not heed constraints."""
    left = (call.inputs.max_evals - trial.nfev - trial.ngev) // (1 + call.blueprint.layout.size)
    may_step = (trial.status == Status.CONVERGED) & (call.inputs.limits is None)
    return xp.where(may_step, xp.minimum(left, MOST_STEPS), 0)


def _with_errors(xp: Any, trial: Result, errors: Errors, call: Call[Any]) -> Result:
    layout, has_value = call.blueprint.layout, xp.isfinite(trial.fun)
    covariance = xp.where(has_value, errors.covariance, xp.nan).astype(layout.dtype)
    return trial.replace(
        stderr=layout.unflatten(xp.sqrt(xp.diagonal(covariance))),
        covariance=covariance,
        dof=errors.dof,
        reduced_chi2=xp.where(has_value, errors.reduced_chi2, xp.nan).astype(layout.dtype),
        held=layout.unflatten(errors.held),
    )


def _in_trace(result: Result, call: Call[Any], problem: Problem) -> Result:
    """The polish leaves the answer's derivatives as they are, and the errors have none."""
    objective, layout = call.objective, call.blueprint.layout

    def one(x: Array, steps: Array, data: list[Any], arrays: Any) -> Any:
        fixed = problem._replace(space=arrays[0], loss=arrays[1], omitted=arrays[2])

        def linearize(x: Array) -> Linear:
            if objective.mode is None:
                residuals = objective.evaluate(x, data)[2].residuals
                return Linear(residuals, x[:, None] * residuals * jnp.nan, 0 * x)
            _, details, slopes = objective.linearized(x, data)
            return Linear(details.residuals, slopes, jnp.zeros_like(x))

        found, taken = polishing.polished(jnp, linearize, x, steps, fixed)
        largest = jnp.max(jnp.abs(found.linear.residuals))
        vanishes = (largest > 0) & (largest < _LEAST_RESIDUAL) & (largest.dtype == np.float32)
        return found[:3], taken, vanishes, polishing.errors(jnp, found.x, found[-1], fixed)

    with library_settings():
        x = layout.flatten(jax.tree.map(jnp.asarray, result.x))
        given = x, _steps(jnp, result, call), call.inputs.data, problem[:3]
        each = jax.jit(guarded(jax.vmap(one, (0, 0, None, None))))
        (moved, fun, gradient), taken, vanishes, errors = each(*lax.stop_gradient(given))

        def mended(old: Array, new: Array) -> Array:
            is_new = (taken > 0).reshape(-1, *[1] * (old.ndim - 1))
            return jnp.where(is_new, new.astype(old.dtype) + (old - lax.stop_gradient(old)), old)

        result = result.replace(
            x=layout.unflatten(mended(x, moved)),
            fun=mended(result.fun, fun),
            grad_norm=mended(result.grad_norm, jnp.linalg.norm(gradient, axis=1)),
            status=jnp.where(vanishes & result.success, int(Status.STALLED), result.status),
            success=result.success & ~vanishes,
            nfev=result.nfev + taken,
            ngev=result.ngev + taken * layout.size,
        )
        return jax.vmap(functools.partial(_with_errors, jnp, call=call))(result, errors)


def _on_host(
    trial: Result, call: Call[Any], problem: Problem, past_budget: bool
) -> tuple[Result, np.ndarray]:
    """The trial, and its residuals if it has any."""
    residuals = np.zeros(0)
    layout, is_python = call.blueprint.layout, isinstance(call.objective, PythonResiduals)
    x, n = layout.flatten(trial.x).astype(float), layout.size
    left = np.inf if past_budget else call.inputs.max_evals - trial.nfev - trial.ngev
    model = HostModel(call, problem, left)
    errors = Errors(np.full((n, n), np.nan), np.int32(0), np.nan, np.zeros(n, np.int32))
    try:
        if np.isfinite(trial.fun):
            steps = MOST_STEPS if past_budget else _steps(np, trial, call)
            found, taken = polishing.polished(np, model.linearize, x, steps, problem)
            is_far = found.fun < (1 - _MOVED_FAR) * trial.fun
            if call.inputs.limits is None:
                trial = trial.replace(grad_norm=layout.dtype.type(np.linalg.norm(found.gradient)))
            if taken:
                x, fun = found.x.astype(layout.dtype), layout.dtype.type(found.fun)
                trial = trial.replace(x=layout.unflatten(x), fun=fun)
            if not is_python:
                trial = trial.replace(nfev=trial.nfev + taken, ngev=trial.ngev + taken * n)
            linear = model.linearize(found.x, anew=True) if is_far else found.linear
            errors, residuals = polishing.errors(np, found.x, linear, problem), linear.residuals
    except (OutOfBudgetError, callbacks.ObjectiveError):
        pass  # The search's own answer stands, without errors.
    spent = np.array(model.spent, trial.nfev.dtype)
    trial = trial.replace(nfev=trial.nfev + spent[0], ngev=trial.ngev + spent[1])
    return _with_errors(np, trial, errors, call), residuals

"""From a trial to its result."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import lanes
from esta_jax.core.box import Box
from esta_jax.core.protocol import Solver, tuned
from esta_jax.core.status import Status
from esta_jax.engine import start
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Setting, Trial
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.objective import Objective
from esta_jax.results import history
from esta_jax.results.result import Result


def final_gradient(objective: Objective, stepper: Stepper, trial: Trial, setting: Setting) -> Array:
    """`jax.grad`, or forward mode where a branch not taken makes reverse mode NaN.

    Under constraints it is the Lagrangian's.
    """
    merit = functools.partial(stepper.solver._merit, stepper.prices(trial, setting, is_final=True))
    x, data = trial.x, setting.data
    gradient = objective.with_gradient(x, data, merit)[2]
    if objective.mode != "reverse" or not objective.has_forward_mode:
        return gradient

    def mend() -> Array:
        return jnp.where(jnp.isnan(gradient), objective.forward_gradient(x, data, merit), gradient)

    return lax.cond(lanes.anywhere(jnp.any(jnp.isnan(gradient))), mend, lambda: gradient)


def finish(
    solver: Solver, trial: Trial, gradient: Array, setting: Setting, layout: Layout
) -> Result:
    """The result of a trial, which is `INTERRUPTED` if it is still running."""
    solver = tuned(solver, setting.tuning)
    status = jnp.where(trial.status < 0, int(Status.INTERRUPTED), trial.status)
    violation = None
    if setting.limits is not None and trial.levels is not None:
        violation = jnp.max(setting.limits.excess(trial.levels))
        searched = (trial.status >= 0) & (trial.fun > -jnp.inf) & jnp.isfinite(violation)
        # The objective need have no value outside the limits, so its lack is not the reason.
        ran_out = (status == Status.NO_FINITE_VALUE) & ~start.gives_up(trial)
        ran_out |= status == Status.MAX_EVALS
        reason = jnp.where(ran_out, jnp.int32(Status.MAX_EVALS), jnp.int32(Status.INFEASIBLE))
        status = jnp.where(searched & ~trial.feasible, reason, status)
    escaped = _escaped(trial.x, setting) & jnp.isfinite(trial.fun) & trial.feasible
    status = jnp.where(escaped & (status != Status.TARGET_REACHED), int(Status.UNBOUNDED), status)
    status = jnp.where(trial.status == Status.INVALID_PHASE, trial.status, status)
    invalid = status == Status.INVALID_INPUT
    norm = projected_norm(trial.x, gradient, setting.box)
    estimate, minima = solver._estimate(trial.state), solver._lowest_minima(trial.state)
    # The gradient of one sample says little of the mean's.
    has_norm = jnp.isfinite(trial.fun) & (estimate is None)
    return Result(
        x=layout.unflatten(jnp.where(invalid, jnp.nan, trial.x)),
        fun=jnp.where(invalid, jnp.nan, trial.fun),
        grad_norm=jnp.where(has_norm, norm, jnp.nan),
        status=status,
        success=(status == Status.CONVERGED) | (status == Status.TARGET_REACHED),
        nit=trial.nit,
        nfev=trial.nfev,
        ngev=trial.ngev,
        violation=violation,
        feasible=None if violation is None else trial.feasible,
        hits=solver.hits(trial.state),
        history=None if trial.history is None else history.filled(trial.history, trial.spent),
        minima=minima and minima.replace(x=layout.unflatten(setting.outward(minima.x))),
        fun_stderr=estimate and estimate.stderr,
    )


def projected_norm(x: Array, gradient: Array, box: Box) -> Array:
    """The gradient's norm, without the parts that only push against a bound."""
    blocked = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
    size = jnp.where(blocked | ~box.continuous, 0, jnp.abs(gradient))
    limits = jnp.finfo(x.dtype)
    scale = jnp.clip(jnp.max(size), limits.tiny, 0.25 / limits.tiny)  # Squares could overflow.
    return scale * jnp.linalg.norm(size / scale)


def _escaped(x: Array, setting: Setting) -> Array:
    """Whether a coordinate has gone so far along an open side that its square overflows."""
    if setting.x0 is None:
        return jnp.asarray(False)
    largest = jnp.finfo(x.dtype).max
    far = jnp.clip(1e6 * jnp.abs(setting.x0), largest**0.5 / 4, largest / 4)
    box = setting.box
    beyond = ((x > far) & (box.upper == largest)) | ((x < -far) & (box.lower == -largest))
    return jnp.any(beyond & (x != setting.x0))

"""From a trial to its result."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import batching
from esta_jax.core.box import Box
from esta_jax.core.status import Status
from esta_jax.engine import start
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Problem, Trial
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.objective import Objective
from esta_jax.results import history
from esta_jax.results.result import Result


def final_gradient(objective: Objective, stepper: Stepper, trial: Trial, problem: Problem) -> Array:
    """`jax.grad`, or forward mode where a branch not taken makes reverse mode NaN.

    Under constraints it is the Lagrangian's.
    """
    merit = functools.partial(stepper.traits.merit, stepper.weights(trial, problem, is_final=True))
    x, data = trial.x, problem.data
    gradient = objective.with_gradient(x, data, merit)[2]
    if objective.mode != "reverse" or not objective.has_forward_mode:
        return gradient

    def mend() -> Array:
        return jnp.where(jnp.isnan(gradient), objective.forward_gradient(x, data, merit), gradient)

    return lax.cond(batching.anywhere(jnp.any(jnp.isnan(gradient))), mend, lambda: gradient)


def finish(stepper: Stepper, trial: Trial, gradient: Array, problem: Problem) -> Result:
    """The result of a trial, with a flat `x`. It is `INTERRUPTED` if it is still running."""
    status, findings = _final_status(trial, problem), stepper.findings(trial, problem)
    invalid, limits = status == Status.INVALID_INPUT, problem.limits
    # The gradient of one sample says little of the mean's.
    has_norm = jnp.isfinite(trial.fun) & (findings.stderr is None)
    is_minimum = findings.is_local_minimum
    return Result(
        x=jnp.where(invalid, jnp.nan, trial.x),
        fun=jnp.where(invalid, jnp.nan, trial.fun),
        grad_norm=jnp.where(has_norm, projected_norm(trial.x, gradient, problem.box), jnp.nan),
        status=status,
        success=(status == Status.CONVERGED) | (status == Status.TARGET_REACHED),
        nit=trial.nit,
        nfev=trial.nfev,
        ngev=trial.ngev,
        violation=_excess(trial, problem) if limits else None,
        feasible=trial.feasible if limits else None,
        hits=findings.hits,
        history=None if trial.history is None else history.filled(trial.history, trial.spent),
        minima=findings.minima,
        fun_stderr=findings.stderr,
        is_local_minimum=None if is_minimum is None else is_minimum & (status != Status.UNBOUNDED),
        unseen=findings.unseen,
    )


def laid_out(flat: Result, layout: Layout) -> Result:
    """With its points in the user's structure."""
    minima = flat.minima and flat.minima.replace(x=layout.unflatten(flat.minima.x))
    return flat.replace(x=layout.unflatten(flat.x), minima=minima)


def _final_status(trial: Trial, problem: Problem) -> Array:
    status = jnp.where(trial.status < 0, int(Status.INTERRUPTED), trial.status)
    is_sound = status != Status.INVALID_PHASE
    if problem.limits is not None:
        searched = (trial.status >= 0) & (trial.fun > -jnp.inf) & is_sound
        searched &= jnp.isfinite(_excess(trial, problem))
        # The objective need have no value outside the limits, so its lack is not the reason.
        ran_out = (status == Status.NO_FINITE_VALUE) & ~start.gives_up(trial)
        ran_out |= status == Status.MAX_EVALS
        reason = jnp.where(ran_out, jnp.int32(Status.MAX_EVALS), jnp.int32(Status.INFEASIBLE))
        status = jnp.where(searched & ~trial.feasible, reason, status)
    escaped = _escaped(trial.x, problem) & jnp.isfinite(trial.fun) & trial.feasible & is_sound
    return jnp.where(escaped & (status != Status.TARGET_REACHED), int(Status.UNBOUNDED), status)


def _excess(trial: Trial, problem: Problem) -> Array:
    assert problem.limits is not None and trial.constraints is not None
    return jnp.max(problem.limits.excess(trial.constraints))


def projected_norm(x: Array, gradient: Array, box: Box) -> Array:
    """The gradient's norm, without the parts that only push against a bound."""
    blocked = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
    size = jnp.where(blocked | ~box.continuous, 0, jnp.abs(gradient))
    limits = jnp.finfo(x.dtype)
    scale = jnp.clip(jnp.max(size), limits.tiny, 0.25 / limits.tiny)  # Squares could overflow.
    return scale * jnp.linalg.norm(size / scale)


def _escaped(x: Array, problem: Problem) -> Array:
    """Whether a coordinate has gone so far along an open side that its square overflows."""
    if problem.x0 is None:
        return jnp.asarray(False)
    largest = jnp.finfo(x.dtype).max
    far = jnp.clip(1e6 * jnp.abs(problem.x0), largest**0.5 / 4, largest / 4)
    box = problem.box
    beyond = ((x > far) & (box.upper == largest)) | ((x < -far) & (box.lower == -largest))
    return jnp.any(beyond & (x != problem.x0))

"""A trial's record, which outlives its solver's state: its findings, and how to go on from it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from esta_jax.core import precision
from esta_jax.core.batching import choose
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.protocol import Ask, Findings
from esta_jax.core.status import RUNNING, Status
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Problem, Trial
from esta_jax.inputs.call import Inputs
from esta_jax.xla.placement import beside_python
from esta_jax.xla.settings import library_settings


def _on_host(program: Any) -> Any:
    """Compiled for each stepper on the CPU, and from NumPy arrays to NumPy arrays."""
    compiled = jax.jit(program, static_argnums=0)

    @functools.wraps(program)
    def call(stepper: Stepper, inputs: Inputs, *arrays: Any) -> Any:
        with precision.mode(stepper.static.x64), library_settings(), beside_python():
            return jax.device_get(compiled(stepper, inputs._replace(data=[]), *arrays))

    return call


@_on_host
def findings_of(stepper: Stepper, inputs: Inputs, trials: Trial) -> Findings:
    return jax.vmap(stepper.findings, (0, None))(trials, Problem.of(inputs))


@_on_host
def restarted(stepper: Stepper, inputs: Inputs, trials: Trial, findings: Findings) -> Trial:
    """With a search that starts at each best point. A trial that has ended keeps its result."""
    return jax.vmap(stepper.restarted, (0, 0, None))(trials, findings, Problem.of(inputs))


@_on_host
def entered(stepper: Stepper, inputs: Inputs, trial: Trial, entry: Any) -> Trial:
    """With a point that its solver has not asked for, and the answer in the same row.

    It is counted whatever the budget. If it is the best, the search starts anew from it.
    """
    shapes, n = stepper.shapes, trial.x.size
    at_point = Evaluation.shapes(n, shapes.constraints, None, entry.dtype)
    ask, evaluation = Ask(entry[None, :n], jnp.int32(1)), at_point.from_table(entry[None, n:])
    problem = Problem.of(inputs).replace(max_evals=trial.spent + 2)
    told = stepper.tell(shapes.kinds[0], jnp.int32(0), trial, problem, ask, evaluation)
    has_gradient = jnp.any(~jnp.isnan(entry[n + 1 + shapes.constraints :]))
    cost = max(kind.gradient_cost for kind in shapes.kinds) * has_gradient
    counted = told.replace(
        state=trial.state,
        steps=trial.steps,
        ngev=told.ngev + cost.astype(told.ngev.dtype),
        seeking=trial.seeking,
        status=trial.status,
    )
    anew = stepper.restarted(counted, stepper.findings(trial, problem), problem)
    has_arrived = told.status == Status.TARGET_REACHED
    anew = anew.replace(status=jnp.where(has_arrived, told.status, RUNNING))
    return choose(jnp.any(told.x != trial.x) | (told.fun < trial.fun), anew, counted)

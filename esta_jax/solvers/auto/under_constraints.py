"""`Auto` under constraints: its descents are SQP, and it ranks points by feasibility first."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core.evaluation import Evaluation
from esta_jax.core.limits import Limits
from esta_jax.core.protocol import Known, Report, Task
from esta_jax.solvers.auto import budget, feasibility
from esta_jax.solvers.auto.descents import differences, sqp
from esta_jax.solvers.auto.sizes import BLOCK
from esta_jax.solvers.auto.solver import Auto
from esta_jax.solvers.auto.state import SAMPLE, AutoState


@dataclasses.dataclass(frozen=True)
class UnderConstraints(Auto):
    """The values in its state are standings, as `feasibility` defines them."""

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> AutoState:
        """With one batch of CMA-ES for the units, and then the descent from `x`."""
        assert task.limits is not None
        state = super().start(key, x, jnp.full_like(fx, 1e7 * feasibility.huge(fx)), task)
        (n, lanes), m = state.descents.x.shape, task.limits.lower.size
        descents = state.descents.replace(model=sqp.init(n, m, lanes, x.dtype))
        return state.replace(
            phase=jnp.int32(SAMPLE),
            turn=jnp.int32(BLOCK - 1),
            takes_part=jnp.asarray(np.isin(budget.SEARCHES, (budget.DESCENTS, budget.CMA_ES))),
            descents=descents,
            differences=state.differences and differences.init(descents, (1 + m,)),
            feasibility=feasibility.init(x, task.limits),
        )

    def _report(self, state: AutoState, task: Task) -> Report:
        assert state.feasibility is not None
        multipliers = state.feasibility.answer_multipliers
        return (
            super()
            ._report(state, task)
            ._replace(has_lead=~state.converged, multipliers=multipliers)
        )

    def _violation(self, state: AutoState, evaluation: Evaluation, limits: Limits) -> Array:
        assert state.feasibility is not None
        return state.feasibility.shortfall(evaluation.value, evaluation.constraints, limits)

    def _warm_start(self, state: AutoState, known: Known, task: Task) -> AutoState:
        assert state.feasibility is not None
        if known.findings is None:
            return state
        recalled = state.feasibility.replace(answer_multipliers=known.findings.multipliers)
        return super()._warm_start(state, known, task).replace(feasibility=recalled)

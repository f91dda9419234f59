"""`Auto` under constraints: its descents are SQP, and it ranks points by feasibility first."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core.limits import Limits
from esta_jax.core.protocol import Findings, Solver, Task
from esta_jax.solvers.auto import budget, feasibility
from esta_jax.solvers.auto.descents import differences, sqp
from esta_jax.solvers.auto.sizes import BLOCK
from esta_jax.solvers.auto.solver import Auto
from esta_jax.solvers.auto.state import SAMPLE, AutoState
from esta_jax.solvers.constrained import Constrained


@dataclasses.dataclass(frozen=True, repr=False)
class UnderConstraints(Auto):
    """The values in its state are standings, as `feasibility` defines them."""

    _takes_jacobian: ClassVar[bool] = True

    def __repr__(self) -> str:
        return repr(self._as_given())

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

    def _as_given(self) -> Solver:
        return Auto(self.tol, self.patience, self.width)

    def _has_lead(self, state: AutoState) -> Array:
        return ~state.converged

    def _prices(self, state: AutoState, limits: Limits, is_final: bool) -> Array:
        assert state.feasibility is not None
        return state.feasibility.answer_multipliers

    def _merit(self, prices: Array, f: Array, levels: Array) -> Array:
        return feasibility.weighed(prices, f, levels)

    def _shortfall(self, state: AutoState, f: Array, levels: Array, limits: Limits) -> Array:
        assert state.feasibility is not None
        return state.feasibility.shortfall(f, levels, limits)

    def _recalled(self, state: AutoState, findings: Findings) -> AutoState:
        assert state.feasibility is not None
        known = state.feasibility.replace(answer_multipliers=findings.multipliers)
        return super()._recalled(state, findings).replace(feasibility=known)


def under_constraints(solver: Solver, size: int) -> Solver:
    """The published solvers, users' own and large problems take the augmented Lagrangian."""
    if type(solver) is Auto and size <= sqp.MOST_COORDINATES:
        return UnderConstraints(solver.tol, solver.patience, solver.width)
    return Constrained(solver)

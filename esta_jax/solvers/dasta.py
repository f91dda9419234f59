"""DaSTA, the state transition algorithm with dynamic adjustment."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from esta_jax.core import checks, random
from esta_jax.core.protocol import Batch, Task
from esta_jax.solvers.original import (
    TRANSLATION,
    OriginalSolver,
    OriginalState,
    halve,
    move,
    proceed,
)


class DaSTAState(OriginalState):
    """`best` is the working state, which may go uphill. `record` is the lowest point ever seen."""

    record: Array
    frecord: Array


@dataclasses.dataclass(frozen=True)
class DaSTA(OriginalSolver):
    """DaSTA (Zhou, Shi, Lim, Yang and Gui, 2018), reconstructed from its description.

    It is STA with all four factors halving together, and a working state that may go uphill. It has
    no stopping rule, and runs to its budget.

    Args:
        samples: Candidates for each operator, the paper's SE.
        boundary: `"clip"` or `"redraw"`, as for `STA`.
        risk: The probability of moving to the lowest candidate of an expansion, rotation or axesion
            although it is no lower than the working state.
        restoration: The probability of returning to the lowest point seen, after each iteration.
        floor: The factors return to 1 once they are below this.
    """

    risk: float = 0.3
    restoration: float = 0.9
    floor: float = 1e-8

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(
            risk=checks.probability("risk", self.risk),
            restoration=checks.probability("restoration", self.restoration),
            floor=checks.positive_setting("floor", self.floor),
        )

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> DaSTAState:
        return DaSTAState.at(x, fx, record=x, frecord=fx)

    def _tell(self, key: Array, state: DaSTAState, batch: Batch, task: Task) -> DaSTAState:
        daring, returning = random.uniform(key, (2,), jnp.float32)
        improved, is_record = batch.fbest < state.fbest, batch.fbest < state.frecord
        risked = (daring < self.risk) & (state.phase != TRANSLATION) & (batch.fbest < jnp.inf)
        record = jnp.where(is_record, batch.best, state.record)
        frecord = jnp.where(is_record, batch.fbest, state.frecord)
        state, ended = proceed(move(state, batch.best, batch.fbest, improved | risked), improved)

        restored = ended & (returning < self.restoration)
        factor = halve(state.alpha, self.floor, ended)
        return state.replace(
            best=jnp.where(restored, record, state.best),
            fbest=jnp.where(restored, frecord, state.fbest),
            record=record,
            frecord=frecord,
            **dict.fromkeys(("alpha", "beta", "gamma", "delta"), factor),
        )

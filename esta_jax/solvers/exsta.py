"""EXSTA: ESTA's operators, each with its factor chosen by a coarse line search."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core import checks
from esta_jax.core.box import Box
from esta_jax.core.protocol import ADDED_LATER, Batch, Task
from esta_jax.solvers.efficient import (
    PUBLISHED_ARCHIVE,
    EfficientSolver,
    SearchState,
    accuracy,
    select,
)

_REPEATS = 10


class EXSTAState(SearchState):
    """`turn` counts the applications of this operator; `chosen` is its best factor so far."""

    turn: Array
    chosen: Array


@dataclasses.dataclass(frozen=True)
class EXSTA(EfficientSolver):
    """EXSTA (Zhou, Yang, Gui and Huang, 2026), as the authors' programs run it.

    Each operator is applied once for each factor in 2, 1, 0.1, ..., `tol`, all from one incumbent,
    and then ten more times with the factor that did best: `100 * samples` evaluations an iteration.
    It stops after an iteration that lowers f by no more than machine epsilon.

    Args:
        samples: Candidates for each application of an operator, the paper's SE.
        model: The predictive model of translation: `"hybrid"`, `"first"` or `"second"`.
        tol: The smallest factor tried; at least 1e-5 in float32. `None` turns the stopping rule
            off, and the run spends its budget.
        boundary: `"redraw"` or `"clip"`, as for `ESTA`.
        archive: How many of the newest incumbents predictive translation draws from.
    """

    archive: int = dataclasses.field(default=PUBLISHED_ARCHIVE, metadata=ADDED_LATER)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(archive=checks.integer("archive", self.archive))

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> EXSTAState:
        one = jnp.ones((), x.dtype)
        return EXSTAState.at(x, fx, capacity=self.archive, turn=jnp.int32(0), chosen=one)

    def _apply(
        self, state: EXSTAState, batch: Batch, whole: Array, box: Box
    ) -> tuple[EXSTAState, Array]:
        """Try each factor from one incumbent, move to the best outcome, and repeat its factor."""
        tol = accuracy(self.tol, box.dtype)
        # The margin keeps a rounded logarithm from trying a power of ten twice.
        margin = 1e-4 if box.dtype == np.float32 else 1e-9
        last_tried = 1 + jnp.maximum(jnp.ceil(-jnp.log10(tol) - margin), 0).astype(np.int32)
        wins = (state.turn <= last_tried) & (batch.fbest < state.flead)
        chosen = jnp.where(wins, state.alpha, state.chosen)
        move = whole & (state.turn >= last_tried)
        state = select(state, batch, move, archive=whole & (state.turn == last_tried))

        is_over = whole & (state.turn == last_tried + _REPEATS)
        turn = jnp.where(is_over, 0, state.turn + whole)
        # Only one operator is at work at a time, so all four factors can hold its value.
        tried = jnp.where(turn < last_tried, _factors(box)[jnp.minimum(turn, last_tried)], tol)
        factor = jnp.where(turn <= last_tried, tried, chosen)
        state = state.replace(alpha=factor, beta=factor, gamma=factor, delta=factor)
        return state.replace(turn=turn, chosen=jnp.where(is_over, 1, chosen)), is_over

    def _end_iteration(self, state: EXSTAState) -> EXSTAState:
        return state.replace(converged=state.stalled)


def _factors(box: Box) -> Array:
    """2, 1, 0.1 and so on, down to the smallest `tol` that there can be."""
    decades = range(2 - int(np.log10(np.finfo(box.dtype).tiny)))
    return jnp.asarray([2, *(10.0**-k for k in decades)], box.dtype)

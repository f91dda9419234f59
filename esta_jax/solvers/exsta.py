"""EXSTA: ESTA's operators, each with its factor chosen by a coarse line search."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from esta_jax.core.box import Box
from esta_jax.core.protocol import Batch, Task
from esta_jax.operators import axesion, expansion, predictive_translation, rotation
from esta_jax.solvers.efficient import EfficientSolver, Operator, SearchState, select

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
    """

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> EXSTAState:
        return EXSTAState.at(x, fx, turn=jnp.int32(0), chosen=jnp.ones((), x.dtype))

    def _operators(self) -> Sequence[Operator]:
        return (
            Operator(rotation),
            Operator(expansion, additive=self._second_half),
            Operator(axesion, in_both_forms=True),
            Operator(predictive_translation, order=self._order),
        )

    def _apply(
        self, state: EXSTAState, batch: Batch, whole: Array, box: Box
    ) -> tuple[EXSTAState, Array]:
        """Try each factor from one incumbent, move to the best outcome, and repeat its factor."""
        factors = self._factors(box)
        last_tried = len(factors) - 1
        wins = (state.turn <= last_tried) & (batch.fbest < state.flead)
        chosen = jnp.where(wins, state.alpha, state.chosen)
        move = whole & (state.turn >= last_tried)
        state = select(state, batch, move, archive=whole & (state.turn == last_tried))

        is_over = whole & (state.turn == last_tried + _REPEATS)
        turn = jnp.where(is_over, 0, state.turn + whole)
        # Only one operator is at work at a time, so all four factors can hold its value.
        factor = jnp.where(turn <= last_tried, factors[jnp.minimum(turn, last_tried)], chosen)
        state = state.replace(alpha=factor, beta=factor, gamma=factor, delta=factor)
        return state.replace(turn=turn, chosen=jnp.where(is_over, 1, chosen)), is_over

    def _end_iteration(self, state: EXSTAState, box: Box) -> EXSTAState:
        return state.replace(converged=state.stalled)

    def _factors(self, box: Box) -> Array:
        accuracy = self._accuracy(box)
        decades = range(math.ceil(-math.log10(accuracy) - 1e-9))
        return jnp.asarray([2, *(10.0**-k for k in decades), accuracy], box.dtype)

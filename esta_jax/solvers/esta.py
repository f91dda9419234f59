"""ESTA, the efficient state transition algorithm."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from esta_jax.core import checks
from esta_jax.core.box import Box
from esta_jax.core.protocol import ADDED_LATER, Batch, Task
from esta_jax.operators import axesion, expansion, predictive_translation, rotation
from esta_jax.solvers.efficient import (
    PUBLISHED_ARCHIVE,
    EfficientSolver,
    Operator,
    SearchState,
    select,
)


class ESTAState(SearchState):
    """`start` is the incumbent at the start of this iteration."""

    start: Array


@dataclasses.dataclass(frozen=True)
class ESTA(EfficientSolver):
    """ESTA (Zhou, Yang, Gui and Huang, 2026), as the authors' programs run it.

    One iteration is rotation, expansion, axesion and predictive translation: `5 * samples`
    evaluations. Alpha and gamma then follow the length of the step just made. It stops when an
    iteration with `alpha <= tol` lowers f by no more than machine epsilon.

    Args:
        samples: Candidates for each operator, the paper's SE.
        model: The predictive model of translation: `"hybrid"`, `"first"` or `"second"`.
        tol: The accuracy, an absolute length; at least 1e-5 in float32. `None` turns the stopping
            rule off, and the run spends its budget.
        boundary: `"redraw"` draws a coordinate that leaves the box again, as published. `"clip"`
            moves it to the bound, and so can reach a minimum that lies there.
        beta: The translation factor.
        delta: The axesion factor.
        archive: How many of the newest incumbents predictive translation draws from.
    """

    beta: float = dataclasses.field(default=2.0, metadata=ADDED_LATER)
    delta: float = dataclasses.field(default=2.0, metadata=ADDED_LATER)
    archive: int = dataclasses.field(default=PUBLISHED_ARCHIVE, metadata=ADDED_LATER)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(
            beta=checks.positive_setting("beta", self.beta),
            delta=checks.positive_setting("delta", self.delta),
            archive=checks.integer("archive", self.archive),
        )

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> ESTAState:
        state = ESTAState.at(x, fx, capacity=self.archive, start=x)
        beta, delta = (jnp.asarray(one, state.best.dtype) for one in (self.beta, self.delta))
        return state.replace(beta=beta, delta=delta)

    def _operators(self) -> Sequence[Operator]:
        return (
            Operator(rotation),
            Operator(expansion, additive=self._second_half),
            Operator(axesion, in_both_forms=True),
            Operator(predictive_translation, order=self._order),
        )

    def _apply(
        self, state: ESTAState, batch: Batch, whole: Array, box: Box
    ) -> tuple[ESTAState, bool]:
        """Each operator once: move to its lowest candidate if that is lower, and archive it."""
        return select(state, batch, move=whole, archive=whole), True

    def _end_iteration(self, state: ESTAState, box: Box) -> ESTAState:
        accuracy = self._accuracy(box)
        converged = state.stalled & (state.alpha <= accuracy)
        step = jnp.max(jnp.abs(state.best - state.start))
        factor = jnp.where(step > 0.01, jnp.clip(step, 1, 2), step)
        factor = jnp.where(step > accuracy, factor, accuracy)
        return state.replace(converged=converged, alpha=factor, gamma=factor, start=state.best)

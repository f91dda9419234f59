"""ESTA, the efficient state transition algorithm."""

import dataclasses

import jax.numpy as jnp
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

_FACTORS = ("alpha", "beta", "gamma", "delta")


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

    def update_factors(self, state: ESTAState) -> ESTAState:
        """The state with the next iteration's factors. Override it for another rule.

        This iteration has led from `state.start` to `state.best`, and `state.nit` came before it.
        The stopping test stays, so a run stops itself only if `alpha` comes down to `tol`.
        """
        tol = accuracy(self.tol, state.best.dtype)
        step = jnp.max(jnp.abs(state.best - state.start))
        factor = jnp.where(step > 0.01, jnp.clip(step, 1, 2), step)
        factor = jnp.where(step > tol, factor, tol)
        return state.replace(alpha=factor, gamma=factor)

    def _apply(
        self, state: ESTAState, batch: Batch, whole: Array, box: Box
    ) -> tuple[ESTAState, bool]:
        """Each operator once: move to its lowest candidate if that is lower, and archive it."""
        return select(state, batch, move=whole, archive=whole), True

    def _end_iteration(self, state: ESTAState) -> ESTAState:
        dtype = state.best.dtype
        converged = state.stalled & (state.alpha <= accuracy(self.tol, dtype))
        updated, rule = self.update_factors(state), f"{type(self).__name__}.update_factors"
        if not isinstance(updated, ESTAState):
            raise TypeError(f"{rule} must return state.replace(alpha=..., ...), not {updated!r}.")
        factors = {name: jnp.asarray(getattr(updated, name), dtype) for name in _FACTORS}
        for name, factor in factors.items():
            if factor.shape != getattr(state, name).shape:
                raise ValueError(f"{rule} changes the shape of {name} to {factor.shape}.")
        return updated.replace(**factors, converged=converged, start=state.best)

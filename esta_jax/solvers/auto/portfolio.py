"""The searches that `Auto` holds for one problem, and the state of a trial among them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core.protocol import Known, Task
from esta_jax.core.pytree import Record
from esta_jax.core.status import Status
from esta_jax.solvers.auto import budget, evidence, feasibility, incumbent
from esta_jax.solvers.auto.local_test import LocalTest
from esta_jax.solvers.auto.search import Context, Flag, Search, Stage


class AutoState(Record):
    """A trial of `Auto` between two rounds.

    Attributes:
        status: What it ends as, once it has `ended`.
        turn: The rounds of this stage so far.
        best: The lowest point of all rounds. The next review makes it the incumbent.
        fbest: Its value.
        parts: The state of each of `Portfolio.parts`.
        takes_part: Which of them have a share of this epoch.
    """

    phase: Array
    nit: Array
    ended: Array
    status: Array
    turn: Array
    best: Array
    fbest: Array
    incumbent: incumbent.Incumbent
    evidence: evidence.Evidence
    budget: budget.Budget
    feasibility: feasibility.Feasibility | None
    parts: tuple[Any, ...]
    takes_part: Array


class Portfolio:
    """An epoch has a phase for each stage, and then one for the review.

    Under `vmap` the lowest phase goes first, so all trials go through an epoch together. Under
    constraints one more phase, the survey, comes before the first epoch.

    Attributes:
        policy: Each field is a vector, with an entry for each search.
        parts: The searches, and then the local test.
    """

    def __init__(
        self, searches: Sequence[Search], task: Task, width: int, tol: float, patience: float
    ) -> None:
        self.searches, self.task, self.width = tuple(searches), task, width
        self._tol, self._patience = tol, patience
        stacked = functools.partial(_stacked, task.box.dtype)
        self.policy = jax.tree.map(stacked, *(search.policy for search in searches))
        self.local_test = LocalTest(self.policy, [search.policy.stage for search in searches])
        self.parts: tuple[Search, ...] = (*searches, self.local_test)
        self.stages = list(dict.fromkeys(part.policy.stage for part in self.parts))
        self.review_phase, self.survey_phase = len(self.stages), len(self.stages) + 1

    def start(self, x: Array, fx: Array) -> AutoState:
        task, zero, known = self.task, jnp.int32(0), None
        if task._features.has_constraints:
            known, fx = feasibility.init(x, task), feasibility.unknown(fx)
        state = AutoState(
            phase=zero,
            nit=zero,
            ended=jnp.asarray(False),
            status=jnp.int32(Status.STALLED),
            turn=zero,
            best=x,
            fbest=fx,
            incumbent=incumbent.init(x, fx, task.box),
            evidence=evidence.init(x.dtype, is_misfit=task._features.has_residuals),
            budget=budget.init(len(self.searches), x.dtype),
            feasibility=known,
            parts=(),
            takes_part=jnp.zeros(len(self.parts), bool),
        )
        context = self.context(state)
        return self.opened(state.replace(parts=tuple(part.init(context) for part in self.parts)))

    def context(self, state: AutoState) -> Context:
        shared = state.incumbent, state.evidence, state.feasibility
        return Context(
            self.task, *shared, state.turn, state.budget.epochs, self._tol, self._patience
        )

    def informed(self, state: AutoState, known: Known, is_warm_start: bool) -> AutoState:
        context, pairs = self.context(state), zip(self.parts, state.parts, strict=True)
        parts = tuple(part.informed(own, known, is_warm_start, context) for part, own in pairs)
        return state.replace(parts=parts)

    def opened(self, state: AutoState) -> AutoState:
        """Before its first round."""
        takes_part = self.interrupting(state.parts)
        takes_part = jnp.where(jnp.any(takes_part), takes_part, self.policy.opens)
        state = state.replace(takes_part=jnp.append(takes_part, False))
        if state.feasibility is not None:
            return state.replace(phase=jnp.int32(self.survey_phase))
        return state.replace(phase=self.next_phase(state))

    def interrupting(self, states: Sequence[Any]) -> Any:
        """The searches that want the next epoch to themselves."""
        pairs = zip(self.searches, states, strict=False)
        flags = vector([one.policy.interrupts and one.has_points(own) for one, own in pairs])
        return flags & (self._patience > 0)

    def members(self, stage: Stage) -> list[int]:
        """The places of its parts."""
        return [place for place, part in enumerate(self.parts) if part.policy.stage == stage]

    def has_points(self, state: AutoState, stage: Stage) -> Array:
        pairs = zip(self.parts, state.parts, strict=True)
        flags = [part.policy.stage == stage and part.has_points(own) for part, own in pairs]
        return jnp.any(vector(flags) & state.takes_part)

    def next_phase(self, state: AutoState, first: int = 0) -> Array:
        """That of the next stage with points, from the `first` on, or else the review."""
        phase = jnp.int32(self.review_phase)
        for number in reversed(range(first, len(self.stages))):
            phase = jnp.where(self.has_points(state, self.stages[number]), number, phase)
        return phase


def vector(entries: Sequence[Flag | float]) -> Any:
    """A constant of the program, unless an entry is traced."""
    is_traced = any(isinstance(entry, Array) for entry in entries)
    return jnp.array(entries) if is_traced else np.array(entries)


def _stacked(dtype: Any, *entries: Any) -> np.ndarray:
    return np.array(entries, None if isinstance(entries[0], bool | str) else dtype)

"""`Auto` for values from outside JAX, with one search on a model of the points already paid for.

That search runs once, between an epoch and its review. It comes first where there are workers to
keep busy or earlier points to learn from. Otherwise it waits until the first descent proves slow,
or until most descents disagree, so that an easy problem never pays for it.

The best of some earlier points may lie in a well that is too narrow for the model. So after a few
rounds the first descent measures the slope there, and goes on while that is steep or it leads.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.protocol import Ask, Batch, Known, Phase, Solver, Task
from esta_jax.core.units import in_units
from esta_jax.solvers.auto.samplers import fillers
from esta_jax.solvers.auto.sizes import filled
from esta_jax.solvers.auto.solver import Auto
from esta_jax.solvers.auto.state import DESCEND, REVIEW, AutoState
from esta_jax.solvers.auto.surrogate import search as surrogate

MODEL = REVIEW + 1

# With more coordinates, a quadratic has far more terms than the model can hold points.
_MOST_COORDINATES = 24
# A wider batch is more than the model can hold, and a whole population by itself.
_MOST_WORKERS = 128
# The first descent has about this many evaluations to itself. That ends most in few coordinates.
_HEAD_START = 60
# It goes on while its last few steps made this share of its whole decrease. It is left to finish
# once its steps are shorter than this share of the scale.
_SLOWED, _SHORT_STEP = 0.3, 1e-3
# After a warm start, the model has this many rounds before the first descent begins.
_FIRST_ROUNDS = 4
# A slope is steep if over the scale it would change f by this many times its usual height.
_STEEP = 3


class ModelledState(AutoState):
    """`fstart` is the value at which the first descent began."""

    surrogate: surrogate.Surrogate
    fstart: Array


@dataclasses.dataclass(frozen=True)
class Modelled(Auto):
    """It has one more phase, `MODEL`."""

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> ModelledState:
        search = surrogate.init(x, self._rows(task), task.box)
        state = ModelledState(**vars(super().start(key, x, fx, task)), surrogate=search, fstart=fx)
        return state.replace(phase=jnp.int32(MODEL)) if task._spares else state

    def phases(self, task: Task) -> Sequence[Phase]:
        own = [
            phase._replace(tell=functools.partial(_then_model, phase.tell)) if phase.ask else phase
            for phase in super().phases(task)
        ]
        return (*own, Phase(self._ask, self._tell))

    def _warm_start(self, state: Any, known: Known, task: Task) -> AutoState:
        _, points, values = known
        if points is None or values is None:
            return super()._warm_start(state, known, task)
        search = surrogate.informed(state.surrogate, points, values)
        is_enough = jnp.sum(values < jnp.inf) > points.shape[1]
        return state.replace(surrogate=search, phase=jnp.where(is_enough, MODEL, state.phase))

    def _rows(self, task: Task) -> int:
        return filled(surrogate.usual_rows(task.box.size), self.width or 1)

    def _ask(self, key: Array, state: ModelledState, task: Task) -> Ask:
        search = surrogate.begun(state.surrogate, state.best, state.fbest)
        rows = self._rows(task) + task._spares
        # On a lattice, the model's candidates may all be known.
        others = 0 if task.box.integer is None else 2 * task._spares // 3
        ask = surrogate.ask(key, search, rows - others, task.box)
        if not others:
            return ask
        best = state.incumbent.replace(best=state.best)
        around = fillers.points(random.fold(key, 1), best, others, task.box)
        return ask._replace(points=jnp.vstack([ask.points, around]))

    def _tell(self, _key: Array, state: ModelledState, batch: Batch, task: Task) -> ModelledState:
        # A spare point without a value was most likely never evaluated.
        is_unseen = (np.arange(len(batch.values)) >= self._rows(task)) & (batch.values == jnp.inf)
        values = jnp.where(is_unseen, jnp.nan, batch.values)
        search = surrogate.begun(state.surrogate, state.best, state.fbest)
        search = surrogate.tell(search, batch.points, values, batch.memo, task.box)
        lower = state.replace(best=batch.best, fbest=batch.fbest)
        state = choose(batch.fbest < state.fbest, lower, state)
        is_first = (state.descents.steps[0] == 0) & (state.budget.epochs == 0)
        waits = is_first & (search.rounds >= _FIRST_ROUNDS) & (task._spares == 0)
        phase = jnp.where(search.is_over, REVIEW, jnp.where(waits, DESCEND, state.phase))
        # With no rounds, it will begin again at the best point.
        search = search.replace(rounds=jnp.where(waits, 0, search.rounds))
        return state.replace(surrogate=search, phase=phase)


def modelled(solver: Solver, n: int) -> Solver:
    """`solver` with the model, if it is the plain default and the problem is small enough."""
    if type(solver) is not Auto or n > _MOST_COORDINATES or (solver.width or 1) > _MOST_WORKERS:
        return solver
    return Modelled(solver.tol, solver.patience, solver.width)


def _then_model(tell: Callable[..., Any], *arguments: Any) -> ModelledState:
    state = tell(*arguments)
    lanes, budget = state.descents, state.budget
    is_far = jnp.abs(in_units(lanes.trial - lanes.x, lanes.scale)) > _SHORT_STEP
    is_late = lanes.steps * (len(lanes.x) + 1) >= _HEAD_START
    has_slowed = lanes.pace < _SLOWED * (state.fstart - lanes.f)
    is_slow = jnp.any(is_far, 0) & is_late & has_slowed & lanes.is_running
    is_in_doubt = budget.agreeing < budget.starts / 2
    is_due = ((jnp.any(is_slow) & (budget.starts == 0)) | is_in_doubt) & (state.phase == REVIEW)
    is_due = (is_due | _has_waited_enough(state)) & ~state.surrogate.is_over
    return choose(is_due, state.replace(phase=jnp.int32(MODEL), turn=jnp.int32(0)), state)


def _has_waited_enough(state: ModelledState) -> Array:
    """Whether the model has made way for a first descent, which shows no sign of a well."""
    lanes, search = state.descents, state.surrogate
    height = jnp.nanmedian(jnp.where(search.f < jnp.inf, search.f, jnp.nan)) - state.fstart
    is_steep = jnp.max(jnp.abs(lanes.gradient[:, 0])) > _STEEP * jnp.abs(height)
    goes_on = lanes.is_first[0] | is_steep | (lanes.f[0] < search.lowest)
    return (search.lowest < jnp.inf) & ~(goes_on & lanes.is_running[0])

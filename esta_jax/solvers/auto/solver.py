"""`Auto`: a population of state transition searchers, which stops when they agree."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core import checks
from esta_jax.core.lanes import choose
from esta_jax.core.protocol import ADDED_LATER, Ask, Batch, Minima, Phase, Solver, Task
from esta_jax.core.units import box_scale
from esta_jax.solvers.auto import (
    axes,
    catalogue,
    incumbent,
    relay,
    review,
    rotation,
    schedule,
    starts,
    translation,
)
from esta_jax.solvers.auto.descents import population
from esta_jax.solvers.auto.schedule import DESCENTS, ROTATION, SEARCHES, SWEEP, TRANSLATION
from esta_jax.solvers.auto.state import NOBODY, AutoState

# The phases of an epoch. Under `vmap` the lowest goes first, so all trials go through it together.
_RELAY, _DESCEND, _SEARCH, _COMBINE, _EXTEND = range(5)
_GAUGE, _DIGEST, _ROTATE, _TRANSLATE, _REVIEW = range(5, 10)

_DEFAULT_TOL = 1e-10
# The most favoured search gets this many batches of a sweep in an epoch: a sweep of few axes.
_TURN = 12
# The wide rotations get this many times the evaluations of the narrow ones.
_WIDE_SHARE = 2.0


@dataclasses.dataclass(frozen=True)
class Auto(Solver):
    """The default solver. It needs no settings, and the units of x and f do not matter to it.

    Quasi-Newton descents run side by side, from fresh starts and after hops from basin to basin.
    They take turns with sweeps of axesion, rotations that learn their shape, and predictive
    translation across a population. An iteration is over when one of these searches ends. It stops
    when the best point is a local minimum, the sooner the more searchers agree on it.

    Args:
        tol: Minima whose values differ by less than this share count as the same. `None` turns the
            stopping rule off, and the run spends its budget.
        patience: Scales how long it looks on after its last gain: below 1 for a costly objective,
            and above 1 for more certainty.
    """

    tol: float | None = _DEFAULT_TOL
    patience: float = dataclasses.field(default=1.0, metadata=ADDED_LATER)

    lockstep: ClassVar[bool] = False
    _knows_lattice: ClassVar[bool] = True
    _runs_apart: ClassVar[bool] = True
    _minima: ClassVar[int] = 0

    def __post_init__(self) -> None:
        self._settle(
            tol=None if self.tol is None else checks.positive("tol", self.tol),
            patience=checks.positive("patience", self.patience),
        )

    @property
    def stops_itself(self) -> bool:
        return self.tol is not None

    def done(self, state: AutoState) -> Array:
        return state.converged

    def hits(self, state: AutoState) -> Array:
        return state.incumbent.hits

    def _lowest_minima(self, state: AutoState) -> Minima | None:
        if state.catalogue is None:
            return None
        return catalogue.lowest(state.catalogue, state.incumbent, self._minima)

    def _late_phases(self) -> set[int]:
        return {_DIGEST, _ROTATE, _TRANSLATE}

    def _is_settled(self, state: AutoState) -> Array:
        return (state.nit > 0) & _is_local_minimum(state)

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> AutoState:
        scale, zero, count = box_scale(task.box, x), jnp.zeros_like(fx), jnp.int32(0)
        none, samples = jnp.zeros(len(SEARCHES), bool), rotation.blank_samples(x, task.has_gradient)
        limit, exact = relay.step_limit(x.size), task.has_gradient
        lanes = population.create(x, scale, limit, exact, self._takes_matrix)
        return AutoState(
            phase=jnp.int32(_DESCEND),
            nit=count,
            converged=jnp.asarray(False),
            incumbent=incumbent.create(x, fx, scale),
            ledger=schedule.create(x.size, x.dtype),
            population=lanes,
            walker=starts.Walker(x, fx, zero + 0.1, count, jnp.asarray(False), count),
            restarts=count + 1,
            hops=count,
            running=none,
            ended=none,
            turns=none.astype(jnp.int32),
            axes=axes.create(x),
            sweeper=count + NOBODY,
            rotation=rotation.begin(samples, x, scale, zero, count + 1, fx),
            lead=x,
            form=count,
            wide_turns=count,
            wide_credit=zero,
            translation=translation.create(x, axes.count_rows(x.size)),
            catalogue=catalogue.create(x, scale, self._minima, len(lanes.job))
            if self._minima
            else None,
        )

    def phases(self, task: Task) -> Sequence[Phase]:
        return (
            Phase(None, self._relay),
            Phase(_ask_descents, _tell_descents, task.has_gradient),
            Phase(lambda key, s, task: axes.ask_search(key, s.axes, task.box), _tell_search),
            Phase(lambda key, s, task: _like_search(axes.ask_combine(s.axes)), _tell_combine),
            Phase(lambda key, s, task: _like_search(axes.ask_translate(s.axes)), _tell_extend),
            Phase(_ask_gauge, _tell_gauge),
            Phase(None, _digest),
            Phase(lambda key, s, task: rotation.ask(key, s.rotation, task.box), _tell_rotation),
            Phase(
                lambda key, s, task: translation.ask(key, s.translation, task.box), self._translate
            ),
            Phase(None, self._review),
        )

    @property
    def _tol(self) -> float:
        return self.tol or _DEFAULT_TOL

    def _wanted(self, state: AutoState, task: Task) -> tuple[Array, Array, Array]:
        """How many more descents to begin, and whether more sweeps and more of everything."""
        descents, sweeps, more = schedule.wanted(
            state.ledger, state.incumbent.evidence, task.box, self.patience
        )
        # Where most fresh starts agree, one more of them confirms a minimum sooner than a sweep.
        sweeps |= (more & (state.ledger.doubt > 0.5)) | (not self.stops_itself)
        more |= not self.stops_itself
        if state.catalogue is not None:
            descents = jnp.maximum(descents, catalogue.wanted(state.catalogue, self.patience))
        return jnp.where(more, jnp.inf, descents), sweeps, more

    def _relay(self, key: Array, state: AutoState, _batch: None, task: Task) -> AutoState:
        state = relay.hand_in(state, task.box, self._tol)
        return _going_on(relay.launch(key, state, self._wanted(state, task)[0], task.box), DESCENTS)

    def _translate(self, key: Array, state: AutoState, batch: Batch, task: Task) -> AutoState:
        best = state.incumbent
        run, ended = translation.tell(
            state.translation, batch, best.f, best.margin(best.f, self._tol)
        )
        return _after(state.replace(translation=run), TRANSLATION, len(batch.values), ended)

    def _review(self, key: Array, state: AutoState, _batch: None, task: Task) -> AutoState:
        state = review.enter(state, task.box, self._tol)
        best, leads = state.incumbent, review.leaders(state, self._tol)
        descents, sweeps, more = self._wanted(state, task)
        descends = (descents > 0) | jnp.any(state.population.busy) | (best.descents_due > 0)
        if state.catalogue is not None:
            descends |= jnp.any(state.catalogue.unchecked)
        looks_on = descends | sweeps | jnp.any(leads) | ~best.is_gauged
        must_polish = best.unpolished & ~looks_on
        polishes = best.unpolished & (state.nit > 0)
        active = leads | jnp.stack([descends, sweeps, more | polishes, more])
        urgent = polishes & (jnp.arange(len(SEARCHES)) == ROTATION)
        turn = _TURN * state.axes.jump.size
        ledger = schedule.credited(
            state.ledger, active, leads, urgent, task.box, task.has_gradient, turn
        )
        converged = ~looks_on & ~best.unpolished
        state = review.begin(key, state.replace(ledger=ledger), must_polish, task.box)
        return state.replace(
            phase=jnp.int32(_RELAY), converged=converged, nit=state.nit + converged
        )


def _is_local_minimum(state: AutoState) -> Array:
    best, is_finishing = state.incumbent, jnp.any(state.population.job == population.FINISH)
    return ~best.unpolished & (best.descents_due == 0) & ~is_finishing


def _going_on(state: AutoState, search: int) -> AutoState:
    """The state in the phase of the first search from `search` on that has work and credit."""
    is_ready = state.running & ~state.ended & (state.ledger.credit > 0)
    turns: list[tuple[int, Array, Array | int]] = [
        (DESCENTS, jnp.any(state.population.ended), _RELAY),
        # Differences take their step from the noise.
        (DESCENTS, ~state.incumbent.is_gauged & (state.population.differences is not None), _GAUGE),
        (DESCENTS, jnp.any(state.population.busy) & (state.ledger.credit[DESCENTS] > 0), _DESCEND),
        (SWEEP, ~state.incumbent.is_gauged, _GAUGE),
        (SWEEP, is_ready[SWEEP], _SEARCH + state.axes.stage),
        (ROTATION, is_ready[ROTATION], _ROTATE),
        (TRANSLATION, is_ready[TRANSLATION], _TRANSLATE),
    ]
    phase = jnp.int32(_REVIEW)
    for owner, is_due, first in reversed(turns):
        phase = jnp.where(is_due, first, phase) if owner >= search else phase
    return state.replace(phase=phase)


def _after(state: AutoState, search: int, spent: Array | int, ended: Array) -> AutoState:
    ended = state.ended | (ended & (np.arange(len(SEARCHES)) == search))
    return _going_on(state.replace(ledger=state.ledger.paid(search, spent), ended=ended), search)


def _ask_descents(key: Array, state: AutoState, task: Task) -> Ask:
    return population.ask(state.population, state.incumbent.blur, task.box)


def _tell_descents(key: Array, state: AutoState, batch: Batch, task: Task) -> AutoState:
    lanes, best = state.population, state.incumbent
    rival = jnp.where(lanes.job == population.HOP, state.walker.f, best.f)
    if state.catalogue is not None:
        rival = jnp.where(lanes.job == population.CHECK, jnp.inf, state.catalogue.rival)
    lanes, spent = population.tell(lanes, batch, rival, best, task.box, state.catalogue is not None)
    ledger = state.ledger.paid(DESCENTS, spent)
    return _going_on(state.replace(population=lanes, ledger=ledger), DESCENTS)


def _like_search(ask: Ask) -> Ask:
    """With the memo of `axes.ask_search`, so that both share one copy of the objective."""
    return ask._replace(memo=(ask.points[:, 0],) * 3)


def _after_sweep(state: AutoState, sweep: axes.Axes, spent: int) -> AutoState:
    return _after(state.replace(axes=sweep), SWEEP, spent, sweep.stage == axes.ENDED)


def _tell_search(key: Array, state: AutoState, batch: Batch, task: Task) -> AutoState:
    return _after_sweep(
        state, axes.tell_search(state.axes, batch.values, batch.memo), len(batch.values)
    )


def _tell_combine(key: Array, state: AutoState, batch: Batch, task: Task) -> AutoState:
    return _after_sweep(state, axes.tell_combine(state.axes, batch), 0)


def _tell_extend(key: Array, state: AutoState, batch: Batch, task: Task) -> AutoState:
    return _after_sweep(state, axes.tell_translate(state.axes, batch), 0)


def _ask_gauge(key: Array, state: AutoState, task: Task) -> Ask:
    return _like_search(incumbent.ask_gauge(key, state.incumbent, task.box, state.axes.jump.size))


def _tell_gauge(key: Array, state: AutoState, batch: Batch, task: Task) -> AutoState:
    best = incumbent.tell_gauge(state.incumbent, batch.values, task.box)
    return _going_on(state.replace(incumbent=best), DESCENTS)


def _tell_rotation(key: Array, state: AutoState, batch: Batch, task: Task) -> AutoState:
    lead = choose(batch.fbest < state.rotation.lowest, batch.best, state.lead)
    run, complete = rotation.tell(state.rotation, batch.values, batch.memo)
    owed = len(batch.values) * jnp.where(state.form == review.WIDE, -1, _WIDE_SHARE)
    state = state.replace(rotation=run, lead=lead, wide_credit=state.wide_credit + owed)
    state = _after(state, ROTATION, len(batch.values), jnp.asarray(False))
    return state.replace(phase=jnp.where(complete, _DIGEST, state.phase))


def _digest(key: Array, state: AutoState, _batch: None, task: Task) -> AutoState:
    run, last, ended = rotation.digest(state.rotation, state.incumbent.noise)
    state = _after(state.replace(rotation=run), ROTATION, 0, ended)
    return state.replace(phase=jnp.where(last, state.phase, _DIGEST))

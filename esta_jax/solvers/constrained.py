"""Constraints for a solver without a way of its own: rounds of it on an augmented Lagrangian.

A survey is a whole run of the solver under a mild penalty. Local rounds then adapt the multipliers
and stiffen the penalty until the point is feasible. The Lagrangian's minimum is a lower bound on
the answer (Birgin, Floudas and Martinez, 2010), so the search ends once a survey finds nothing
below the best feasible value. If two surveys lead to no feasible point, a rescue minimizes the
violation alone. So does a search, at times, for as long as no value has been finite, and a local
round where the stiffest penalty has ended just short of a limit.

An inequality beyond which f is never a number is a wall, which no penalty can lead along. The first
local rounds then keep off it with a fading logarithmic barrier (Fiacco and McCormick, 1968).
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.limits import Limits
from esta_jax.core.protocol import Ask, Batch, Features, Known, Phase, Report, Solver, Task, Traits
from esta_jax.core.pytree import Record
from esta_jax.core.status import Status
from esta_jax.core.units import epsilon, spread

_PROBE, _SURVEY, _SETTLE, _RESCUE, _SEEK, _WAIT, _RESTORE, _FINAL = range(8)
_PROBES = 24
_FIRST_PENALTY = 10.0
# Each survey's penalty is this many times the last one's.
_STIFFENING = 30.0
_MOST_SURVEYS = 6
_MOST_ROUNDS = 40
# A residual this large means that f outgrew the penalty on an open side.
_LOST = 1e6
# A spread beyond this is of an exponential or a pole, and says nothing of rounding at the limit.
_LARGEST_UNIT = 1e12
_HUGE_MULTIPLIER = 30.0
# A solver with no stopping rule gets this many rounds, of equal shares of the budget.
_TIMED_ROUNDS = 16
# The share of starting points without a value from which the constraints lead on.
_LED_STARTS = 0.02
# They lead this far inside their limits, in their units: f may have a pole on the limit itself.
_INSIDE = 1e-3
# The barrier's first weight as a share of f, its fading from round to round, and its rounds.
_FIRST_BARRIER, _FADING, _BARRIER_ROUNDS = 1e-2, 20.0, 6


class Point(Record):
    """A point with the objective's value and the constraints' there."""

    x: Array
    f: Array
    constraints: Array


class Lagrangian(Record):
    """What the inner solver minimizes. Dividing by the units makes one penalty suit them all."""

    unit: Array
    units: Array
    multipliers: Array
    penalty: Array
    barrier: Array

    @property
    def in_users_units(self) -> Array:
        """The multipliers."""
        return self.multipliers * self.unit / jnp.where(self.units > 0, self.units, 1)

    def residual(self, constraints: Array, limits: Limits) -> Array:
        """0 where a constraint is met, and also is either tight or without a multiplier."""
        shifted = constraints + self.units * (self.multipliers / self.penalty)
        below, above = shifted < limits.lower, shifted > limits.upper
        gap = constraints - jnp.where(below, limits.lower, jnp.where(above, limits.upper, 0))
        tight = below | above | jnp.isnan(constraints)
        return jnp.where(tight, gap / self.units, -self.multipliers / self.penalty)

    def value(self, f: Array, constraints: Array, limits: Limits) -> Array:
        residual = self.residual(constraints, limits)
        term = jnp.sum(residual * (self.multipliers + self.penalty / 2 * residual), -1)
        for room in (constraints - limits.lower, limits.upper - constraints):
            room = jnp.where((self.barrier > 0) & (room < jnp.inf), room / self.units, 1)
            term -= jnp.sum(self.barrier * jnp.log(room + epsilon(room)), -1)
        return f + self.unit * term

    def in_finer_units(self, constraints: Array, limits: Limits) -> "Lagrangian":
        """With the first penalty, and each unit shrunk until its multiplier is about 1.

        A huge multiplier shows a constraint that varies far less here than over the box, as an
        exponential does. In its old unit, no penalty could tell a miss from a hit.
        """
        multipliers = self.multipliers + self.penalty * self.residual(constraints, limits)
        factors = jnp.where(jnp.abs(multipliers) > _HUGE_MULTIPLIER, jnp.abs(multipliers), 1)
        first = _first_lagrangian(self.unit, self.units / factors)
        return first.replace(multipliers=multipliers / factors)

    def distance(self, constraints: Array, limits: Limits) -> Array:
        """How far the constraints are from lying a little inside all limits."""
        margin = jnp.minimum(_INSIDE * self.units, (limits.upper - limits.lower) / 4)
        inner = limits.replace(lower=limits.lower + margin, upper=limits.upper - margin)
        return jnp.sum(inner.excess(constraints) / self.units, -1)


class Rounds(Record):
    """A constrained trial.

    Attributes:
        inner: The inner solver's state.
        stage: The probes, a survey, a local round, a restoring or a rescue. Before any finite
            value, a search for one, or a wait for the engine's next starting point.
        lead: The lowest point of this round.
        merit: Its value to the inner solver.
        champion: The lowest feasible point that a round came to rest at, or else the first point.
        found: Whether there is such a feasible point.
        multipliers: The multipliers there.
        bound: The lowest merit of the last survey.
        residual: The largest residual after the last round.
        rounds: Local rounds since the last survey.
        blocked: The limits beyond which a value has been NaN.
        passed: Those beyond which a value has been finite.
        began: The share of the budget at which this round began.
        is_local_minimum: Whether the champion passed the inner solver's local test, if it has one.
        unseen: As the inner solver reported it after the last survey.
        starts: The user's, if there are any. Each round tells the inner solver their merits.
    """

    phase: Array
    nit: Array
    inner: Any
    lagrangian: Lagrangian
    stage: Array
    lead: Point
    merit: Array
    champion: Point
    found: Array
    multipliers: Array
    bound: Array
    residual: Array
    surveys: Array
    rounds: Array
    hits: Array
    began: Array
    ended: Array
    blocked: Array
    passed: Array
    is_local_minimum: Array | None
    unseen: Array | None
    starts: Point | None


@dataclasses.dataclass(frozen=True)
class Constrained(Solver):
    """`inner` under constraints. A batch's `values` are those of the merit function."""

    inner: Solver

    def __repr__(self) -> str:
        return repr(self.inner)

    @property
    def stops_itself(self) -> bool:
        return self.inner.stops_itself

    def done(self, state: Rounds) -> Array:
        return state.ended & self.stops_itself

    def verdict(self, state: Rounds) -> Array:
        # A feasible point at which the rounds never came to rest is no minimum.
        return jnp.where(state.found, self.inner.verdict(state.inner), int(Status.STALLED))

    def hits(self, state: Rounds) -> Array | None:
        return None if self.inner.hits(state.inner) is None else state.hits

    def _traits(self, features: Features) -> Traits:
        factor = 1 if self.stops_itself else _TIMED_ROUNDS
        inner = self.inner._traits(_without_constraints(features))
        return inner._replace(merit=_merit, handles_constraints=True, width=1, budget_factor=factor)

    def _report(self, state: Rounds, task: Task) -> Report:
        assert task.limits is not None
        now = state.lagrangian
        final = now.replace(multipliers=jnp.where(state.found, state.multipliers, now.multipliers))
        has_test, champion = state.is_local_minimum is not None, state.champion
        return Report(
            is_local_minimum=state.is_local_minimum,
            floor=champion.f - _margin(champion, now) if has_test else -jnp.inf,
            unseen=state.unseen,
            has_lead=state.stage != _WAIT,
            multipliers=final.in_users_units,
            weights=_weights(state.stage, now, task.limits),
            final_weights=_weights(jnp.asarray(_FINAL), final, task.limits),
        )

    def _warm_start(self, state: Rounds, known: Known, task: Task) -> Rounds:
        if (starts := task._starts) is not None and known.points is not None:
            leading = jax.tree.map(lambda table: table[: len(starts)], known[1:])
            state = state.replace(starts=Point(*leading))
        if (findings := known.findings) is None:
            return state
        # These serve the result of a search that is over. One that goes on measures them anew.
        hits = state.hits if findings.hits is None else findings.hits
        ones = jnp.ones_like(state.multipliers)
        lagrangian = _first_lagrangian(ones[0], ones).replace(multipliers=findings.multipliers)
        return state.replace(hits=hits, lagrangian=lagrangian)

    def _violation(self, state: Rounds, evaluation: Evaluation, limits: Limits) -> Array:
        units, eps = state.lagrangian.units, epsilon(evaluation.value)
        rounding = eps * jnp.minimum(units, _LARGEST_UNIT)
        # The spread may be that of far larger values. So it stands for their rounding only once the
        # rounds can get no nearer, and only where there is no room between the limits.
        is_at_rest = (state.stage == _RESTORE) | (state.residual <= eps)
        is_excused = is_at_rest & (limits.upper - limits.lower <= rounding)
        return limits.violation(evaluation.constraints, units, jnp.where(is_excused, rounding, 0))

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Rounds:
        assert task.limits is not None
        zeros, zero, count = jnp.zeros_like(task.limits.lower), jnp.zeros_like(fx), jnp.int32(0)
        first = Point(x, fx, zeros)
        goes_on = (fx < jnp.inf) | (random.uniform(random.fold(key, 1)) < _LED_STARTS)
        inner = self.inner.start(key, x, fx, _for_inner(task))
        report = self.inner._report(inner, _for_inner(task))
        return Rounds(
            phase=count,
            nit=count,
            inner=inner,
            lagrangian=_first_lagrangian(zero + 1, zeros),
            stage=jnp.where(goes_on, _PROBE, _WAIT).astype(jnp.int32),
            lead=first,
            merit=zero + jnp.inf,
            champion=first,
            found=jnp.asarray(False),
            multipliers=zeros,
            bound=zero - jnp.inf,
            residual=zero + jnp.inf,
            surveys=count,
            rounds=count,
            hits=count,
            began=zero,
            ended=jnp.asarray(False),
            blocked=zeros > 0,
            passed=zeros > 0,
            is_local_minimum=report.is_local_minimum,
            unseen=report.unseen,
            starts=None if task._starts is None else _unmeasured(task._starts, zeros.size),
        )

    def phases(self, task: Task) -> Sequence[Phase]:
        own = self.inner.phases(_for_inner(task))
        last = len(own) + 1

        @functools.cache  # Equal phases stay equal, and so are compiled once.
        def asking(ask: Callable[..., Ask] | None) -> Callable[..., Ask] | None:
            return ask and (lambda key, s, task: ask(key, s.inner, self._inner_task(s, task)))

        @functools.cache
        def telling(tell: Callable[..., Any]) -> Callable[..., Rounds]:
            return functools.partial(self._tell, tell, last)

        return (
            Phase(_ask_probes, functools.partial(_tell_probes, last)),
            *(Phase(asking(ask), telling(tell), gradient) for ask, tell, gradient in own),
            Phase(None, functools.partial(self._begin_round, last)),
        )

    def _inner_task(self, state: Rounds, task: Task) -> Task:
        task = _for_inner(task)
        if self.stops_itself:
            return task
        return task.replace(progress=jnp.minimum((task.progress - state.began) * _TIMED_ROUNDS, 1))

    def _tell(
        self,
        tell: Callable[..., Any],
        last: int,
        key: Array,
        state: Rounds,
        batch: Batch | None,
        task: Task,
    ) -> Rounds:
        within = self._inner_task(state, task)
        inner = tell(key, state.inner, batch, within)
        if batch is not None:
            state = _noted(state, batch, task)
        is_local = (state.stage == _SETTLE) | (state.stage == _RESTORE)
        over = self.inner.done(inner)
        if (is_settled := self.inner._report(inner, within).is_local_minimum) is not None:
            over |= is_local & is_settled
        if not self.stops_itself:
            over |= within.progress >= 1
        over |= (state.stage == _SEEK) & (state.merit <= 0)
        return state.replace(
            inner=inner,
            nit=state.nit + (inner.nit - state.inner.nit),
            phase=jnp.where(over, last, _outer_phase(inner, last)),
        )

    def _begin_round(self, last: int, key: Array, old: Rounds, _batch: None, task: Task) -> Rounds:
        assert task.limits is not None
        has_value, has_sought = jnp.isfinite(old.lead.f), old.stage == _SEEK
        opening = jnp.where(has_value, _SURVEY, jnp.where(has_sought, _WAIT, _SEEK))
        first = old.replace(stage=opening.astype(jnp.int32))
        state = choose((old.stage == _PROBE) | has_sought, first, self._review(old, task))
        weights = _weights(state.stage, state.lagrangian, task.limits)
        merit = _merit(weights, state.lead.f, state.lead.constraints)
        # Not left to `hold`, which cannot undo the replacing of a whole archive.
        begins = (old.phase == last) & ~(state.ended & self.stops_itself)
        inner = self.inner.start(key, state.lead.x, merit, _for_inner(task))
        if (starts := state.starts) is not None:
            known = Known(None, starts.x, _merit(weights, starts.f, starts.constraints))
            inner = self.inner._warm_start(inner, known, _for_inner(task))
        inner = choose(begins, inner, old.inner)
        began = old.began if self.stops_itself else task.progress
        return state.replace(inner=inner, phase=_outer_phase(inner, last), merit=merit, began=began)

    def _review(self, state: Rounds, task: Task) -> Rounds:
        """Enter the round that has ended, and choose the next."""
        limits, lead, now, eps = task.limits, state.lead, state.lagrangian, epsilon(state.merit)
        assert limits is not None
        surveyed, rescued = state.stage == _SURVEY, state.stage == _RESCUE
        residuals = now.residual(lead.constraints, limits)
        residual = jnp.max(jnp.abs(residuals))
        feasible = (
            self._violation(state, Evaluation(lead.f, constraints=lead.constraints), limits) == 0
        )
        stiffest = now.penalty >= eps**-0.9
        lost = ~(residual < _LOST)
        exhausted = stiffest | lost | (state.rounds >= _MOST_ROUNDS)
        barrier = _next_barrier(state, limits)
        is_barred = jnp.any((barrier > 0) | (now.barrier > 0))
        exhausted &= ~is_barred
        rested = feasible & ~rescued & ~is_barred & ((residual <= eps**0.6) | exhausted)

        # Near the end, rounding would spoil the multipliers. The penalty finishes the job.
        close = residual <= eps**0.45
        restores = stiffest & close & ~feasible & ~is_barred & (state.stage == _SETTLE)
        updated = now.multipliers + jnp.where(close | rescued, 0, now.penalty * residuals)
        slow = ~(residual <= state.residual / 10) & ~surveyed
        growth = jnp.where(close, 100, jnp.where(rescued, 1e3, jnp.where(slow, 10, 1)))
        stiffer = now.replace(multipliers=updated, penalty=now.penalty * growth, barrier=barrier)

        finer = now.in_finer_units(lead.constraints, limits)
        refines = restores & jnp.any(finer.units < now.units)
        stiffer = choose(refines, finer, stiffer)

        wins = rested & (~state.found | (lead.f < state.champion.f))
        champion, multipliers = choose(wins, (lead, updated), (state.champion, state.multipliers))
        bound, surveys = (
            jnp.where(surveyed, state.merit, state.bound),
            state.surveys + (surveyed | rescued),
        )
        found = state.found | rested
        proven = found & (champion.f - bound <= _margin(champion, now))
        settled = rested | (exhausted & ~restores)
        ended = proven | (settled & (surveys >= _MOST_SURVEYS)) | (rescued & ~feasible)
        rescue = settled & ~found & (surveys == 2)
        mild = now.replace(
            multipliers=multipliers,
            barrier=jnp.zeros_like(barrier),
            penalty=_FIRST_PENALTY
            * _STIFFENING ** jnp.minimum(surveys, _MOST_SURVEYS).astype(now.unit.dtype),
        )
        again = settled | ended
        stage = jnp.where(again, _SURVEY, jnp.where(restores & ~refines, _RESTORE, _SETTLE))
        hits, report = (
            self.inner.hits(state.inner),
            self.inner._report(state.inner, _for_inner(task)),
        )
        return state.replace(
            lagrangian=choose(again, mild, stiffer),
            stage=jnp.where(rescue, _RESCUE, stage).astype(jnp.int32),
            lead=choose(again & (found | lost), champion, lead),
            champion=champion,
            found=found,
            multipliers=multipliers,
            bound=bound,
            residual=jnp.where(refines, jnp.inf, residual),
            surveys=surveys,
            rounds=jnp.where(again, 0, state.rounds + 1),
            hits=state.hits if hits is None else jnp.where(surveyed, hits, state.hits),
            is_local_minimum=choose(wins, report.is_local_minimum, state.is_local_minimum),
            unseen=choose(surveyed, report.unseen, state.unseen),
            ended=ended,
        )


def _without_constraints(features: Features) -> Features:
    """As the inner solver sees the problem. The merit function is no sum of squares."""
    return features._replace(has_constraints=False, has_residuals=False)


def _for_inner(task: Task) -> Task:
    return task.replace(_features=_without_constraints(task._features))


def _margin(point: Point, now: Lagrangian) -> Array:
    """Values within this of the point's are the same, as far as the rounds can tell."""
    return epsilon(point.f) ** 0.45 * (jnp.abs(point.f) + 1e-3 * now.unit)


def _unmeasured(points: Array, constraints: int) -> Point:
    table = jnp.full((len(points), 1 + constraints), jnp.nan, points.dtype)
    return Point(points, table[:, 0], table[:, 1:])


def _weights(stage: Array, now: Lagrangian, limits: Limits) -> Array:
    """All that `_merit` reads, as one vector, which the objective's program takes."""
    scalars = jnp.stack([stage.astype(now.unit.dtype), now.unit, now.penalty])
    return jnp.hstack(
        [scalars, now.units, now.multipliers, now.barrier, limits.lower, limits.upper]
    )


def _merit(weights: Array, f: Array, constraints: Array) -> Array:
    stage, unit, penalty = weights[:3]
    units, multipliers, barrier, lower, upper = weights[3:].reshape(5, -1)
    now, limits = (
        Lagrangian(unit, units, multipliers, penalty, barrier),
        Limits(lower, upper, upper),
    )
    violation = jnp.max(limits.excess(constraints), -1)
    value = now.value(f, constraints, limits)
    value = jnp.where((stage == _RESCUE) | (stage == _RESTORE), violation, value)
    # The first finite value wins a search for one.
    distance = jnp.where(jnp.isfinite(f), -1, now.distance(constraints, limits))
    value = jnp.where(stage == _SEEK, distance, jnp.where(jnp.isfinite(f), value, jnp.inf))
    return jnp.where(stage == _FINAL, f + jnp.sum(now.in_users_units * constraints, -1), value)


def _outer_phase(inner: Any, last: int) -> Array:
    """A phase that the inner solver lacks must not pass for the probes, or for the review."""
    phase = inner.phase + 1
    return jnp.where((phase > 0) & (phase < last), phase, last + 1)


def _first_lagrangian(unit: Array, units: Array) -> Lagrangian:
    zeros = jnp.zeros_like(units)
    return Lagrangian(unit, units, zeros, jnp.full_like(unit, _FIRST_PENALTY), zeros)


def _next_barrier(state: Rounds, limits: Limits) -> Array:
    now = state.lagrangian
    is_wall = state.blocked & ~state.passed & (limits.lower < limits.upper)
    is_due = (state.stage != _RESCUE) & (state.rounds < _BARRIER_ROUNDS)
    first = _FIRST_BARRIER * (1 + jnp.abs(state.lead.f) / now.unit)
    return jnp.where(is_wall & is_due, first / _FADING ** state.rounds.astype(first.dtype), 0)


def _ask_probes(key: Array, state: Rounds, task: Task) -> Ask:
    return Ask(jnp.vstack([state.lead.x, task.box.sample(key, (_PROBES - 1,))]))


def _tell_probes(last: int, key: Array, state: Rounds, batch: Batch, task: Task) -> Rounds:
    """Take the units from the probes. The first round begins at the first with a value, if any."""
    f, constraints = batch.evaluation.value, batch.evaluation.constraints
    units = spread(jnp.column_stack([f, constraints]))
    row = jnp.argmax(jnp.isfinite(f))
    first = Point(batch.points[row], f[row], constraints[row])
    return state.replace(
        lagrangian=_first_lagrangian(units[0], units[1:]),
        lead=first,
        champion=first,
        phase=jnp.int32(last),
    )


def _noted(state: Rounds, batch: Batch, task: Task) -> Rounds:
    assert task.limits is not None
    f, constraints = batch.evaluation.value, batch.evaluation.constraints
    beyond = task.limits.excess(constraints) > 0
    state = state.replace(
        blocked=state.blocked | jnp.any(beyond & jnp.isnan(f)[:, None], 0),
        passed=state.passed | jnp.any(beyond & jnp.isfinite(f)[:, None], 0),
    )
    row = jnp.argmin(batch.values)
    lowest = Point(batch.best, f[row], constraints[row]), batch.fbest
    lead, merit = choose(batch.fbest < state.merit, lowest, (state.lead, state.merit))
    return state.replace(lead=lead, merit=merit)

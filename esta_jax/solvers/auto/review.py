"""The review after each epoch: enter what it found, and then stop or plan the next.

The runs of all searches stand side by side in one table.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.status import Status
from esta_jax.solvers.auto import budget, evidence, incumbent, starts, stopping
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.solvers.auto.portfolio import AutoState, Portfolio, vector
from esta_jax.solvers.auto.search import (
    HOPELESS,
    Context,
    Flag,
    Needs,
    Outcome,
    Plan,
    Runs,
    Summary,
    is_fit,
    is_large,
)
from esta_jax.xla.fusion import once

# A gain this share of the scale away counts as one in another basin.
_BASIN = 1e-2
# The rounds of one step by differences: its value, and then its gradient.
_ONE_STEP = 2


class _Table:
    """The runs of all searches."""

    def __init__(self, summaries: Sequence[Summary]) -> None:
        own = [summary.runs for summary in summaries]
        self._counts = [runs.f.size for runs in own]
        self._owners = np.repeat(np.eye(len(own), dtype=bool), self._counts, 1)
        x = jnp.column_stack([runs.x for runs in own])
        self.runs: Any = Runs(x, *map(self._joined, list(zip(*own, strict=True))[1:]))

    def any(self, flags: Array) -> Array:
        """For each search, whether one of its runs has the flag."""
        return jnp.any(self._owners & flags, 1)

    def each(self, flags: Array) -> Array:
        """For each run, the flag of its search."""
        return jnp.any(self._owners & flags[:, None], 0)

    def split(self, flags: Array) -> list[Array]:
        return jnp.split(flags, np.cumsum(self._counts)[:-1])

    def _joined(self, fields: Sequence[Any]) -> Any:
        pieces = [
            (jnp if isinstance(field, Array) else np).broadcast_to(field, count)
            for field, count in zip(fields, self._counts, strict=True)
        ]
        traced = [piece for piece in pieces if isinstance(piece, Array)]
        return jnp.concatenate(pieces, dtype=traced[0].dtype) if traced else np.concatenate(pieces)


class _Epoch(NamedTuple):
    """What the planning needs to know of the epoch that has ended.

    Attributes:
        ended: For each search, its runs that are over.
        leads: The searches that hold the best value with a run under way.
        needs: Each field has an entry for each search.
        has_room_for_lead: Whether a run from a lead could begin.
    """

    ended: list[Array]
    leads: Array
    needs: Any
    has_room_for_lead: Array


def review(portfolio: Portfolio, key: Array, state: AutoState, _batch: None) -> AutoState:
    return _planned(portfolio, key, *_entered(portfolio, state))


def _entered(portfolio: Portfolio, state: AutoState) -> tuple[AutoState, _Epoch]:
    """With the new best point, and the evidence of the runs that have ended."""
    task, test, context = portfolio.task, portfolio.local_test, portfolio.context(state)
    (*states, tested), (took_part, was_tested) = state.parts, _apart(state.takes_part)
    pairs = list(zip(portfolio.searches, states, strict=True))
    old = test.measured(tested, was_tested, context)
    best, gains, is_new = incumbent.lowered(old, state.best, state.fbest, context.tol)
    summaries = [search.summary(own, context._replace(best=best)) for search, own in pairs]
    table = _Table(summaries)
    runs, has_run = table.runs, table.each(took_part)

    # Under constraints, a sampler's value below the best is only a lead.
    lows = runs.f if state.feasibility is None else jnp.where(runs.f < best.fbest, jnp.inf, runs.f)
    is_lowest = once((lows == jnp.min(lows)) & has_run)
    finders = table.any(is_lowest) & is_new
    best = _described(best, summaries, finders, took_part & ~gains, context)

    same_value = once(jnp.abs(runs.f - best.fbest) <= once(best.margin(context.tol)))
    # Around a rough minimum there may be others at any distance.
    is_near = best.is_near(runs.x, best.best) & (runs.f < jnp.inf)
    same_point = once(is_near & (best.is_smooth | same_value))
    ended = _ends(runs, same_value, same_point, best, old, context)
    ended = once(ended & runs.is_under_way & (has_run | (runs.f < jnp.inf)))
    is_polished = table.any(ended & (same_value | (runs.is_from_best & ~gains)))
    is_polished = jnp.any(is_polished & portfolio.policy.polishes)
    if portfolio.policy.polishes.any():  # Descents that jam on a kink do so at different points.
        is_polished |= state.evidence.is_unanimous & ~gains
    best = test.judged(tested, best, old, is_polished, context)

    early = jnp.min(jnp.where(runs.is_young, runs.f, jnp.inf))
    seen = state.evidence.replace(fearly=jnp.minimum(state.evidence.fearly, early))
    # The range is that of the descents, and so it measures only their gains.
    is_descent = jnp.any(table.any(is_lowest) & portfolio.policy.finishes)
    weight = seen.weight(old.fbest - best.fbest, best.fbest)
    gain = gains * jnp.where(is_new & ~is_descent, 1, weight)
    kinds = ended & runs.is_fresh, ended & runs.is_independent
    ends = evidence.Ends(runs.x, runs.f, *kinds, same_point, same_value)
    is_far = jnp.any(jnp.abs(best.best - old.best) > _BASIN * old.scale)
    wins = table.any(is_lowest & ~runs.is_from_best) & gains & is_far
    tries = vector([summary.tries for summary in summaries]).astype(task.box.dtype)
    state = state.replace(
        nit=state.nit + jnp.any(ended),
        incumbent=best,
        evidence=evidence.counted(seen, ends, best, old, is_new, task.box),
        budget=budget.entered(state.budget, took_part, tries, gain, finders, wins),
        feasibility=state.feasibility and state.feasibility.softened(is_new),
    )

    goes_on, context = runs.is_under_way & ~ended, portfolio.context(state)
    own_ends, confirms = table.split(ended), table.split(ends.is_independent & same_point)
    outcomes = [
        Outcome(summary.runs, own, confirm, gains, runs._replace(is_under_way=goes_on))
        for summary, own, confirm in zip(summaries, own_ends, confirms, strict=True)
    ]
    concluded = [s.conclude(own, o, context) for (s, own), o in zip(pairs, outcomes, strict=True)]
    return state.replace(parts=(*(own for own, _ in concluded), tested)), _Epoch(
        ended=own_ends,
        leads=table.any(goes_on & (same_value | runs.may_lead)),
        needs=Needs(*map(vector, zip(*(needs for _, needs in concluded), strict=True))),
        has_room_for_lead=jnp.any(runs.takes_leads & ~goes_on),
    )


def _described(
    best: Incumbent, summaries: Sequence[Summary], finders: Array, saw_it: Array, context: Context
) -> Incumbent:
    """With what the searches have seen of the best point, or of the way to it."""
    scale, inert, has_effect = best.scale, best.inert, best.has_effect
    for place, summary in enumerate(summaries):
        if summary.scale is not None:
            scale = jnp.where(finders[place] & (summary.scale > 0), summary.scale, scale)
        if summary.inert is not None:
            inert |= summary.inert & saw_it[place]
        if summary.has_effect is not None:
            has_effect |= summary.has_effect
    return incumbent.rescaled(best.replace(inert=inert, has_effect=has_effect), scale, context.box)


def _ends(
    runs: Any, same_value: Array, same_point: Array, best: Incumbent, old: Incumbent, c: Context
) -> Array:
    """A run ends where it is stuck, too slow to catch up, or at the known minimum."""
    is_hopeless = HOPELESS * runs.spread < runs.f - best.fbest
    # Near the best point a run may still get lower, which only a costly one forgoes.
    ties = ((same_value | same_point) if c.task.is_costly else same_value) & (runs.f >= old.fbest)
    # The first to arrive goes on until it is stuck, since noise may hide its progress.
    ties &= runs.ends_at_tie & (c.evidence.hits > 0)
    is_there = runs.ends_near_minimum & same_point & (best.is_local_minimum & best.is_smooth)
    return runs.has_ended | is_hopeless | ties | is_there


def _planned(portfolio: Portfolio, key: Array, state: AutoState, epoch: _Epoch) -> AutoState:
    """With the next epoch shared out and its runs begun, or else ended."""
    policy, test, context = portfolio.policy, portfolio.local_test, portfolio.context(state)
    best, spent, needs, task = state.incumbent, state.budget, epoch.needs, portfolio.task
    interrupting = portfolio.interrupting(state.parts)
    leads = epoch.leads | interrupting | needs.waits
    wants = once(_wants_more(portfolio, state) | needs.new_runs)
    must_finish, must_polish = test.must_finish(best) & ~jnp.any(leads), test.must_polish(best)
    helpers = test.helpers(best, must_finish, context)
    active = once(wants | leads | needs.epoch | helpers)
    spent, has_share = budget.scheduled(
        spent, policy, active, leads, best.is_smooth, task.is_costly or is_large(task)
    )
    takes_part, begins = has_share | (policy.finishes & must_finish), wants & has_share
    if policy.interrupts.any():  # Such an epoch stands outside the budget.
        is_held = jnp.any(interrupting | needs.waits)
        holders = jnp.where(jnp.any(interrupting), interrupting, policy.opens)
        spent, takes_part = choose(is_held, (state.budget, holders), (spent, takes_part))
        begins &= ~is_held

    known = state.feasibility
    follows_lead: Flag = False
    if known is not None:
        follows_lead = known.has_lead(best) & epoch.has_room_for_lead
        known = choose(follows_lead, known.handed_over(), known)
    polishes_now = must_polish & best.is_probed & ~jnp.any(wants | leads)
    orders = must_finish, must_polish, polishes_now, follows_lead
    drawing, testing, *keys = random.split(key, 2 + len(portfolio.searches))
    fresh = starts.for_each(drawing, [s.policy.starts for s in portfolio.searches], best, task.box)
    context, (*states, tested) = context._replace(epochs=spent.epochs), state.parts
    for place, search in enumerate(portfolio.searches):
        plan = Plan(takes_part[place], epoch.ended[place], begins[place], fresh[place], *orders)
        states[place] = search.restart(keys[place], states[place], plan, context)
    tested = test.restarted(testing, tested, context)
    is_tested = test.is_due(tested, takes_part, leads, context)

    best = best.replace(finishes_due=best.finishes_due - must_finish)
    ended = ~jnp.any(active) & ~is_tested
    state = state.replace(
        nit=state.nit + (ended & ~jnp.any(jnp.concatenate(epoch.ended))),
        ended=ended,
        status=_status(best, context),
        incumbent=best,
        budget=spent,
        feasibility=known,
        parts=(*states, tested),
        takes_part=jnp.append(takes_part, is_tested),
    )
    phase = portfolio.next_phase(state)
    return state.replace(phase=phase, turn=_first_turn(portfolio, needs.waits))


def _wants_more(portfolio: Portfolio, state: AutoState) -> Array:
    """By the stopping rule, for each search."""
    policy, context = portfolio.policy, portfolio.context(state)
    best, spent, seen = state.incumbent, state.budget, state.evidence
    own = zip(*(search.patience(context) for search in portfolio.searches), strict=True)
    tries_since_gain = spent.tries - spent.tries_at_gain
    wants = stopping.wants_more(
        stopping.Patience(*(vector(field).astype(context.box.dtype) for field in own)),
        context.patience,
        tries_since_gain,
        spent.tries_at_own_gain,
        spent.promise(policy, best.is_smooth),
        seen.novelty(best.fbest),
        seen.confirmations,
    )
    if policy.must_earn.any():
        wants &= ~policy.must_earn | (spent.wins > 0) | (tries_since_gain < 0.5)
    return wants


def _first_turn(portfolio: Portfolio, waits: Array) -> Array:
    """While a search waits, the one that opens has only the last step of its stage."""
    rounds = [search.policy.stage.rounds for search in portfolio.searches if search.policy.opens]
    skipped = int(max(rounds, default=_ONE_STEP)) - _ONE_STEP
    return jnp.where(jnp.any(waits), skipped, 0).astype(jnp.int32)


def _status(best: Incumbent, context: Context) -> Array:
    passes = best.is_local_minimum
    if is_fit(context.task._features):
        # A fit that ignores parameters which matter elsewhere has not found what it was to fit.
        passes &= ~jnp.any(best.inert & best.has_effect)
    return jnp.where(passes, int(Status.CONVERGED), int(Status.STALLED)).astype(jnp.int32)


def _apart(takes_part: Array) -> tuple[Array, Array]:
    """The flags of the searches, and that of the local test."""
    return takes_part[:-1], takes_part[-1]

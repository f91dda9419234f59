"""The rounds of an epoch. In each, the searches of one stage share one batch."""

import itertools
import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.protocol import Ask, Batch, Known
from esta_jax.core.pytree import Record, static
from esta_jax.core.units import reflect
from esta_jax.solvers.auto import feasibility, filling
from esta_jax.solvers.auto.portfolio import AutoState, Portfolio
from esta_jax.solvers.auto.search import Answers, Stage

T = TypeVar("T")

# The deviation of the survey's points from the starting point, as a share of the scale.
_SURVEY_SIGMA = 0.4


class _Memo(Record):
    """The parts' own memos, where their rows end, and the rows that only fill the batch."""

    memos: list
    fillers: Array | None
    ends: tuple[int, ...] = static()


def ask(portfolio: Portfolio, key: Array, state: AutoState, stage: Stage) -> Ask:
    places, context = portfolio.members(stage), portfolio.context(state)
    widening, *keys = random.split(key, 1 + len(places))
    asks = [
        portfolio.parts[place].ask(own, state.parts[place], context)
        for place, own in zip(places, keys, strict=True)
    ]
    wanted = [one.wanted & state.takes_part[place] for place, one in zip(places, asks, strict=True)]
    joined = Ask(jnp.concatenate([one.points for one in asks]), jnp.concatenate(wanted))
    offered = portfolio.parts[places[-1]].policy.spares
    joined, fillers = _filled(portfolio, widening, joined, state, offered)
    ends = list(itertools.accumulate(len(one.points) for one in asks))
    if offered:
        ends[-1] = len(joined.points)
    return joined._replace(memo=_Memo([one.memo for one in asks], fillers, tuple(ends)))


def tell(
    portfolio: Portfolio, _key: Array, state: AutoState, batch: Batch, stage: Stage
) -> AutoState:
    places, memo = portfolio.members(stage), batch.memo
    repairing = [place for place in places if portfolio.parts[place].policy.repairs]
    if state.feasibility is None:
        # Inside an augmented Lagrangian, the constraints are in the values already.
        values, evaluation = batch.values, batch.evaluation or Evaluation(None)
        evaluation = evaluation._replace(value=values, gradient=batch.gradients, constraints=None)
    else:
        state, batch = _ranked(state, batch)
        values, evaluation = batch.values, batch.evaluation
        if not repairing:
            state, values = _as_samples(portfolio, state, batch)
    values, evaluation = filling.hidden(values, evaluation, memo.fillers)
    rows = Answers(batch.points, values, evaluation, None)

    context, parts = portfolio.context(state), list(state.parts)
    for place, own, first, end in zip(places, memo.memos, (0, *memo.ends), memo.ends, strict=False):
        answers = _sliced(rows, first, end)._replace(memo=own)
        told = portfolio.parts[place].tell(parts[place], answers, context)
        parts[place] = choose(len(places) == 1 or state.takes_part[place], told, parts[place])
    state = _lowered(state.replace(parts=tuple(parts)), batch.best, batch.fbest)
    for place in repairing:
        state = _repaired(state, portfolio.parts[place].repairs(parts[place], context), batch)

    is_over = ~portfolio.has_points(state, stage)
    if stage.rounds < math.inf:
        is_over |= state.turn + 1 >= stage.rounds
    following = portfolio.next_phase(state, portfolio.stages.index(stage) + 1)
    return state.replace(
        phase=jnp.where(is_over, following, state.phase),
        turn=jnp.where(is_over, 0, state.turn + 1),
    )


def ask_survey(portfolio: Portfolio, key: Array, state: AutoState) -> Ask:
    """Points all over the box, which show the units of f and of the constraints."""
    (drawing, widening), box = random.split(key), portfolio.task.box
    steps = random.normal(drawing, (_survey_rows(portfolio), box.size), box.dtype)
    points = reflect(state.best + _SURVEY_SIGMA * state.incumbent.scale * steps, box)
    return _filled(portfolio, widening, Ask(points), state)[0]


def tell_survey(portfolio: Portfolio, _key: Array, state: AutoState, batch: Batch) -> AutoState:
    assert state.feasibility is not None
    points, evaluation = _sliced((batch.points, batch.evaluation), 0, _survey_rows(portfolio))
    state, batch = _ranked(state.replace(feasibility=state.feasibility.in_units(evaluation)), batch)
    state = _lowered(_as_samples(portfolio, state, batch)[0], batch.best, batch.fbest)
    known = Known(None, points, evaluation.value, evaluation.constraints)
    state = portfolio.informed(state, known, is_warm_start=False)
    return state.replace(phase=portfolio.next_phase(state))


def _survey_rows(portfolio: Portfolio) -> int:
    return filling.filled(8 + int(6 * math.log(max(portfolio.task.box.size, 2))), portfolio.width)


def _filled(
    portfolio: Portfolio, key: Array, ask: Ask, state: AutoState, offered: int = 0
) -> tuple[Ask, Array | None]:
    best = state.incumbent.replace(best=state.best)
    return filling.widened(key, ask, best, portfolio.task, portfolio.width, offered)


def _sliced(rows: T, first: int, end: int) -> T:
    return jax.tree.map(
        lambda table: table if end - first == len(table) else table[first:end], rows
    )


def _lowered(state: AutoState, x: Array, f: Array) -> AutoState:
    best, fbest = choose(f < state.fbest, (x, f), (state.best, state.fbest))
    return state.replace(best=best, fbest=fbest)


def _ranked(state: AutoState, batch: Batch) -> tuple[AutoState, Batch]:
    """The batch with merits for its values."""
    assert state.feasibility is not None
    known = state.feasibility.with_walls(batch.evaluation)
    merits = known.merit(batch.evaluation)
    row = jnp.argmin(merits)
    ranked = batch._replace(values=merits, best=batch.points[row], fbest=merits[row])
    return state.replace(feasibility=known), ranked


def _as_samples(portfolio: Portfolio, state: AutoState, batch: Batch) -> tuple[AutoState, Array]:
    """With the values that samplers see. A penalty is of use only if someone repairs the leads."""
    known, values = state.feasibility, batch.values
    assert known is not None
    if portfolio.task.has_gradient:  # Otherwise there is no `grad_norm` to use the multipliers.
        known = known.with_answer(batch.evaluation, known.multipliers[:, None])
    if portfolio.policy.repairs.any():
        known, values = known.penalized(batch, state.fbest)
    return state.replace(feasibility=known), values


def _repaired(state: AutoState, repairs: feasibility.Repairs, batch: Batch) -> AutoState:
    """Only these points are allowed the constraints' tolerance: samples would use it up."""
    known, run = state.feasibility, jnp.argmin(repairs.merit)
    assert known is not None
    if batch.gradients is not None:
        known = known.with_answer(batch.evaluation, repairs.multipliers)
    lowest = jax.tree.map(lambda field: field[..., run], repairs)
    return _lowered(state.replace(feasibility=known.with_descent(lowest)), lowest.x, lowest.merit)

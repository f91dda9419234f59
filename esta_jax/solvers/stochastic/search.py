"""The phases of a search for the lowest mean. Each decides which of its points share a key.

CMA-ES compares its candidates, generation by generation. Now and then a descent by Adam challenges
its centre, in a duel on fresh keys. The answer is the recent average of the better candidates,
which noise shakes less, unless the centre wins a duel. Its value is estimated on keys that had no
part in choosing it.
"""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Batch, Estimate, Known, Phase, Report, Task
from esta_jax.core.pytree import Record
from esta_jax.core.status import Status
from esta_jax.core.units import box_scale
from esta_jax.solvers.auto.filling import filled
from esta_jax.solvers.auto.samplers import cma_es
from esta_jax.solvers.stochastic import comparison

_NOMINATE, _ASSESS, _DUEL, _COMPARE, _DESCEND, _ADAPT = range(6)

_ROWS = 32
# The centre is assessed whenever the evaluations have grown by this share or count, on this share.
_GROWTH, _FEWEST_BETWEEN, _ASSESSED_SHARE = 0.08, 8 * _ROWS, 0.008
# The average remembers this share of the evaluations, and loses by this many standard errors.
_REMEMBERED, _LEAD = 0.2, 1.0
# A descent's steps, the keys of each, and its first rate as a share of CMA-ES's step size.
_STEPS, _KEYS_OF_A_STEP, _FIRST_RATE = 32, 4, 0.3
# It wins a duel by this many standard errors. After each loss it waits twice as many turns.
_MARGIN, _FIRST_WAIT = 1.5, 4
# A mean at the target is confirmed on so many fresh keys, and by so many standard errors.
_FEWEST_CONFIRMING, _MOST_CONFIRMING, _CONFIDENCE = 4 * _ROWS, 32 * _ROWS, 3


class Tally(Record):
    """The values at one point so far: their mean, and the sum of their squared deviations."""

    x: Array
    count: Array
    mean: Array
    squares: Array

    @property
    def stderr(self) -> Array:
        return jnp.sqrt(self.squares / (self.count * (self.count - 1)))

    def anew(self, x: Array) -> "Tally":
        return Tally(x, *[jnp.zeros_like(self.count)] * 3)

    def added(self, values: Array, counts: Array) -> "Tally":
        """Chan's update, which loses no digits to a large mean."""
        more = jnp.sum(counts, dtype=values.dtype)
        own = jnp.sum(jnp.where(counts, values, 0)) / jnp.maximum(more, 1)
        count, gap = self.count + more, own - self.mean
        squares = jnp.sum(jnp.where(counts, values - own, 0) ** 2)
        share = more / jnp.maximum(count, 1)
        squares += jnp.where(self.count > 0, gap**2 * self.count * share, 0)
        return Tally(self.x, count, self.mean + gap * share, self.squares + squares)


class Challenge(Record):
    """A descent from the centre, and then its duel. `gains` tallies the differences there."""

    x: Array
    adam: Any
    step: Array
    rate: Array
    wait: Array
    due: Array
    gains: Tally


class StochasticState(Record):
    """`answer` is the last assessment that ended, and `assessed` the one under way."""

    phase: Array
    nit: Array
    spent: Array
    spent_at_answer: Array
    status: Array
    ended: Array
    answer: Tally
    assessed: Tally
    is_confirming: Array
    meets_target: Array
    average: Array
    strategy: cma_es.Strategy
    comparison: comparison.Comparison
    challenge: Challenge | None


def report(state: StochasticState) -> Report:
    tally = choose(state.answer.count > 0, state.answer, state.assessed)
    is_known = tally.count > 0
    return Report(
        estimate=Estimate(tally.x, tally.mean, tally.stderr, is_known, state.meets_target)
    )


def warm_start(state: StochasticState, known: Known) -> StochasticState:
    findings = known.findings
    assert findings is not None and findings.stderr is not None
    count = jnp.where(findings.stderr >= 0, 2, 0).astype(findings.stderr.dtype)
    return state.replace(answer=state.answer.replace(count=count, squares=2 * findings.stderr**2))


def check_patience(patience: Any) -> None:
    """A traced value cannot raise, so `start` gives its trials the status `INVALID_INPUT`."""
    if isinstance(patience, numbers.Real) and patience == 0:
        raise ValueError(
            "stochastic=True needs a patience above 0: under noise, no descent can tell that it "
            "has reached a minimum. Leave patience at 1, or lower it for a shorter search."
        )


def start(
    key: Array, x: Array, fx: Array, task: Task, width: int, patience: float
) -> StochasticState:
    box, zero, count = task.box, jnp.zeros_like(fx), jnp.int32(0)
    rows = filled(2 * cma_es.usual_population(x.size), width)
    run = cma_es.init(x, box_scale(box, x), zero + cma_es.FIRST_SIGMA, zero + 1, rows)
    blank, is_refused = Tally(x, zero, zero, zero), jnp.asarray(patience == 0)
    challenge, no = None, jnp.asarray(False)
    if task.has_gradient:
        wait = count + _FIRST_WAIT
        challenge = Challenge(x, _adam().init(x), count, zero + _FIRST_RATE, wait, wait, blank)
    return StochasticState(
        phase=jnp.int32(_ASSESS),
        nit=count,
        spent=zero,
        spent_at_answer=zero,
        status=jnp.where(is_refused, int(Status.INVALID_INPUT), count - 1),
        ended=is_refused,
        answer=blank.replace(mean=fx),
        assessed=blank,
        is_confirming=no,
        meets_target=no,
        average=x,
        strategy=run,
        comparison=comparison.init(key, rows, zero),
        challenge=challenge,
    )


def phases(task: Task, patience: float, stops: bool) -> Sequence[Phase]:
    assessing = Phase(_ask_assessment, _tell_assessment)
    return (
        Phase(_ask_nomination, _tell_nomination),
        assessing,
        Phase(_ask_duel, _tell_duel) if task.has_gradient else assessing,
        Phase(_ask_comparison, functools.partial(_tell_comparison, patience)),
        Phase(_ask_descent, _tell_descent, gradient=True) if task.has_gradient else assessing,
        Phase(None, functools.partial(_adapt, patience, stops)),
    )


def _adapt(
    patience: float, stops: bool, key: Array, state: StochasticState, _batch: None, task: Task
) -> StochasticState:
    old, box = state.comparison, task.box
    new, run, middle, has_converged = comparison.adapted(key, old, state.strategy, box)
    status = jnp.where(new.keys > patience * comparison.MOST_KEYS, int(Status.NOISY), -1)
    status = jnp.where(has_converged, int(Status.CONVERGED), status)
    undecided = jnp.where(state.answer.squares > 0, int(Status.NOISY), int(Status.STALLED))
    status = jnp.where(old.is_tied, undecided, status).astype(jnp.int32)
    cost = old.taken.astype(box.dtype) * len(old.sums)
    weight = jnp.minimum(cost / (_REMEMBERED * state.spent), 1)
    state = state.replace(
        nit=state.nit + 1,
        status=status if stops else state.status,
        average=state.average + weight * (middle - state.average),
        strategy=run,
        comparison=new,
    )
    return _going_on(state, box)


def _adam() -> Any:
    import optax  # Only here: its import takes a while.

    return optax.scale_by_adam(eps=0, eps_root=float(np.finfo(np.float32).tiny))


def _on_fresh_keys(key: Array, points: Array, distinct: int) -> Ask:
    """The rows take `distinct` keys in turn."""
    return Ask(points, keys=jnp.tile(random.bits(key, (distinct, 2)), (len(points) // distinct, 1)))


def _going_on(state: StochasticState, box: Box) -> StochasticState:
    """To an assessment if one is due, or else to a challenge, or else to a comparison."""
    since = state.spent - state.spent_at_answer
    assesses = (since >= jnp.maximum(_GROWTH * state.spent, _FEWEST_BETWEEN)) | (state.status >= 0)
    phase, challenge, centre = jnp.int32(_COMPARE), state.challenge, box.clip(state.strategy.mean)
    if challenge is not None:
        phase = jnp.where(state.nit >= challenge.due, _DESCEND, phase)
        challenge = challenge.replace(x=centre, adam=_adam().init(centre), step=jnp.int32(0))
    return state.replace(phase=jnp.where(assesses, _NOMINATE, phase), challenge=challenge)


def _ask_pairs(key: Array, first: Array, second: Array, task: Task) -> Ask:
    return _on_fresh_keys(key, jnp.repeat(jnp.stack([first, second]), _ROWS // 2, 0), _ROWS // 2)


def _gains(tally: Tally, batch: Batch) -> Tally:
    """By how much the second of a pair is lower, on each key."""
    first, second = batch.values.reshape(2, -1)
    return tally.added(first - second, jnp.ones(len(first), bool))


def _ask_nomination(key: Array, state: StochasticState, task: Task) -> Ask:
    return _ask_pairs(key, state.average, state.strategy.mean, task)


def _tell_nomination(
    key: Array, state: StochasticState, batch: Batch, task: Task
) -> StochasticState:
    gains = _gains(state.assessed.anew(state.average), batch)
    x = jnp.where(gains.mean < _LEAD * gains.stderr, state.average, state.strategy.mean)
    return state.replace(
        phase=jnp.int32(_ASSESS),
        assessed=state.assessed.anew(task.box.clip(x)),
        spent=state.spent + _ROWS,
    )


def _ask_assessment(key: Array, state: StochasticState, task: Task) -> Ask:
    return _on_fresh_keys(key, jnp.tile(state.assessed.x, (_ROWS, 1)), _ROWS)


def _tell_assessment(
    key: Array, state: StochasticState, batch: Batch, task: Task
) -> StochasticState:
    tally = state.assessed.added(batch.values, batch.values < jnp.inf)
    state = state.replace(assessed=tally, spent=state.spent + _ROWS)
    # A failure is no sample. The last answer then stands, unless there is none.
    has_failed = jnp.any(batch.values == jnp.inf)
    assert task._target is not None
    is_low = (tally.mean <= task._target) & ~has_failed
    is_sure = is_low & (tally.mean + _CONFIDENCE * tally.stderr <= task._target)
    is_decided = (tally.count >= _FEWEST_CONFIRMING) & (is_sure | ~is_low)
    is_decided |= tally.count >= _MOST_CONFIRMING
    is_enough = tally.count >= _ASSESSED_SHARE * state.spent
    is_over = has_failed | jnp.where(state.is_confirming, is_decided, is_enough)
    answer = choose(has_failed & (state.answer.count > 0), state.answer, tally)
    confirms = is_low & ~state.is_confirming
    over = state.replace(
        answer=answer,
        assessed=choose(confirms, tally.anew(tally.x), tally),
        is_confirming=confirms,
        meets_target=state.is_confirming & is_sure,
        spent_at_answer=state.spent,
        ended=(state.status >= 0) & ~confirms,
    )
    over = over.replace(status=jnp.where(has_failed & over.ended, int(Status.STALLED), over.status))
    over = choose(confirms, over, _going_on(over, task.box))
    return choose(is_over, over, state)


def _ask_comparison(key: Array, state: StochasticState, task: Task) -> Ask:
    points = comparison.candidates(state.comparison, state.strategy, task.box).points
    return _on_fresh_keys(key, points, 1)._replace(memo=key)


def _tell_comparison(
    patience: float, key: Array, state: StochasticState, batch: Batch, task: Task
) -> StochasticState:
    (drawing, moving), run = random.split(key), state.strategy
    new, is_over = comparison.tell(drawing, state.comparison, run, batch, state.nit, patience)
    # Until the first generation is over, the average is the starting point.
    centre = comparison.first_centre(moving, new, state.average, task.box)
    return state.replace(
        strategy=run.replace(mean=jnp.where((state.nit == 0) & (new.taken == 0), centre, run.mean)),
        comparison=new,
        spent=state.spent + len(batch.values),
        phase=jnp.where(is_over, _ADAPT, state.phase),
    )


def _ask_descent(key: Array, state: StochasticState, task: Task) -> Ask:
    assert state.challenge is not None
    points = jnp.tile(state.challenge.x, (_KEYS_OF_A_STEP, 1))
    return _on_fresh_keys(key, points, _KEYS_OF_A_STEP)


def _tell_descent(key: Array, state: StochasticState, batch: Batch, task: Task) -> StochasticState:
    old, run, box = state.challenge, state.strategy, task.box
    assert old is not None and batch.gradients is not None
    gradients = batch.gradients
    gradient = jnp.mean(jnp.where(jnp.isfinite(gradients), gradients, 0), 0) * run.scale
    direction, adam = _adam().update(gradient, old.adam)
    rate = old.rate * run.sigma * (1 - old.step.astype(box.dtype) / _STEPS)
    x = box.clip(old.x - rate * run.scale * direction)
    return state.replace(
        challenge=old.replace(x=x, adam=adam, step=old.step + 1, gains=old.gains.anew(x)),
        spent=state.spent + 2 * _KEYS_OF_A_STEP,
        phase=jnp.where(old.step + 1 < _STEPS, state.phase, _DUEL),
    )


def _ask_duel(key: Array, state: StochasticState, task: Task) -> Ask:
    assert state.challenge is not None
    return _ask_pairs(key, state.strategy.mean, state.challenge.x, task)


def _tell_duel(key: Array, state: StochasticState, batch: Batch, task: Task) -> StochasticState:
    old, run = state.challenge, state.strategy
    assert old is not None
    gains = _gains(old.gains, batch)
    wins = gains.mean > _MARGIN * gains.stderr
    wait = jnp.where(wins, jnp.maximum(old.wait // 2, 1), lax.min(2 * old.wait, jnp.int32(2**20)))
    rate = jnp.where(wins, jnp.minimum(2 * old.rate, _FIRST_RATE), old.rate / 3)
    state = state.replace(
        strategy=run.replace(mean=jnp.where(wins, old.x, run.mean)),
        challenge=old.replace(rate=rate, wait=wait, due=state.nit + wait),
        spent=state.spent + _ROWS,
    )
    return _going_on(state, task.box)

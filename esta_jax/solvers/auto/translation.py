"""Predictive translation, x + beta (A[i] - A[j]), with a whole population as the archive.

That is the mutation of differential evolution. Its factor and its greed follow the recent share of
successes, as in L-SRTDE (Stanovov and Semenkin, 2024), and the population shrinks over a run. A run
has a length of its own, since a search never knows its budget.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Batch
from esta_jax.core.pytree import Record

_MEMBERS_FOR_EACH_COORDINATE, _MOST_NUMBERS = 10, 2**15
# The candidates among which a leader is the best, when almost every trial succeeds.
_MOST_RIVALS = 12
# A run is given up once its values differ by this share of what it lacks to catch its rival.
_HOPELESS = 3e-3


class Translation(Record):
    """One run.

    Attributes:
        x: The members, in batches. Those of the first `batches` take part.
        f: Their values.
        batch: The batch whose members are challenged next.
        rounds: Batches asked for. The first ones fill the population.
        length: The rounds that the run is to take.
        success: The recent share of trials that beat their member.
        crossover: The typical share of coordinates that a trial changes.
    """

    x: Array
    f: Array
    batch: Array
    rounds: Array
    length: Array
    success: Array
    crossover: Array

    @property
    def batches(self) -> Array:
        left = 1 - self.rounds.astype(self.f.dtype) / self.length
        return jnp.clip(jnp.ceil(len(self.f) * left), 1, len(self.f)).astype(jnp.int32)

    @property
    def lowest(self) -> tuple[Array, Array]:
        place = lax.argmin(self.f.ravel(), 0, jnp.int32)
        return _members(self.x, place), _members(self.f, place)


def create(x: Array, rows: int) -> Translation:
    members = min(_MEMBERS_FOR_EACH_COORDINATE * x.size, _MOST_NUMBERS // x.size)
    shape, zero = (max(2, math.ceil(members / rows)), rows), jnp.zeros((), x.dtype)
    blank = jnp.zeros((*shape, x.size), x.dtype)
    return Translation(blank, blank[..., 0], jnp.int32(0), jnp.int32(0), zero, zero, zero)


def begin(run: Translation, evaluations: Array) -> Translation:
    zero, length = jnp.zeros_like(run.success), evaluations / run.f.shape[1]
    unknown, count = jnp.full_like(run.f, jnp.inf), jnp.int32(0)
    return Translation(run.x, unknown, count, count, zero + length, zero + 0.5, zero + 0.9)


def ask(key: Array, run: Translation, box: Box) -> Ask:
    picking, sizing, mixing, crossing, forcing, filling = random.split(key, 6)
    rows, dtype = run.f.shape[1], box.dtype
    picks = random.integers(picking, (_MOST_RIVALS + 3, rows), run.batches * rows)
    values = _members(run.f, picks)
    rivals = lax.iota(jnp.int32, _MOST_RIVALS)[:, None] < 2 * jnp.exp(7 * run.success)
    winner = lax.argmin(jnp.where(rivals, values[3:], jnp.inf), 0, jnp.int32)
    chosen = lax.iota(jnp.int32, _MOST_RIVALS)[:, None] == winner
    leader = _members(run.x, jnp.sum(picks[3:] * chosen, 0, dtype=jnp.int32))
    head = _members(run.x, jnp.where(values[0] < values[1], picks[0], picks[1]))
    own, tail = _of_batch(run.x, run), _members(run.x, picks[2])

    beta = 0.4 + 0.25 * jnp.tanh(5 * run.success) + 0.05 * random.normal(sizing, (rows, 1), dtype)
    moved = own + beta * (leader - own) + beta * (head - tail)
    share = jnp.clip(run.crossover + 0.1 * random.normal(mixing, (rows,), dtype), 0, 1)
    crossed = random.uniform(crossing, own.shape, dtype) < share[:, None]
    crossed |= lax.iota(jnp.int32, box.size) == random.integers(forcing, (rows, 1), box.size)
    moved = jnp.where(moved < box.lower, own / 2 + box.lower / 2, moved)
    moved = jnp.where(moved > box.upper, own / 2 + box.upper / 2, moved)
    trials = jnp.where(crossed, moved, own)
    return Ask(jnp.where(run.rounds < len(run.f), box.sample(filling, (rows,)), trials), memo=share)


def tell(run: Translation, batch: Batch, rival: Array, margin: Array) -> tuple[Translation, Array]:
    """The run after a batch, and whether it has ended."""
    old, is_filling = _of_batch(run.f, run), run.rounds < len(run.f)
    wins = (batch.values <= old) | is_filling
    x = _with_batch(run.x, jnp.where(wins[:, None], batch.points, _of_batch(run.x, run)), run)
    f = _with_batch(run.f, jnp.where(wins, batch.values, old), run)

    gains = jnp.where((batch.values < old) & (old < jnp.inf), old - batch.values, 0)
    weights = batch.memo * (gains / jnp.max(gains))
    paid = jnp.sum(weights * batch.memo) / jnp.sum(weights)
    pace = ~is_filling / run.batches.astype(f.dtype)
    run = run.replace(
        x=x,
        f=f,
        rounds=run.rounds + 1,
        success=run.success + pace * (jnp.mean(gains > 0, dtype=f.dtype) - run.success),
        crossover=run.crossover + pace / 10 * jnp.where(paid >= 0, paid - run.crossover, 0),
    )
    batches = jnp.where(is_filling, len(f), run.batches)
    lowest = jnp.min(f)
    spread = jnp.max(jnp.where(lax.iota(jnp.int32, len(f))[:, None] < batches, f, lowest)) - lowest
    settled = (spread <= margin) | (spread < _HOPELESS * (lowest - rival))
    ended = ~is_filling & (settled | (run.rounds >= run.length))
    return run.replace(batch=jnp.where(run.batch + 1 < batches, run.batch + 1, 0)), ended


def _members(table: Array, places: Array) -> Array:
    rows = lax.collapse(table, 0, 2)
    return rows.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _of_batch(table: Array, run: Translation) -> Array:
    return lax.dynamic_index_in_dim(table, run.batch, 0, False, allow_negative_indices=False)


def _with_batch(table: Array, rows: Array, run: Translation) -> Array:
    return lax.dynamic_update_index_in_dim(table, rows, run.batch, 0, allow_negative_indices=False)

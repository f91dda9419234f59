"""Differential evolution for rough functions, after L-SRTDE (Stanovov and Semenkin, 2024).

Its mutation is current-to-pbest. The factor and the greed follow the recent success rate, and the
population shrinks over a run. A run has a length of its own, since a search never knows its budget.
"""

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Task
from esta_jax.core.pytree import Record
from esta_jax.solvers.auto.filling import filled
from esta_jax.solvers.auto.search import (
    BLOCK,
    Answers,
    Context,
    Plan,
    Policy,
    Runs,
    Search,
    Summary,
    is_large,
    shares,
)
from esta_jax.solvers.auto.stopping import Patience

# The members for each coordinate, as long as they hold no more than so many numbers.
_MEMBERS_FOR_EACH, _MOST_NUMBERS = 10, 2**15
# The evaluations of the shortest run, for each coordinate.
_SHORTEST_RUN = 1000
# The members among which a leader is the best, when almost every trial succeeds.
_MOST_RIVALS = 12


class Population(Record):
    """One run.

    Attributes:
        x: The members. The first `size` take part.
        f: Their values.
        number: The runs before it.
        first: The first member of the next round's batch.
        rounds: The rounds so far. The first ones fill the population.
        length: The rounds that the run is to take.
        success: The recent share of trials that beat their member.
        crossover: The typical share of coordinates that a trial changes.
    """

    x: Array
    f: Array
    number: Array
    first: Array
    rounds: Array
    length: Array
    success: Array
    crossover: Array

    def size(self, rows: int) -> Array:
        batches = len(self.f) // rows
        left = jnp.ceil(batches * (1 - self.rounds / self.length))
        return rows * jnp.clip(left, 1, batches).astype(jnp.int32)


class Evolution(Search):
    """A try is one block at the usual width."""

    def __init__(self, task: Task, width: int) -> None:
        n = task.box.size
        usual, members = min(max(n, 8), 32), min(_MEMBERS_FOR_EACH * n, _MOST_NUMBERS // n)
        self._rows = rows = filled(usual, width)
        self._members, self._tries = max(2 * rows, filled(members, rows)), rows / usual
        self.policy = Policy(
            **shares(task, exact=(0.7, 3), by_values=(3, 3), on_lattice=1.5),
            points=rows,
            head_start=8 if task.has_gradient else 32,
            probation=_SHORTEST_RUN * n / (BLOCK * rows),
        )

    @staticmethod
    def is_usual(task: Task, width: int) -> bool:
        return not task.has_gradient

    @staticmethod
    def is_thorough(task: Task) -> bool:
        """Beside gradients it pays only late, on a function whose parts differ in kind."""
        return not is_large(task) and task.limits is None

    def patience(self, context: Context) -> Patience:
        return Patience(if_alone=10 * min(context.box.size, 10) if context.task.is_costly else 50)

    def init(self, context: Context) -> Population:
        return self._run(jnp.zeros_like(context.best.fbest), context.box)

    def ask(self, key: Array, run: Population, context: Context) -> Ask:
        """The memo has each trial's crossover rate."""
        rows, box = self._rows, context.box
        picking, sizing, crossing = random.split(key, 3)
        picks = random.integers(picking, (_MOST_RIVALS + 3, rows), run.size(rows))
        z = random.normal(sizing, (2, rows, 1), box.dtype)
        u = random.uniform(crossing, (rows, box.size), box.dtype)
        values = _members(run.f, picks)
        is_rival = lax.iota(jnp.int32, _MOST_RIVALS)[:, None] < 2 * jnp.exp(7 * run.success)
        winner = jnp.argmin(jnp.where(is_rival, values[3:], jnp.inf), 0)
        leader = _members(run.x, jnp.take_along_axis(picks[3:], winner[None], 0, mode="clip")[0])
        head = _members(run.x, jnp.where(values[0] < values[1], picks[0], picks[1]))
        own, tail = _batch(run.x, run, rows), _members(run.x, picks[2])

        factor = 0.4 + 0.25 * jnp.tanh(5 * run.success) + 0.05 * z[0]
        mutant = own + factor * (leader - own) + factor * (head - tail)
        mutant = jnp.where(mutant < box.lower, own / 2 + box.lower / 2, mutant)
        mutant = jnp.where(mutant > box.upper, own / 2 + box.upper / 2, mutant)
        rate = jnp.clip(run.crossover + 0.1 * z[1], 0, 1)
        trials = jnp.where(u <= jnp.maximum(rate, jnp.min(u, 1, keepdims=True)), mutant, own)
        uniform = box.low * (1 - u) + box.high * u
        return Ask(jnp.where(_is_filling(run, rows), uniform, trials), memo=rate[:, 0])

    def tell(self, run: Population, answers: Answers, context: Context) -> Population:
        rows, (points, values, _, rate) = self._rows, answers
        old, is_filling, size = _batch(run.f, run, rows), _is_filling(run, rows), run.size(rows)
        wins = (values <= old) | is_filling
        x = jnp.where(wins[:, None], points, _batch(run.x, run, rows))
        gains = jnp.where((values < old) & (old < jnp.inf), old - values, 0)
        weights = rate * (gains / jnp.max(gains))
        paid = jnp.sum(weights * rate) / jnp.sum(weights)  # The weighted Lehmer mean.
        pace = ~is_filling * (rows / size).astype(old.dtype)
        following = run.first + rows
        return run.replace(
            x=lax.dynamic_update_slice_in_dim(run.x, x, run.first, 0),
            f=lax.dynamic_update_slice_in_dim(run.f, jnp.where(wins, values, old), run.first, 0),
            first=jnp.where(following < jnp.where(is_filling, len(run.f), size), following, 0),
            rounds=run.rounds + 1,
            success=run.success + pace * (jnp.mean(gains > 0, dtype=old.dtype) - run.success),
            crossover=run.crossover + pace / 10 * jnp.where(paid >= 0, paid - run.crossover, 0),
        )

    def summary(self, run: Population, context: Context) -> Summary:
        lowest, is_member = jnp.min(run.f), lax.iota(jnp.int32, len(run.f)) < run.size(self._rows)
        spread = jnp.max(jnp.where(is_member, run.f, lowest)) - lowest
        has_ended = (run.rounds >= run.length) | (spread <= context.best.margin(context.tol))
        x = _members(run.x, jnp.argmin(run.f))
        return Summary(Runs(x, lowest, has_ended, spread, is_independent=True), self._tries)

    def restart(self, key: Array, run: Population, plan: Plan, context: Context) -> Population:
        return choose(plan.ended[0], self._run(run.number + 1, context.box), run)

    def _run(self, number: Array, box: Box) -> Population:
        """After every second run the length doubles, up to four times the shortest."""
        x, zero = jnp.zeros((self._members, box.size), box.dtype), jnp.zeros_like(number)
        return Population(
            x=x,
            f=x[:, 0] + jnp.inf,
            number=number,
            first=jnp.int32(0),
            rounds=zero,
            length=_SHORTEST_RUN * box.size / self._rows * 2 ** (number // 2 % 3),
            success=zero + 0.5,
            crossover=zero + 0.9,
        )


def _is_filling(run: Population, rows: int) -> Array:
    return run.rounds < len(run.f) // rows


def _members(table: Array, places: Array) -> Array:
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _batch(table: Array, run: Population, rows: int) -> Array:
    return lax.dynamic_slice_in_dim(table, run.first, rows)

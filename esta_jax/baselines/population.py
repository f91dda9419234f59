"""A population: its first members, its ranking, and random choices among it."""

import dataclasses
from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from esta_jax.baselines.stall import Comparator, Tally
from esta_jax.core import checks, random
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Batch, Known, Task

# Up to here, comparing every pair is faster than XLA's sort on a CPU.
_MOST_TO_COMPARE = 256


class Population(Tally):
    """`members` has one point to a row, and `values` has their values."""

    members: Array
    values: Array

    @classmethod
    def around(cls, key: Array, x: Array, fx: Array, size: int, box: Box, **own: Any) -> Self:
        """Uniform members that await their values, and the starting point last."""
        last = jnp.arange(size) == size - 1
        members = jnp.where(last[:, None], x, box.sample(key, (size,)))
        return cls.begin(fx, members=members, values=jnp.where(last, fx, jnp.inf), **own)

    def with_starts(self, points: Array, values: Array) -> Self:
        """The user's starts in place of the last uniform members."""
        points, values = lowest_others(points, values, self.members[-1], len(self.members) - 1)
        rows = slice(-1 - len(values), -1)
        points = jnp.where(values[::-1, None] < jnp.inf, points[::-1], self.members[rows])
        return self.replace(
            members=self.members.at[rows].set(points), values=self.values.at[rows].set(values[::-1])
        )

    def keep_better(self, batch: Batch) -> Self:
        """Let each row of the batch replace its own member, if it is lower."""
        lower = batch.values < self.values
        return self.replace(
            members=jnp.where(lower[:, None], batch.points, self.members),
            values=jnp.minimum(batch.values, self.values),
        )


P = TypeVar("P", bound=Population)


@dataclasses.dataclass(frozen=True)
class PopulationBased(Comparator):
    """A comparator whose state has `with_starts`, which makes members of the user's starts."""

    def _warm_start(self, state: Any, known: Known, task: Task) -> Any:
        if task._starts is None or known.points is None or known.values is None:
            return state
        count = len(task._starts)
        return state.with_starts(known.points[:count], known.values[:count])


@dataclasses.dataclass(frozen=True)
class PopulationSolver(PopulationBased):
    """A comparator with a population of fixed size, whose phase 0 evaluates the first one."""

    _smallest: ClassVar[int] = 2

    population: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(population=checks.integer("population", self.population, self._smallest))


def ask_first(key: Array, state: Population, task: Task) -> Ask:
    """The first population, less the starting points, whose values are known."""
    if task._starts is None:
        return Ask(state.members, len(state.members) - 1)
    return Ask(state.members, jnp.sum(state.values[:-1] == jnp.inf))


def tell_first(key: Array, state: P, batch: Batch, task: Task) -> P:
    """Store the first population's values, and go on to phase 1."""
    state = state.replace(values=jnp.minimum(state.values, batch.values), phase=jnp.int32(1))
    return state.end_iteration(batch.fbest, counts=False)


def take(table: Array, rows: Array) -> Array:
    """`table[rows]`, for rows that are known to exist."""
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def ranks(values: Array) -> Array:
    """Each value's place, from 0 for the lowest. Of equal values, the earlier goes first."""
    if len(values) > _MOST_TO_COMPARE:
        return lowest_first(lowest_first(values, len(values)), len(values))
    index = lax.iota(jnp.int32, len(values))
    ahead = jnp.where(index < index[:, None], values <= values[:, None], values < values[:, None])
    return jnp.sum(ahead, axis=1, dtype=jnp.int32)


def lowest_first(values: Array, count: int) -> Array:
    """Where the `count` lowest values are, in order."""
    index = lax.iota(jnp.int32, len(values))
    if len(values) > _MOST_TO_COMPARE:
        return lax.sort_key_val(values, index)[1][:count]
    return jnp.sum(index * (ranks(values) == index[:count, None]), axis=1, dtype=jnp.int32)


def lowest_others(points: Array, values: Array, x: Array, most: int) -> tuple[Array, Array]:
    """The lowest points in order. Any that is `x` or has no value comes last, with `inf`."""
    values = jnp.where((values < jnp.inf) & jnp.any(points != x[None], 1), values, jnp.inf)
    kept = lowest_first(values, min(most, len(values)))
    return take(points, kept), take(values, kept)


def with_first_rows(
    pool: Array, fpool: Array, points: Array, values: Array
) -> tuple[Array, Array, Array]:
    """A pool and its values with the lowest `points` after row 0, and how many those are."""
    points, values = lowest_others(points, values, pool[0], len(fpool) - 1)
    rows, is_known = slice(1, 1 + len(values)), values < jnp.inf
    pool = pool.at[rows].set(jnp.where(is_known[:, None], points, pool[rows]))
    return pool, fpool.at[rows].set(values), jnp.sum(is_known, dtype=jnp.int32)


def fittest(points: Array, values: Array, batch: Batch) -> tuple[Array, Array]:
    """The lowest of `points` and the batch together, in order and as many as `points`."""
    pooled = jnp.concatenate([values, batch.values])
    kept = lowest_first(pooled, len(values))
    return take(jnp.concatenate([points, batch.points]), kept), take(pooled, kept)


def another(key: Array, stop: ArrayLike, *taken: Array) -> Array:
    """For each row, a uniform index below `stop` that is none of that row's distinct `taken`."""
    ascending: list[Array] = []
    for index in taken:
        for place, earlier in enumerate(ascending):
            ascending[place], index = jnp.minimum(earlier, index), jnp.maximum(earlier, index)
        ascending.append(index)
    drawn = random.integers(key, taken[0].shape, stop - len(taken))
    for index in ascending:
        drawn += drawn >= index
    return drawn


def current_to_pbest(parent: Array, elite: Array, plus: Array, minus: Array, scale: Array) -> Array:
    """Differential evolution's mutants, with an F in `scale` for each row."""
    # In quarters, since differences across the widest box overflow.
    step = (elite / 4 - parent / 4) + (plus / 4 - minus / 4)
    return parent + 4 * scale[:, None] * step


def binomial_crossover(key: Array, rates: Array, n: int) -> Array:
    """For each CR in `rates`, which of n coordinates come from the mutant. One always does."""
    mixing, forcing = random.split(key)
    mutates = random.uniform(mixing, (len(rates), n), rates.dtype) < rates[:, None]
    return mutates | (jnp.arange(n) == random.integers(forcing, (len(rates), 1), n))

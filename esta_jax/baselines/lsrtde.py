"""L-SRTDE, differential evolution that adapts to its success rate.

The population shrinks from 20n to 4, so a generation is asked for in short batches, as L-SHADE's
is. Each batch is appended to one pool, and the two populations are lists of its rows. Nothing here
sorts or scatters, which is slow on a CPU and would keep the run from being one kernel.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.baselines.merging import Members, merged
from esta_jax.baselines.population import (
    PopulationBased,
    another,
    binomial_crossover,
    current_to_pbest,
    lowest_first,
    take,
    with_first_rows,
)
from esta_jax.baselines.stall import Tally
from esta_jax.core import checks, random
from esta_jax.core.batching import choose
from esta_jax.core.protocol import Ask, Batch, Features, Phase, Task, Traits
from esta_jax.xla.fusion import once

_TRIALS, _SHRINKING, _ADAPTATION, _COMPACTION = range(4)
_MEMBERS_PER_COORDINATE, _FINAL_SIZE = 20, 4
_MEMORY = 5
_SCALE_SPREAD, _CROSSOVER_SPREAD = 0.02, 0.05
# The member of rank i among N is drawn with a weight of exp(-_PRESSURE i / N).
_PRESSURE = 3
# A larger tournament would be due 3 times in 10,000.
_LARGEST_TOURNAMENT = 10
_BATCH = 16
# The pool's rows for each first member: two for the populations, and the rest for new points.
_POOL_RATE = 6


class Populations(Tally):
    """The newest successful points and the lowest. The first `size` of each are alive.

    Attributes:
        pool: Every point kept, in the rows below `used`.
        newest: The newest points when the generation began, newest first.
        top: The rows of the lowest points then, lowest first.
        next_newest: The newest points by now.
        next_top: The lowest points by now.
        cursor: The points that this generation has evaluated.
        successes: Those of them that were no worse than their parents.
        moments: The sums of their CR and its square, weighted by their gains.
        success_rate: That of the last generation.
        memory: Successful means of CR, oldest first.
        evolving: False while the first population is evaluated.
    """

    pool: Array
    used: Array
    newest: Members
    top: Array
    next_newest: Members
    next_top: Members
    size: Array
    cursor: Array
    successes: Array
    moments: Array
    success_rate: Array
    memory: Array
    evolving: Array

    def with_starts(self, points: Array, values: Array) -> "Populations":
        """The user's starts in place of the first uniform members."""
        pool, values, count = with_first_rows(self.pool, self.next_top.values, points, values)
        return self.replace(
            pool=pool, next_top=Members(self.top, values), cursor=self.cursor + count
        )


@dataclasses.dataclass(frozen=True)
class LSRTDE(PopulationBased):
    """L-SRTDE (Stanovov and Semenkin, 2024).

    It keeps two populations, the newest successful points and the lowest, and mutates a random
    member of the first with members of both. The share of a generation that succeeded sets F and
    the size of the elite. Both populations fall linearly to 4 over the budget. A coordinate that
    leaves the box is drawn anew.

    Args:
        population: The first size of each population. The default is 20n.
        stall: Stop after this many stalled generations in a row.
    """

    population: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population is not None:
            self._settle(population=checks.integer("population", self.population, _FINAL_SIZE))

    # Holding a row of a `vmap` still would copy its whole pool for each batch.
    def _traits(self, features: Features) -> Traits:
        return super()._traits(features)._replace(in_lockstep=False)

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Populations:
        size = self.population or _MEMBERS_PER_COORDINATE * len(x)
        rows = lax.iota(jnp.int32, size)
        points = jnp.where(rows[:, None] == 0, x, task.box.sample(key, (size,)))
        first = Members(rows, jnp.where(rows == 0, fx, jnp.inf))
        return Populations.begin(
            fx,
            pool=jnp.pad(points, ((0, (_POOL_RATE - 1) * size), (0, 0))),
            used=jnp.int32(size),
            newest=first,
            top=rows,
            next_newest=first,
            next_top=first,
            size=jnp.int32(size),
            cursor=jnp.int32(1),
            successes=jnp.int32(0),
            moments=jnp.zeros(2, x.dtype),
            success_rate=jnp.float32(0.5),
            memory=jnp.ones(_MEMORY, x.dtype),
            evolving=jnp.asarray(False),
        )

    def phases(self, task: Task) -> Sequence[Phase]:
        return [Phase(_cross, _select), *(Phase(None, one) for one in (_shrink, _adapt, _compact))]


def _cross(key: Array, state: Populations, task: Task) -> Ask:
    keys, box, size = iter(random.split(key, 9)), task.box, state.size
    shape = (min(_BATCH, len(state.top)),)
    mean_scale = 0.4 + 0.25 * jnp.tanh(5 * state.success_rate)
    scale = mean_scale + _SCALE_SPREAD * random.normal(next(keys), shape, jnp.float32)
    rate = take(state.memory, random.integers(next(keys), shape, _MEMORY))
    rate += _CROSSOVER_SPREAD * random.normal(next(keys), shape, box.dtype)
    elite_size = jnp.floor(0.7 * jnp.exp(-7 * state.success_rate) * size.astype(jnp.float32))

    chosen = _stored(random.integers(next(keys), shape, size))
    elite = _stored(random.integers(next(keys), shape, jnp.maximum(elite_size, 2)))
    plus = _by_rank(next(keys), state.newest.values, size, *shape)
    minus = _stored(another(next(keys), size, elite))
    due = jnp.minimum(state.cursor + lax.iota(jnp.int32, *shape), size - 1)
    rows = (
        jnp.where(state.evolving, take(state.newest.rows, chosen), due),
        take(state.top, elite),
        take(state.newest.rows, plus),
        take(state.top, minus),
    )
    parent, pbest, first, second = (take(state.pool, one) for one in rows)

    mutant = current_to_pbest(parent, pbest, first, second, once(scale.astype(box.dtype)))
    mutant = box.redraw(next(keys), mutant)
    mutates = binomial_crossover(next(keys), once(rate), box.size) & state.evolving
    # A point competes with its parent, or with the success that has since taken the parent's place.
    rivals = take(state.next_newest.values, (chosen + state.successes) % size)
    # It is the share of coordinates that did mutate that is remembered as CR.
    memo = rivals, jnp.sum(mutates, axis=1, dtype=jnp.int32)
    return Ask(jnp.where(mutates, mutant, parent), jnp.minimum(size - state.cursor, *shape), memo)


def _by_rank(key: Array, values: Array, size: Array, count: int) -> Array:
    """Draw among the first `size` values by their ranks, without ranking them.

    The winner of a tournament whose size is Poisson, and not 0, has an exponential rank.
    """
    sizing, drawing = random.split(key)
    chances = [_PRESSURE**k / math.factorial(k) for k in range(1, _LARGEST_TOURNAMENT)]
    thresholds = np.cumsum([0, *chances]) / math.expm1(_PRESSURE)
    takes_part = random.uniform(sizing, (1, count), jnp.float32) >= np.float32(thresholds[:, None])
    entrants = random.integers(drawing, takes_part.shape, size)
    entrants = _stored(jnp.where(takes_part, entrants, entrants[:1]))
    scores = take(values, entrants)
    # Round by round, since XLA does not vectorize `argmin`.
    winner, lowest = entrants[0], scores[0]
    for entrant, score in zip(entrants[1:], scores[1:], strict=True):
        winner, lowest = jnp.where(score < lowest, entrant, winner), jnp.minimum(score, lowest)
    return _stored(winner)


def _stored(indices: Array) -> Array:
    """Drawn all at once. XLA would draw each by itself, inside the gather that reads it."""
    return once(indices.astype(jnp.float32)).astype(jnp.int32)


def _select(key: Array, state: Populations, batch: Batch, task: Task) -> Populations:
    """A point that is no worse than its parent displaces the oldest, and competes for the top."""
    (parents, mutated), count = batch.memo, len(batch.values)
    succeeded = ((batch.values <= parents) | ~state.evolving) & (batch.values < jnp.inf)
    successes = jnp.sum(succeeded, dtype=jnp.int32)
    new = Members(
        state.used + lax.iota(jnp.int32, count), jnp.where(succeeded, batch.values, jnp.inf)
    )
    failures_first = lowest_first(succeeded.astype(jnp.int32), count)

    def pushed(new: Array, old: Array) -> Array:
        queue = jnp.concatenate([take(new, failures_first), old])
        return lax.dynamic_slice_in_dim(queue, count - successes, len(old))

    cap = jnp.finfo(parents.dtype).max / len(state.top)
    gain = jnp.where(succeeded, jnp.minimum(parents - batch.values, cap), 0)
    rate = mutated.astype(gain.dtype) / task.box.size
    wanted = jnp.minimum(state.size - state.cursor, count)
    return state.replace(
        pool=lax.dynamic_update_slice_in_dim(state.pool, batch.points, state.used, 0),
        used=state.used + wanted,
        next_newest=Members(*map(pushed, new, state.next_newest)),
        next_top=merged(state.next_top, new, state.size),
        cursor=state.cursor + wanted,
        successes=state.successes + successes,
        moments=state.moments + jnp.stack([gain @ rate, gain @ rate**2]),
        phase=jnp.where(state.cursor + wanted < state.size, _TRIALS, _closing_phase(state, task)),
    )


def _shrink(key: Array, state: Populations, batch: None, task: Task) -> Populations:
    """Drop the worst member of each population. That of the top is its last."""
    index, newest = lax.iota(jnp.int32, len(state.top)), state.next_newest
    worst = lax.argmax(jnp.where(index < state.size, newest.values, -jnp.inf), 0, jnp.int32)
    newest = Members(*(jnp.where(index < worst, one, jnp.roll(one, -1)) for one in newest))
    state = state.replace(next_newest=newest, size=state.size - 1)
    return state.replace(phase=_closing_phase(state, task))


def _closing_phase(state: Populations, task: Task) -> Array:
    planned = len(state.top) + (_FINAL_SIZE - len(state.top)) * task.progress
    is_too_large = state.size > jnp.maximum(planned.astype(jnp.int32), _FINAL_SIZE)
    return jnp.where(is_too_large, jnp.int32(_SHRINKING), _ADAPTATION)


def _adapt(key: Array, state: Populations, batch: None, task: Task) -> Populations:
    """End a generation, and learn from its successes."""
    first, second = state.moments
    mean = (state.memory[0] + jnp.where(first > 0, second / first, 1)) / 2
    learns = state.evolving & (state.successes > 0)
    success_rate = state.successes.astype(jnp.float32) / state.cursor.astype(jnp.float32)
    is_full = state.used + state.size + min(_BATCH, len(state.top)) > len(state.pool)
    newest = choose(state.evolving, state.next_newest, state.next_top)
    return state.end_iteration(state.next_top.values[0], counts=state.evolving).replace(
        newest=newest,
        next_newest=newest,
        top=state.next_top.rows,
        cursor=jnp.int32(0),
        successes=jnp.int32(0),
        moments=jnp.zeros_like(state.moments),
        success_rate=jnp.where(state.evolving, success_rate, state.success_rate),
        memory=jnp.where(learns, jnp.append(state.memory[1:], mean), state.memory),
        evolving=jnp.asarray(True),
        phase=jnp.where(is_full, jnp.int32(_COMPACTION), _TRIALS),
    )


def _compact(key: Array, state: Populations, batch: None, task: Task) -> Populations:
    """Move the members to the start of the pool, which frees the rest."""
    kept = jnp.concatenate([state.top, state.newest.rows])
    rows = lax.iota(jnp.int32, len(state.top))
    newest = state.newest._replace(rows=rows + len(rows))
    return state.replace(
        pool=lax.dynamic_update_slice_in_dim(state.pool, take(state.pool, kept), 0, 0),
        used=jnp.int32(len(kept)),
        top=rows,
        next_top=state.next_top._replace(rows=rows),
        newest=newest,
        next_newest=newest,
        phase=jnp.int32(_TRIALS),
    )

"""L-SHADE, success-history differential evolution with a shrinking population.

The population starts at 18n and ends at 4, so one batch for a generation would be mostly masked
rows. A generation is asked for in short batches instead. Members, trial points and the archive are
all rows of one pool, and selection exchanges row numbers, never points.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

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
from esta_jax.core.protocol import Ask, Batch, Features, Phase, Task, Traits

_TRIALS, _SELECTION = range(2)
_MEMBERS_PER_COORDINATE, _FINAL_SIZE = 18, 4
_ARCHIVE_RATE = 2.6
_ELITE_SHARE = 0.11
_MEMORY = 6
_SPREAD = 0.1
# A remembered crossover rate that stands for "exactly 0": no normal draw around it is positive.
_TERMINAL = -1.0
_BATCH = 32


class Generation(Tally):
    """The population, lowest first, and the trial point that each member is due.

    Attributes:
        pool: Every point kept.
        members: The rows of the pool that hold the members. The first `size` are alive.
        values: Their values.
        trials: The rows that receive their trial points.
        ftrials: The values of those, up to `cursor`.
        archive: The rows of replaced members. The first `archived` are in use.
        donors: The rows of each member's elite, and of the two points whose difference it adds.
        scale: Each member's F.
        crossover: Each member's CR.
        memory: Successful means of F and of CR, oldest first.
        evolving: False while the first population is evaluated.
    """

    pool: Array
    members: Array
    values: Array
    size: Array
    trials: Array
    ftrials: Array
    cursor: Array
    archive: Array
    archived: Array
    donors: Array
    scale: Array
    crossover: Array
    memory: Array
    evolving: Array

    def with_starts(self, points: Array, values: Array) -> "Generation":
        """The user's starts in place of the first uniform members."""
        pool, values, count = with_first_rows(self.pool, self.values, points, values)
        return self.replace(pool=pool, values=values, cursor=self.cursor + count)


@dataclasses.dataclass(frozen=True)
class LSHADE(PopulationBased):
    """L-SHADE (Tanabe and Fukunaga, 2014).

    Current-to-pbest mutation with an archive, and binomial crossover. F and CR are drawn around
    means that succeeded before. The population falls linearly to 4 over the budget. A coordinate
    that leaves the box goes halfway from its parent to the bound.

    Args:
        population: The first size of the population. The default is 18n.
        stall: Stop after this many stalled generations in a row.
    """

    # Holding a row of a `vmap` still would copy its whole pool for each batch.
    def _traits(self, features: Features) -> Traits:
        return super()._traits(features)._replace(in_lockstep=False)

    population: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population is not None:
            self._settle(population=checks.integer("population", self.population, _FINAL_SIZE))

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Generation:
        size = self.population or _MEMBERS_PER_COORDINATE * len(x)
        rows = lax.iota(jnp.int32, 2 * size + round(_ARCHIVE_RATE * size))
        # With F = 0 a trial point is its parent, so the first population needs no phase of its own.
        return Generation.begin(
            fx,
            pool=jnp.where(rows[:, None] == 0, x, task.box.sample(key, rows.shape)),
            members=rows[:size],
            values=jnp.where(rows[:size] == 0, fx, jnp.inf),
            size=jnp.int32(size),
            trials=rows[size : 2 * size],
            ftrials=jnp.full(size, jnp.inf, x.dtype),
            cursor=jnp.int32(1),
            archive=rows[2 * size :],
            archived=jnp.int32(0),
            donors=jnp.tile(rows[:size], (3, 1)),
            scale=jnp.zeros(size, x.dtype),
            crossover=jnp.zeros(size, x.dtype),
            memory=jnp.full((_MEMORY, 2), 0.5, x.dtype),
            evolving=jnp.asarray(False),
        )

    def phases(self, task: Task) -> Sequence[Phase]:
        return [Phase(_cross, _store), Phase(None, _next_generation)]


def _due(state: Generation) -> Array:
    """The members of this batch. Those from `size` on are masked."""
    return state.cursor + lax.iota(jnp.int32, min(_BATCH, len(state.members)))


def _cross(key: Array, state: Generation, task: Task) -> Ask:
    box, due = task.box, jnp.minimum(_due(state), state.size - 1)
    parent, elite, plus, minus = (
        take(state.pool, take(rows, due)) for rows in (state.members, *state.donors)
    )
    mutant = current_to_pbest(parent, elite, plus, minus, take(state.scale, due))
    inside = box.clip(mutant)
    mutant = jnp.where(inside == mutant, mutant, inside / 2 + parent / 2)
    mutates = binomial_crossover(key, take(state.crossover, due), box.size)
    return Ask(jnp.where(mutates, mutant, parent), jnp.minimum(state.size - state.cursor, len(due)))


def _store(key: Array, state: Generation, batch: Batch, task: Task) -> Generation:
    due = _due(state)
    rows = state.trials.at[due].get(mode="fill", fill_value=len(state.pool))
    cursor = state.cursor + len(due)
    return state.replace(
        pool=state.pool.at[rows].set(batch.points, mode="drop"),
        ftrials=state.ftrials.at[due].set(batch.values, mode="drop"),
        cursor=cursor,
        phase=jnp.where(cursor < state.size, jnp.int32(_TRIALS), _SELECTION),
    )


def _next_generation(key: Array, state: Generation, batch: None, task: Task) -> Generation:
    evicting, planning = random.split(key)
    succeeded = (state.ftrials < state.values) & (state.values < jnp.inf)
    state = _select(evicting, _learn(state, succeeded), succeeded)
    state = _plan(planning, _shrink(state, task.progress))
    return state.end_iteration(state.values[0], counts=state.evolving).replace(
        ftrials=jnp.full_like(state.ftrials, jnp.inf),
        cursor=jnp.int32(0),
        phase=jnp.int32(_TRIALS),
        evolving=jnp.asarray(True),
    )


def _learn(state: Generation, succeeded: Array) -> Generation:
    """Remember the Lehmer means of the F and CR that succeeded, weighted by their gains."""
    cap = jnp.finfo(state.values.dtype).max / len(succeeded)
    gain = jnp.where(succeeded, jnp.minimum(state.values - state.ftrials, cap), 0)[:, None]
    used = jnp.stack([state.scale, state.crossover], axis=1)
    total = jnp.sum(gain * used, axis=0)
    means = jnp.where(total > 0, jnp.sum(gain * used**2, axis=0) / total, _TERMINAL)
    memory = jnp.concatenate([state.memory[1:], means[None]])
    return state.replace(memory=jnp.where(total[0] > 0, memory, state.memory))


def _select(key: Array, state: Generation, succeeded: Array) -> Generation:
    """Trial points that are no worse replace their parents. Beaten parents enter the archive."""
    starting, jittering = random.split(key)
    turn = jnp.cumsum(succeeded, dtype=jnp.int32) - 1
    count, room = turn[-1] + 1, _capacity(state.size) - state.archived
    # Once it is full, each evicts a random entry from a stretch of its own, so that none collide.
    filled = jnp.maximum(state.archived, 1)
    stretch = filled // jnp.maximum(count - room, 1)
    evicted = (turn - room) * stretch + random.integers(jittering, turn.shape, stretch)
    evicted = (evicted + random.integers(starting, (), filled)) % filled
    place = jnp.where(turn < room, state.archived + turn, evicted)
    place = jnp.where(succeeded, place, len(state.archive))

    replaces = (state.ftrials <= state.values) & (state.ftrials < jnp.inf)
    freed = jnp.where(succeeded, state.archive.at[place].get(mode="clip"), state.members)
    return state.replace(
        members=jnp.where(replaces, state.trials, state.members),
        values=jnp.minimum(state.ftrials, state.values),
        trials=jnp.where(replaces, freed, state.trials),
        archive=state.archive.at[place].set(state.members, mode="drop"),
        archived=state.archived + jnp.minimum(count, room),
    )


def _shrink(state: Generation, progress: Array) -> Generation:
    """Put the members in order, and drop the worst."""
    first_size = len(state.members)
    planned = jnp.round(first_size + (_FINAL_SIZE - first_size) * progress).astype(jnp.int32)
    size = jnp.clip(planned, _FINAL_SIZE, state.size)
    order = lowest_first(state.values, first_size)
    return state.replace(
        members=take(state.members, order),
        values=jnp.where(jnp.arange(first_size) < size, take(state.values, order), jnp.inf),
        size=size,
        archived=jnp.minimum(state.archived, _capacity(size)),
    )


def _capacity(size: Array) -> Array:
    return jnp.round(_ARCHIVE_RATE * size.astype(jnp.float32)).astype(jnp.int32)


def _plan(key: Array, state: Generation) -> Generation:
    """Draw each member's F, CR and donors."""
    keys, shape, dtype = iter(random.split(key, 6)), state.members.shape, state.values.dtype
    slot = random.integers(next(keys), shape, _MEMORY)
    mean_scale, mean_crossover = take(state.memory, slot).T.astype(jnp.float32)
    crossover = mean_crossover + _SPREAD * random.normal(next(keys), shape, jnp.float32)
    # A Cauchy draw, repeated until positive, is the tangent of an angle from a shorter range.
    widest = jnp.pi / 2 + jnp.arctan(mean_scale / _SPREAD)
    angle = widest * (0.5 + 0.5 * random.symmetric(next(keys), shape, jnp.float32))
    scale = mean_scale + _SPREAD / jnp.tan(angle)

    own = lax.iota(jnp.int32, len(state.members))
    elite = random.integers(next(keys), shape, jnp.maximum(jnp.round(_ELITE_SHARE * state.size), 2))
    plus = another(next(keys), state.size, own)
    minus = another(next(keys), state.size + state.archived, own, plus)
    minus = jnp.where(minus < state.size, minus, minus - state.size + len(own))
    return state.replace(
        scale=jnp.clip(scale, 0, 1).astype(dtype),
        crossover=jnp.clip(crossover, 0, 1).astype(dtype),
        donors=take(
            jnp.concatenate([state.members, state.archive]), jnp.stack([elite, plus, minus])
        ),
    )

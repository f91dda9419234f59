"""GL-25, a steady-state genetic algorithm with a global and a local stage."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.baselines.population import (
    Population,
    PopulationBased,
    ask_first,
    lowest_first,
    take,
    tell_first,
)
from esta_jax.core import random
from esta_jax.core.protocol import Ask, Batch, Features, Phase, Task, Traits

_GLOBAL_SHARE = 0.25
_GLOBAL_FEMALES, _GLOBAL_MALES = 200, 400
_LOCAL_FEMALES, _LOCAL_MALES = 5, 100
_SUITORS = 5
_SPREAD = 0.8


class Herd(Population):
    """`members` never changes its order, so that a birth writes one row. The rest is lowest first.

    Attributes:
        rows: The row of `members` that each value belongs to.
        matings: How often each has been the female parent.
    """

    rows: Array
    matings: Array


@dataclasses.dataclass(frozen=True)
class GL25(PopulationBased):
    """GL-25 (García-Martínez, Lozano, Herrera, Molina and Sánchez, 2008).

    One iteration is one child. Its mother is the least used of the best few members, and its father
    the farthest from her of five random ones. It is uniform within 0.8 times their distance of the
    mother, in each coordinate, and replaces the worst member if it is lower. The first quarter of
    the budget has 200 females and 400 males, and the rest has 5 and 100.

    Args:
        stall: Stop after this many stalled iterations in a row.
    """

    # Holding a row of a `vmap` still would copy its whole population for each child.
    def _traits(self, features: Features) -> Traits:
        return super()._traits(features)._replace(in_lockstep=False)

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Herd:
        zeros = jnp.zeros(_GLOBAL_MALES, jnp.int32)
        return Herd.around(key, x, fx, _GLOBAL_MALES, task.box, rows=zeros, matings=zeros)

    def phases(self, task: Task) -> Sequence[Phase]:
        return [Phase(ask_first, _rank), Phase(_mate, _replace_worst)]


def _rank(key: Array, herd: Herd, batch: Batch, task: Task) -> Herd:
    herd = tell_first(key, herd, batch, task)
    rows = lowest_first(herd.values, _GLOBAL_MALES)
    return herd.replace(rows=rows, values=take(herd.values, rows))


def _mate(key: Array, herd: Herd, task: Task) -> Ask:
    (courting, crossing), box = random.split(key), task.box
    early = task.progress < _GLOBAL_SHARE
    eligible = jnp.arange(_GLOBAL_FEMALES) < jnp.where(early, _GLOBAL_FEMALES, _LOCAL_FEMALES)
    matings = jnp.where(eligible, herd.matings[:_GLOBAL_FEMALES], jnp.iinfo(jnp.int32).max)
    female = lax.argmin(matings, 0, jnp.int32)
    males = random.integers(courting, (_SUITORS,), jnp.where(early, _GLOBAL_MALES, _LOCAL_MALES))

    mother = take(herd.members, take(herd.rows, female))
    gaps = take(herd.members, take(herd.rows, males)) - mother
    reach = _SPREAD * jnp.abs(take(gaps, lax.argmax(jnp.sum(gaps**2, axis=1), 0, jnp.int32)))
    low, high = box.clip(mother - reach), box.clip(mother + reach)
    share = random.uniform(crossing, (1, box.size), box.dtype)
    return Ask(low * (1 - share) + high * share, memo=female)


def _replace_worst(key: Array, herd: Herd, batch: Batch, task: Task) -> Herd:
    # In the local stage the members past the best 100 are never read, so they need not be dropped.
    index = lax.iota(jnp.int32, _GLOBAL_MALES)
    place = jnp.sum(herd.values <= batch.fbest, dtype=jnp.int32)

    def insert(table: Array, entry: Array | int) -> Array:
        shifted = take(table, jnp.maximum(index - (index > place), 0))
        return jnp.where(index == place, entry, shifted)

    row = herd.rows[-1]
    written = jnp.where(place < _GLOBAL_MALES, row, _GLOBAL_MALES)
    return herd.replace(
        members=herd.members.at[written].set(batch.best, mode="drop"),
        values=insert(herd.values, batch.fbest),
        rows=insert(herd.rows, row),
        matings=insert(herd.matings + (index == batch.memo), 0),
    ).end_iteration(batch.fbest)

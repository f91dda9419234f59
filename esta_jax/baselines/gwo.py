"""GWO, the grey wolf optimizer."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from esta_jax.baselines.population import (
    Population,
    PopulationSolver,
    ask_first,
    fittest,
    tell_first,
)
from esta_jax.core import random
from esta_jax.core.protocol import Ask, Batch, Phase, Task

_LEADERS = 3


class Pack(Population):
    """`leaders` are the three lowest points seen: alpha, beta and delta."""

    leaders: Array
    fleaders: Array

    def with_starts(self, points: Array, values: Array) -> "Pack":
        pack = super().with_starts(points, values)
        known = Batch.create(Ask(pack.members[:-1]), pack.values[:-1])
        return _elect(pack, known)


@dataclasses.dataclass(frozen=True)
class GWO(PopulationSolver):
    """The grey wolf optimizer (Mirjalili, Mirjalili and Lewis, 2014).

    Each wolf x moves to the mean over the three leaders L of `L - A |C L - x|`, with A ~ U(-a, a)
    and C ~ U(0, 2) in each coordinate. `a` falls from 2 to 0 over the budget.

    Args:
        population: The number of wolves.
        stall: Stop after this many stalled iterations in a row.
    """

    _smallest = _LEADERS

    population: int = 30

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Pack:
        fleaders = jnp.where(jnp.arange(_LEADERS) == 0, fx, jnp.inf)
        leaders = jnp.tile(x, (_LEADERS, 1))
        return Pack.around(
            key, x, fx, self.population, task.box, leaders=leaders, fleaders=fleaders
        )

    def phases(self, task: Task) -> Sequence[Phase]:
        return [Phase(ask_first, _gather), Phase(_encircle, self._follow)]

    def _follow(self, key: Array, pack: Pack, batch: Batch, task: Task) -> Pack:
        pack = pack.replace(members=batch.points, values=batch.values)
        return _elect(pack, batch).end_iteration(batch.fbest)


def _gather(key: Array, pack: Pack, batch: Batch, task: Task) -> Pack:
    return _elect(tell_first(key, pack, batch, task), batch)


def _elect(pack: Pack, batch: Batch) -> Pack:
    leaders, fleaders = fittest(pack.leaders, pack.fleaders, batch)
    return pack.replace(leaders=leaders, fleaders=fleaders)


def _encircle(key: Array, pack: Pack, task: Task) -> Ask:
    wolves, a = pack.members, 2 * (1 - task.progress)
    keys, mean = iter(random.split(key, 2 * _LEADERS)), jnp.zeros_like(wolves)
    for leader in pack.leaders:
        stride = a * random.symmetric(next(keys), wolves.shape, wolves.dtype)
        emphasis = 2 * random.uniform(next(keys), wolves.shape, wolves.dtype)
        mean += (leader - stride * jnp.abs(emphasis * leader - wolves)) / _LEADERS
    return Ask(mean)

"""CLPSO, the comprehensive learning particle swarm optimizer."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.baselines.population import Population, PopulationSolver, ask_first, take, tell_first
from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Batch, Phase, Task

_ACCELERATION = 1.49445
_REFRESHING_GAP = 7
_FIRST_INERTIA, _LAST_INERTIA = 0.9, 0.2
_SPEED_LIMIT = 0.2


class Swarm(Population):
    """The members are the particles' own best points.

    Attributes:
        position: Where each particle is, which may be outside the box.
        velocity: Its last step.
        exemplars: For each particle and coordinate, the member that it learns from.
        failures: Iterations without improvement since it chose them.
    """

    position: Array
    velocity: Array
    exemplars: Array
    failures: Array

    def with_starts(self, points: Array, values: Array) -> "Swarm":
        swarm = super().with_starts(points, values)
        return swarm.replace(position=swarm.members)


@dataclasses.dataclass(frozen=True)
class CLPSO(PopulationSolver):
    """Comprehensive learning particle swarm optimization (Liang, Qin, Suganthan and Baskar, 2006).

    Each coordinate of a particle is drawn toward the best point of one exemplar: itself, or the
    winner of a tournament. It chooses anew after seven failures. The inertia falls from 0.9 to 0.2
    over the budget. A particle may leave the box, and is then judged by the nearest point inside.

    Args:
        population: The number of particles.
        stall: Stop after this many stalled iterations in a row.
    """

    population: int = 40

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Swarm:
        (placing, pushing), shape = random.split(key), (self.population, len(x))
        swarm = Swarm.around(
            placing,
            x,
            fx,
            self.population,
            task.box,
            position=None,
            velocity=_top_speed(task.box) * random.symmetric(pushing, shape, x.dtype),
            exemplars=jnp.zeros(shape, jnp.int32),
            failures=jnp.full(self.population, _REFRESHING_GAP, jnp.int32),
        )
        return swarm.replace(position=swarm.members)

    def phases(self, task: Task) -> Sequence[Phase]:
        return [Phase(ask_first, tell_first), Phase(_fly, _remember)]


def _top_speed(box: Box) -> Array:
    return 2 * _SPEED_LIMIT * (box.high / 2 - box.low / 2)


def _choose_exemplars(key: Array, values: Array, n: int) -> Array:
    size = len(values)
    left, right, whether, fallback = random.split(key, 4)
    one, other = (random.integers(own, (size, n), size) for own in (left, right))
    winner = jnp.where(take(values, one) < take(values, other), one, other)
    chance = (0.5 * np.expm1(np.linspace(0, 5, size)) / np.expm1(5)).astype(np.float32)
    learns = random.uniform(whether, (size, n), jnp.float32) < chance[:, None]
    forced = jnp.arange(n) == random.integers(fallback, (size, 1), n)
    learns |= forced & ~jnp.any(learns, axis=1, keepdims=True)
    return jnp.where(learns, winner, jnp.arange(size, dtype=jnp.int32)[:, None])


def _fly(key: Array, swarm: Swarm, task: Task) -> Ask:
    (choosing, pulling), x = random.split(key), swarm.position
    fresh = _choose_exemplars(choosing, swarm.values, x.shape[1])
    exemplars = jnp.where((swarm.failures >= _REFRESHING_GAP)[:, None], fresh, swarm.exemplars)
    goal = jnp.take_along_axis(swarm.members, exemplars, axis=0, mode="promise_in_bounds")
    # Halved first, since the distance across the widest box overflows.
    pull = 2 * _ACCELERATION * random.uniform(pulling, x.shape, x.dtype) * (goal / 2 - x / 2)
    inertia = _FIRST_INERTIA + (_LAST_INERTIA - _FIRST_INERTIA) * task.progress
    limit, largest = _top_speed(task.box), jnp.finfo(x.dtype).max
    velocity = jnp.clip(inertia * swarm.velocity + pull, -limit, limit)
    position = jnp.clip(x + velocity, -largest, largest)
    return Ask(position, memo=(position, velocity, exemplars))


def _remember(key: Array, swarm: Swarm, batch: Batch, task: Task) -> Swarm:
    position, velocity, exemplars = batch.memo
    failures = swarm.failures % _REFRESHING_GAP + ~(batch.values < swarm.values)
    swarm = swarm.replace(
        position=position, velocity=velocity, exemplars=exemplars, failures=failures
    )
    return swarm.keep_better(batch).end_iteration(batch.fbest)

"""Where a trial looks for its first finite value, or for a way off a plateau, and how long.

A warm start is a first batch that costs nothing.
"""

import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Batch
from esta_jax.engine.trial import Answer, Setting, Trial

_TRIES_FOR_A_VALUE = 10_000
# On a plateau and under constraints, the solver's own looking has taken some of these.
_TRIES_AFTER_THE_SOLVER = 30_000


def gives_up(trial: Trial) -> Array:
    """Whether a trial that is seeking has looked long enough."""
    has_solver_looked = (trial.fun < jnp.inf) | (trial.levels is not None)
    tries = jnp.where(has_solver_looked, _TRIES_AFTER_THE_SOLVER, _TRIES_FOR_A_VALUE)
    return trial.seeking & (trial.nfev >= tries)


def ask(key: Array, trial: Trial, setting: Setting, spares: int) -> Ask:
    """One point, and so many uniform ones to fill the batch."""
    tries, box = trial.nfev, setting.searched
    if setting.evaluated is not None:
        tries += (~owes_x0(setting) | (trial.steps > 1)).astype(tries.dtype)
    points = setting.outward(_point(key, tries, box, setting.inward(setting.x0)))[None]
    if setting.logarithms and setting.x0 is not None:  # To its last digit.
        points = jnp.where(tries == 0, setting.x0[None], points)
    if spares:
        points = jnp.vstack([points, setting.outward(box.sample(random.fold(key, 1), (spares,)))])
    return Ask(points, jnp.int32(len(points)))


def earlier(trial: Trial, setting: Setting) -> tuple[Ask, Answer]:
    """The batch of a warm start."""
    assert setting.evaluated is not None
    points, answers = setting.evaluated
    levels, costs = answers[:, 1:], jnp.zeros(len(points), trial.nfev.dtype)
    answer = Answer(answers[:, 0], levels if setting.limits else None, None, costs)
    return Ask(points, jnp.int32(len(points))), answer


def owes_x0(setting: Setting) -> Array:
    """Whether a warm start has an `x0` that is not among its points."""
    if setting.x0 is None or setting.evaluated is None:
        return jnp.asarray(False)
    return ~jnp.any(jnp.all(setting.evaluated.points == setting.x0[None], 1))


def known(batch: Batch, setting: Setting) -> tuple[Array, Array]:
    """The points and values of a warm start, or else of this batch, as the solver sees them."""
    if setting.evaluated is None:
        return batch.points, batch.values
    return setting.inward(setting.evaluated.points), setting.evaluated.answers[:, 0]


def _point(key: Array, tries: Array, box: Box, x0: Array | None) -> Array:
    """`x0` or a uniform point. Every other try is at another scale."""
    where, how_far = random.split(key)
    point = box.sample(where)
    centre = box.clip(jnp.zeros_like(point)) if x0 is None else x0
    reach = jnp.minimum(4 * tries, jnp.finfo(box.dtype).maxexp - 4).astype(box.dtype)
    octaves = jnp.where(tries % 2 == 1, reach * random.symmetric(how_far, (), box.dtype), 0)
    zoom = jnp.exp2(jnp.where(box.closed, -jnp.abs(octaves), octaves))
    point = jnp.where(zoom == 1, point, centre + (point * zoom - centre * zoom))
    return box.clip(point if x0 is None else jnp.where(tries == 0, centre, point))

"""Where a trial looks for its first finite value, or for a way off a plateau, and how long."""

import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.engine.trial import Trial

_TRIES_FOR_A_VALUE = 10_000
# On a plateau and under constraints, the solver's own looking has taken some of these.
_TRIES_AFTER_THE_SOLVER = 30_000


def gives_up(trial: Trial) -> Array:
    """Whether a trial that is seeking has looked long enough."""
    has_solver_looked = (trial.fun < jnp.inf) | (trial.levels is not None)
    tries = jnp.where(has_solver_looked, _TRIES_AFTER_THE_SOLVER, _TRIES_FOR_A_VALUE)
    return trial.seeking & (trial.nfev >= tries)


def point(key: Array, tries: Array, box: Box, x0: Array | None) -> Array:
    """`x0` or a uniform point. Every other try is at another scale."""
    where, how_far = random.split(key)
    point = box.sample(where)
    centre = box.clip(jnp.zeros_like(point)) if x0 is None else x0
    reach = jnp.minimum(4 * tries, jnp.finfo(box.dtype).maxexp - 4).astype(box.dtype)
    octaves = jnp.where(tries % 2 == 1, reach * random.symmetric(how_far, (), box.dtype), 0)
    zoom = jnp.exp2(jnp.where(box.closed, -jnp.abs(octaves), octaves))
    point = jnp.where(zoom == 1, point, centre + (point * zoom - centre * zoom))
    return box.clip(point if x0 is None else jnp.where(tries == 0, centre, point))

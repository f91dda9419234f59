"""Where a trial looks for its first finite value, or for a way off a plateau, and how long.

The user's starts are its first batch. A warm start is a batch before that, which costs nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.protocol import Ask, Batch, Known
from esta_jax.engine.trial import Problem, Trial
from esta_jax.inputs.call import StaticSettings

_TRIES_FOR_A_VALUE = 10_000
# On a plateau and under constraints, the solver's own looking has taken some of these.
_TRIES_AFTER_THE_SOLVER = 30_000


def gives_up(trial: Trial) -> Array:
    """Whether a trial that is seeking has looked long enough."""
    has_solver_looked = (trial.fun < jnp.inf) | (trial.constraints is not None)
    tries = jnp.where(has_solver_looked, _TRIES_AFTER_THE_SOLVER, _TRIES_FOR_A_VALUE)
    return trial.seeking & (trial.nfev >= tries)


def ask(key: Array, trial: Trial, problem: Problem, static: StaticSettings) -> Ask:
    """The user's starts or one point, and then any uniform ones to fill the batch."""
    tries, box, spares = trial.nfev, problem.searched, static.spares
    if problem.evaluated is not None:
        tries += (~owes_points(problem) | (trial.steps > 1)).astype(tries.dtype)
    sample = box.sample_decades if static.traits.starts_in_decades else box.sample
    points = problem.outward(_point(key, tries, box, sample, problem.inward(problem.x0)))[None]
    if problem.logarithms and problem.x0 is not None:  # To its last digit.
        points = jnp.where(tries == 0, problem.x0[None], points)
    if spares:
        points = jnp.vstack([points, problem.outward(box.sample(random.fold(key, 1), (spares,)))])
    one = Ask(points, jnp.int32(len(points)))
    if (starts := problem.starts) is None:
        return one
    first = Ask(jnp.vstack([starts, points[1:]]), jnp.int32(len(starts) + spares))
    later = one._replace(points=jnp.vstack([points, starts[1:]]))
    return choose(trial.steps == int(problem.evaluated is not None), first, later)


def earlier(trial: Trial, problem: Problem) -> tuple[Ask, Evaluation, Array]:
    """The batch of a warm start, its evaluation and its costs."""
    assert problem.evaluated is not None
    points, answers = problem.evaluated
    if (starts := problem.starts) is not None:  # They keep their rows, with no value yet.
        points = jnp.vstack([starts, points])
        answers = jnp.pad(answers, ((len(starts), 0), (0, 0)), constant_values=jnp.nan)
    evaluation = Evaluation(answers[:, 0], constraints=answers[:, 1:] if problem.limits else None)
    return Ask(points, jnp.int32(len(points))), evaluation, jnp.zeros(len(points), trial.nfev.dtype)


def owes_points(problem: Problem) -> Array:
    """Whether a warm start comes with starts, or with an `x0` that is not among its points."""
    if problem.x0 is None or problem.evaluated is None or problem.starts is not None:
        return jnp.asarray(problem.starts is not None)
    return ~jnp.any(jnp.all(problem.evaluated.points == problem.x0[None], 1))


def known(batch: Batch, problem: Problem) -> Known:
    """This batch, or its starts and the points of a warm start, as the solver sees them."""
    values = batch.values if problem.limits is None else batch.evaluation.value
    own = Known(None, batch.points, values, batch.evaluation.constraints)
    if problem.evaluated is None:
        return own
    points, answers = problem.evaluated
    constraints = answers[:, 1:] if problem.limits else None
    given = Known(None, problem.inward(points), answers[:, 0], constraints)
    if (starts := problem.starts) is None:
        return given
    return jax.tree.map(lambda a, b: jnp.concatenate([a[: len(starts)], b]), own, given)


def _point(key: Array, tries: Array, box: Box, sample: Callable[..., Array], x0: Any) -> Array:
    """`x0` or a sampled point. Every other try is at another scale."""
    where, how_far = random.split(key)
    point = sample(where)
    centre = box.clip(jnp.zeros_like(point)) if x0 is None else x0
    reach = jnp.minimum(4 * tries, jnp.finfo(box.dtype).maxexp - 4).astype(box.dtype)
    octaves = jnp.where(tries % 2 == 1, reach * random.symmetric(how_far, (), box.dtype), 0)
    zoom = jnp.exp2(jnp.where(box.closed, -jnp.abs(octaves), octaves))
    point = jnp.where(zoom == 1, point, centre + (point * zoom - centre * zoom))
    return box.clip(point if x0 is None else jnp.where(tries == 0, centre, point))

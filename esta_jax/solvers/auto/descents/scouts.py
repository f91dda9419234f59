"""Scouts: descents that are given up as soon as they slow down.

In few coordinates, many of them find a narrow basin sooner than a few whole descents do. They take
most of the places once fresh starts have shown many rival minima, as an unknown period has.
"""

import numpy as np
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.protocol import Task
from esta_jax.solvers.auto import starts
from esta_jax.solvers.auto.descents import beginnings
from esta_jax.solvers.auto.descents.beginnings import HOP, Beginning
from esta_jax.solvers.auto.descents.iterates import FEWEST_STEPS, Iterates
from esta_jax.solvers.auto.search import FEW_AXES, Context

# A scout counts as this much of a try.
TRY = 1 / 8
# They set out after so many fresh starts for each place, if this share of those have met a rival.
_STARTS_BEFORE, _LEAST_RIVALS = 1.5, 0.15
# The share of the places that stay with whole descents, and of the hops that scouts keep.
_WHOLE_DESCENTS, _HOPS_KEPT = 0.25, 0.3
# A scout is given up once it lies this many times its recent progress above its rival.
_HOPELESS = 10


def suit(task: Task) -> bool:
    features = task._features
    is_plain = not (features.minima or features.has_constraints or features.has_integers)
    return task.has_gradient and task.box.size <= FEW_AXES and is_plain


def sent(
    key: Array, new: Beginning, strides: Array, side_by_side: int, context: Context
) -> tuple[Array, Beginning, Array]:
    """The places that are for scouts, and `new` and `strides` with their starts."""
    (drawing, keeping), count = random.split(key), len(strides)
    best, evidence = context.best, context.evidence
    is_time = evidence.starts >= _STARTS_BEFORE * side_by_side
    is_time &= evidence.novelty(best.fbest).rivals > _LEAST_RIVALS
    is_scout = is_time & (np.arange(count) >= _WHOLE_DESCENTS * count)
    keeps_hop = (new.origin == HOP) & (random.uniform(keeping, (count,)) < _HOPS_KEPT)
    is_redrawn = is_scout & ~keeps_hop
    own = beginnings.fresh(*starts.plain(drawing, count, best.best, context.box))
    return is_scout, choose(is_redrawn, own, new), strides & ~is_redrawn


def are_slow(now: Iterates, rivals: Array) -> Array:
    return (_HOPELESS * now.pace < now.f - rivals) & (now.steps > FEWEST_STEPS)

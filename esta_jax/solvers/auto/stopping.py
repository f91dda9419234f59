"""The stopping rule: each search goes on until it has tried enough since the last gain.

That is longer where fresh starts end at different minima, and shorter where independent runs
agree on the best one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from esta_jax.core.protocol import Features, Task
from esta_jax.core.pytree import Record
from esta_jax.solvers.auto.incumbent import Incumbent

# Among many minima the second lowest is often tied, so a tie counts for as little as this.
_LEAST_WEIGHT = 0.05
# Long steps all end in the same corner, so reaching one counts for this much.
_CORNER_WEIGHT = 0.5
# A lone find is followed by at least this many times the tries that its search took to make it.
_REPLAY = 1.5
# A coordinate that has no effect anywhere is only this much of a sign of a plateau.
_UNUSED_WEIGHT = 0.05
# Under constraints no sweep can judge a lattice point's nearest neighbours: each takes so many.
_NEAREST_NEIGHBOURS = 10
# Dense matrices of derivatives, for fits and for constraints, serve up to this many coordinates.
MOST_DENSE = 100


class Patience(NamedTuple):
    """The tries that a search is to make after the last gain.

    Attributes:
        least: On any problem.
        if_starts_disagree: So many more if no two fresh starts end at the same minimum.
        if_unconfirmed: And so many more again if only one run has reached the best.
        per_neighbour: Adds to `if_starts_disagree`, for each neighbour of a lattice point.
        on_plateau: So many more if some coordinates have no effect at the best point.
        forgiven: It stops when no more than this is left.
    """

    least: float = 0
    if_starts_disagree: float = 0
    if_unconfirmed: float = 50
    per_neighbour: float = 0
    on_plateau: float = 0
    forgiven: float = 1


class Evidence(Record):
    """What the runs that have ended say of the best minimum.

    Attributes:
        starts: The descents from fresh starts.
        agreeing: Those that ended at the best minimum.
        hits: The independent runs of any kind that did.
        weight: Those, with less weight on one that tied with it at another point.
    """

    starts: Array
    agreeing: Array
    hits: Array
    weight: Array

    @property
    def unseen_share(self) -> Array:
        """The share of fresh starts that end elsewhere: a bound on the chance of a new basin."""
        return 1 - self.agreeing / (self.starts + 0.25)


class Ends(NamedTuple):
    """For each run: whether it has just ended as such a run, and how it compares with the best."""

    is_fresh: Array
    is_independent: Array
    same_point: Array
    same_value: Array


def init(dtype: DTypeLike) -> Evidence:
    return Evidence(*[jnp.zeros((), dtype)] * 4)


def is_fit(features: Features) -> bool:
    """Whether the descents take a Gauss-Newton matrix."""
    is_plain = not (features.has_integers or features.has_constraints)
    return features.has_residuals and is_plain and features.size <= MOST_DENSE


def counted(old: Evidence, ends: Ends, best: Incumbent, is_new: Array, task: Task) -> Evidence:
    """With these `ends`. What was known of the last minimum is dropped if this one `is_new`."""
    box, dtype = task.box, task.box.dtype
    # Whatever falls onto a plateau ends at its value.
    agrees = ends.same_point | (ends.same_value & best.is_probed & ~jnp.any(best.inert))
    on_bounds = ((best.best <= box.lower) | (best.best >= box.upper)) & box.continuous
    # Under constraints, a vertex is the usual kind of minimum.
    is_corner = (2 * jnp.sum(on_bounds) > box.size) & (task.limits is None)
    worth = jnp.where(is_corner, _CORNER_WEIGHT, 1).astype(dtype)
    weights = jnp.where(ends.same_point, 1, jnp.maximum(1 - old.unseen_share, _LEAST_WEIGHT))
    is_hit = ends.is_independent & agrees
    # Before the probe, it is not known how near two values must be.
    is_start = ends.is_fresh & (agrees | best.is_probed)
    terms = [is_start, ends.is_fresh & agrees, is_hit, is_hit * weights]
    starts, agreeing, hits, weight = jnp.sum(jnp.stack([t.astype(dtype) for t in terms]), 1)
    kept = ~is_new
    return Evidence(
        starts=old.starts + starts,
        agreeing=kept * old.agreeing + worth * agreeing,
        hits=kept * old.hits + hits,
        weight=kept * old.weight + worth * weight,
    )


def wants_more(
    patience: Patience,
    factor: float,
    tries_since_gain: Array,
    tries_to_own_gain: Array,
    promise: Array,
    evidence: Evidence,
    best: Incumbent,
    task: Task,
) -> Array:
    """Which searches have not yet tried enough. `factor` is the user's, and may be infinite."""
    if isinstance(factor, float) and factor == math.inf:
        return jnp.ones(promise.shape, bool)
    box, if_disagreeing = task.box, jnp.asarray(patience.if_starts_disagree)
    if box.integer is not None:  # A lattice point has n^2 neighbours in two coordinates.
        n = jnp.sum(box.integer)
        neighbours = n**2 + _NEAREST_NEIGHBOURS * n * (task.limits is not None)
        if_disagreeing += patience.per_neighbour * neighbours
    if is_fit(task._features):  # Its starts mostly fail by switching a term off, not in a basin.
        is_free = jnp.all(((best.best > box.lower) & (best.best < box.upper)) | ~box.continuous)
        if_disagreeing /= jnp.maximum(is_free * evidence.weight / 2, 1)
    if_unconfirmed = jnp.maximum(patience.if_unconfirmed, _REPLAY * tries_to_own_gain)
    if_unconfirmed /= jnp.maximum(evidence.weight, 1) ** 2
    needed = evidence.unseen_share**1.5 * promise * (if_disagreeing + if_unconfirmed)
    plateau = jnp.max(best.inert * jnp.where(best.has_effect, 1, _UNUSED_WEIGHT)).astype(box.dtype)
    needed += patience.least + plateau * patience.on_plateau
    return tries_since_gain + patience.forgiven < factor * needed

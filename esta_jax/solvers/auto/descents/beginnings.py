"""Where a descent begins, at what scale, and with how long a first step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.units import box_scale
from esta_jax.solvers.auto import starts
from esta_jax.solvers.auto.descents import basin_hopping
from esta_jax.solvers.auto.incumbent import FINISHES
from esta_jax.solvers.auto.search import MOST_AXES, Context, is_costly_fit, is_fit, is_large

# Where a descent began: there is none; at a fresh point; at one of very uneven scales; a hop away
# from the walk; a hop of an earlier walk; at the best point; beside a minimum to be listed; at a
# low sample that is not feasible; at one of the user's starts.
IDLE, FRESH, REMOTE, HOP, STRAY, FINISH, CHECK, LEAD, GIVEN = range(9)

# The first step, as a share of the scale: from a fresh start, from a lead, and from a point whose
# basin it must not leave.
_FRESH_LENGTH, _LEAD_LENGTH, _LOCAL_LENGTH = 0.1, 1e-2, 1e-3
# The share of descents that follow a hop, if all fresh starts agree and if none do.
_FEWEST_HOPS, _MOST_HOPS = 0.15, 0.65
# A fit's parameter that lies decades below its bound is set right by fresh starts, and not by hops.
_MOST_HOPS_IF_TINY = 0.25
# In many coordinates the share fades with this power of their number.
_FADING = 0.4
# The share of a costly fit's descents that start anywhere in the decades of its box.
_OVER_DECADES = 0.6


class Beginning(NamedTuple):
    """`x` and `scale` have a column for each place, or one for all.

    Attributes:
        is_uniform: Whether it is a costly fit's one descent that ignores the decades of its box.
    """

    x: Any
    scale: Any
    length: Any
    origin: Any
    is_uniform: Any = np.False_


def fresh(x: Array, scale: Array, is_remote: Array | bool = False) -> Beginning:
    return Beginning(x, scale, _FRESH_LENGTH, jnp.where(is_remote, REMOTE, FRESH))


def given(x: Array, box: Box) -> Beginning:
    return Beginning(x, box_scale(starts.as_column(box), x), _LOCAL_LENGTH, GIVEN)


def lead(x: Array, scale: Array) -> Beginning:
    return Beginning(x[:, None], scale[:, None], _LEAD_LENGTH, LEAD)


def check(x: Array, reach: Array) -> Beginning:
    return Beginning(x[:, None], reach[:, None], 1, CHECK)


def finish(context: Context) -> Beginning:
    """From the best point: first at each coordinate's own magnitude, and then at the box's."""
    best, of_box = context.best, box_scale(context.box, context.best.best)
    own = jnp.where(best.best == 0, best.scale, jnp.minimum(jnp.abs(best.best), of_box))
    if context.feasibility is not None:  # A bound or a limit may hold a coordinate at almost 0.
        own = best.size
    scale = choose(best.finishes_due == FINISHES, own, of_box)
    return Beginning(best.best[:, None], scale[:, None], _LOCAL_LENGTH, FINISH)


def fresh_or_hop(
    key: Array, walk: basin_hopping.Walk, drawn: starts.Starts, context: Context
) -> tuple[Beginning, Array]:
    """One for each place, and which are hops of the walk's stride."""
    best, box, evidence = context.best, context.box, context.evidence
    elsewhere = (evidence.starts - evidence.agreeing) / jnp.maximum(evidence.starts, 2)
    chance = _FEWEST_HOPS + (_MOST_HOPS - _FEWEST_HOPS) * elsewhere**2
    if is_large(context.task):  # Its few descents are over before the stride has adapted.
        chance *= (MOST_AXES / box.size) ** _FADING
    if is_fit(context.task._features):
        is_tiny = jnp.any(starts.is_small(best.best, box) & (box.lower == 0))
        chance = jnp.where(is_tiny, jnp.minimum(chance, _MOST_HOPS_IF_TINY), chance)
    hops, landings, strides = basin_hopping.hops(key, walk, chance, best, drawn.x, box)
    if context.feasibility is not None and box.integer is None:
        swaps, swapped = basin_hopping.swaps(random.fold(key, 1), walk, len(hops), box)
        landings, strides = jnp.where(swaps, swapped, landings), strides & ~swaps
    if (linear := context.task._linear) is not None:  # A hop along those alone would fall back.
        hops &= jnp.any((landings != walk.x[:, None]) & ~linear[:, None], 0)
    own_scale = jnp.where(box.closed, best.scale, box_scale(box, best.best))
    hop = Beginning(landings, own_scale[:, None], walk.stride / 2, HOP)
    new = choose(hops, hop, fresh(*drawn))
    if not is_costly_fit(context.task._features):
        return new, strides
    own, is_own = _of_costly_fit(random.fold(key, 2), len(hops), context)
    return choose(is_own, own, new), strides & ~is_own


def _of_costly_fit(key: Array, count: int, context: Context) -> tuple[Beginning, Array]:
    """Starts over the decades of its box, and the places that take them.

    A tiny lower bound may only mean "positive", so the second of all descents is a uniform one.
    """
    (choosing, drawing), box = random.split(key), context.box
    is_second = (context.evidence.starts == 1) & (np.arange(count) == 0)
    x = jnp.where(
        is_second, box.sample(drawing, (count,)).T, box.sample_decades(drawing, (count,)).T
    )
    own = fresh(x, box_scale(box, context.best.best)[:, None])._replace(is_uniform=is_second)
    is_own = is_second | (random.uniform(choosing, (count,), box.dtype) < _OVER_DECADES)
    return own, is_own & jnp.any(box.spans_decades & (box.lower > 0))

"""Monotonic basin hopping (Leary, 2000): a walk downhill from minimum to minimum.

At the bottom of its funnel it starts anew, which finds other funnels sooner than climbing does.
Points are the columns of a table.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax import operators
from esta_jax.core import lattice, random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.pytree import Record
from esta_jax.core.units import box_scale, in_units, reflect
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.solvers.auto.search import Context, Outcome
from esta_jax.xla.fusion import once

# A hop's descent is often given up a little short of its minimum, so values this near are equal.
_SAME_BASIN = 1e-7
# The first stride, as a share of the scale. Its logarithm grows so after a hop that comes back to
# its basin, and shrinks so after one that leaves.
_FIRST_STRIDE, _LENGTHENING, _SHORTENING = 0.1, 0.18, 0.04
# The shares of hops that translate, and that take from a donor: as a rule, and on a plateau.
_TRANSLATED, _DONATED, _DONATED_ON_PLATEAU = 0.1, 1 / 3, 0.7
# Under constraints no sweep mends single coordinates, so a walk has this many hops for each.
_HOPS_IF_CONSTRAINED = 10
# The share of those that swap.
_SWAPPED = 0.2


class Walk(Record):
    """Where the walk stands.

    Attributes:
        x: The minimum that it stands at.
        f: Its value, or `inf` when the next hop starts anew.
        stride: The size of a hop. It settles where about four hops in five leave the basin.
        failures: The hops since it last moved.
        is_independent: Whether it has started anew since it stood at the best point.
        has_strode: For each descent, whether its last hop was one of that size.
    """

    x: Array
    f: Array
    stride: Array
    failures: Array
    is_independent: Array
    has_strode: Array


def init(best: Incumbent, count: int) -> Walk:
    zero, no = jnp.zeros_like(best.fbest), jnp.asarray(False)
    return Walk(best.best, best.fbest, zero + _FIRST_STRIDE, zero, no, jnp.zeros(count, bool))


def hops(
    key: Array, walk: Walk, chance: Array, best: Incumbent, donors: Array, box: Box
) -> tuple[Array, Array, Array]:
    """Which of the fresh starts `donors` give way to a hop, the hops, and which take the stride.

    A hop is the paper's expansion or predictive translation, or takes a few neighbouring
    coordinates from its donor, such as one atom's. On a plateau it takes all that are inert.
    """
    drawing, expanding, translating, stepping = random.split(key, 4)
    n, count = donors.shape
    draw, kind, size, first, span = once(random.uniform(drawing, (5, count), box.dtype))
    scale = jnp.where(box.closed, best.scale, box_scale(box, best.best))
    gamma = (walk.stride * (0.65 + 0.85 * size))[:, None] * scale
    state = best.replace(best=walk.x, gamma=gamma)
    expanded = operators.expansion(expanding, state, count, additive=True)
    translated = operators.predictive_translation(translating, state, count, order=2)
    moved = reflect(once(jnp.where(kind[:, None] < _TRANSLATED, translated, expanded)), box).T

    place = lax.iota(box.dtype, n)[:, None] - jnp.floor(n * first)
    few = jnp.where(place < 0, place + n, place) <= span * min(4, (n + 1) // 2)
    is_flat = jnp.any(best.inert)
    redrawn = jnp.where(is_flat, best.inert[:, None], few)
    base = choose(is_flat, best.best, walk.x)[:, None]
    is_redrawn = 1 - kind < jnp.where(is_flat, _DONATED_ON_PLATEAU, _DONATED)
    moved = jnp.where(is_redrawn, jnp.where(redrawn, donors, base), moved)
    if box.integer is not None:
        keys = jax.vmap(random.fold, (None, 0))(stepping, jnp.arange(count))
        stepped = lattice.step(stepping, jnp.tile(walk.x, (count, 1)), box)
        exchanged = jax.vmap(lattice.exchange, (0, None, None))(keys, walk.x, box)
        moved = jnp.where(size < 0.2, moved, jnp.where(size < 0.6, stepped.T, exchanged.T))
    landings = jnp.where(walk.f < jnp.inf, moved, donors)
    return draw < chance, landings, (kind >= _TRANSLATED) & ~is_redrawn


def swaps(key: Array, walk: Walk, count: int, box: Box) -> tuple[Array, Array]:
    """Which hops instead swap two neighbouring coordinates, relative to the box; and those hops.

    That keeps any constraint on a sum or a product of like coordinates, which other hops break.
    """
    draw, first = random.uniform(key, (2, count), box.dtype)
    middle, scale = box.low / 2 + box.high / 2, box_scale(box, walk.x)
    own = in_units(walk.x - middle, scale)[:, None]
    place = lax.iota(box.dtype, box.size)[:, None] - jnp.floor((box.size - 1) * first)
    other = jnp.where(place == 0, jnp.roll(own, -1), jnp.roll(own, 1))
    is_pair = (place == 0) | (place == 1)
    swapped = jnp.where(is_pair, middle[:, None] + scale[:, None] * other, walk.x[:, None])
    return (draw < _SWAPPED) & (walk.f < jnp.inf), swapped


def may_arrive(walk: Walk, f: Array, is_hop: Array, context: Context) -> Array:
    """The hop that would take the walk to the best value by its own way. It counts only once."""
    is_above = walk.f > context.best.fbest + context.best.margin(context.tol)
    f = jnp.where(is_hop, f, jnp.inf)
    return is_hop & (f == jnp.min(f)) & (walk.is_independent & is_above)


def walked(
    old: Walk, outcome: Outcome, hopped: Array, side_by_side: int, context: Context
) -> tuple[Walk, Array]:
    """After the descents that `hopped` have ended; and whether that walk is over."""
    best, n = context.best, context.box.size
    walk = _moved(old, outcome.runs.x, outcome.runs.f, hopped, best)
    # A lattice point has n^2 neighbours that differ in two coordinates.
    most = max(30, 2.5 * n, 5 * side_by_side) if context.box.integer is None else max(60, n**2)
    if context.feasibility is not None:
        most = max(most, _HOPS_IF_CONSTRAINED * n)
    is_over = jnp.any(hopped & outcome.confirm) | (walk.failures > most)
    anew = walk.replace(f=walk.f + jnp.inf, failures=0 * walk.failures, is_independent=True)
    at_best = anew.replace(x=best.best, f=best.fbest, is_independent=False)
    return choose(outcome.gains, at_best, choose(is_over, anew, walk)), is_over


def _moved(walk: Walk, x: Array, f: Array, hopped: Array, best: Incumbent) -> Walk:
    f = jnp.where(hopped, f, jnp.inf)
    is_level = jnp.abs(f - walk.f) <= _SAME_BASIN * jnp.abs(walk.f) + best.margin(0)
    returned = hopped & (walk.f < jnp.inf) & (is_level | best.is_near(x, walk.x))
    count, returns = jnp.sum(jnp.stack([hopped, returned]) & walk.has_strode, 1, dtype=f.dtype)
    # Hops of one epoch are all of the old stride, so many of them say little more than a few.
    change = _LENGTHENING * returns - _SHORTENING * (count - returns)
    growth = jnp.exp(change / jnp.maximum(count / 4, 1))
    lowest = jnp.min(f)
    has_moved = jnp.any((f < walk.f) & ~returned)
    return walk.replace(
        x=choose(lowest < walk.f, x[:, jnp.argmin(f)], walk.x),
        f=jnp.minimum(lowest, walk.f),
        stride=jnp.minimum(walk.stride * growth, 1),
        failures=jnp.where(has_moved, 0, walk.failures + jnp.sum(hopped, dtype=f.dtype)),
    )

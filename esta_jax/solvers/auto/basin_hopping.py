"""Monotonic basin hopping (Leary, 2000): a walk downhill from minimum to minimum.

At the bottom of its funnel it starts anew, which finds other funnels sooner than climbing does.
Points are the columns of a table, as the descents' lanes are.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax import operators
from esta_jax.core import lattice, random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.pytree import Record
from esta_jax.core.units import box_scale, reflect
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.xla.fusion import once

# A hop's descent is often given up a little short of its minimum, so values this near are equal.
_SAME_BASIN = 1e-7


class Walk(Record):
    """Where the walk stands.

    Attributes:
        x: The minimum that it stands at.
        f: Its value, or `inf` when the next hop starts anew.
        stride: The size of a hop. It settles where about four hops in five leave the basin.
        failures: The hops since it last moved.
        is_independent: Whether it has started anew since it stood at the best point.
        has_strode: For each lane, whether its last hop was one of that size.
    """

    x: Array
    f: Array
    stride: Array
    failures: Array
    is_independent: Array
    has_strode: Array


def hops(key: Array, walk: Walk, best: Incumbent, donors: Array, box: Box) -> tuple[Array, Array]:
    """A hop for each column of `donors`, which are fresh starts; and which take the stride.

    It is the paper's expansion or predictive translation, or takes a few neighbouring coordinates
    from its donor, such as one atom's. On a plateau it takes all those that have no effect.
    """
    drawing, expanding, translating, stepping = random.split(key, 4)
    n, count = donors.shape
    kind, size, first, span = once(random.uniform(drawing, (4, count), box.dtype))
    scale = jnp.where(box.closed, best.scale, box_scale(box, best.best))
    gamma = (walk.stride * (0.65 + 0.85 * size))[:, None] * scale
    state = best.replace(best=walk.x, gamma=gamma)
    expanded = operators.expansion(expanding, state, count, additive=True)
    translated = operators.predictive_translation(translating, state, count, order=2)
    moved = reflect(once(jnp.where(kind[:, None] < 0.1, translated, expanded)), box).T

    place = lax.iota(box.dtype, n)[:, None] - jnp.floor(n * first)
    few = jnp.where(place < 0, place + n, place) <= span * min(4, (n + 1) // 2)
    is_flat = jnp.any(best.inert)
    redrawn = jnp.where(is_flat, best.inert[:, None], few)
    base = choose(is_flat, best.best, walk.x)[:, None]
    is_redrawn = kind > jnp.where(is_flat, 0.3, 2 / 3)
    moved = jnp.where(is_redrawn, jnp.where(redrawn, donors, base), moved)
    if box.integer is not None:
        keys = jax.vmap(random.fold, (None, 0))(stepping, jnp.arange(count))
        stepped = lattice.step(stepping, jnp.tile(walk.x, (count, 1)), box)
        exchanged = jax.vmap(lattice.exchange, (0, None, None))(keys, walk.x, box)
        moved = jnp.where(size < 0.2, moved, jnp.where(size < 0.6, stepped.T, exchanged.T))
    return jnp.where(walk.f < jnp.inf, moved, donors), (kind >= 0.1) & ~is_redrawn


def walked(walk: Walk, x: Array, f: Array, hopped: Array, best: Incumbent) -> Walk:
    """After the lanes that `hopped` have ended at the columns of `x`."""
    f = jnp.where(hopped, f, jnp.inf)
    is_level = jnp.abs(f - walk.f) <= _SAME_BASIN * jnp.abs(walk.f) + best.margin(0)
    returned = hopped & (walk.f < jnp.inf) & (is_level | best.is_near(x, walk.x))
    count, returns = jnp.sum(jnp.stack([hopped, returned]) & walk.has_strode, 1, dtype=f.dtype)
    # Hops of one epoch are all of the old stride, so many of them say little more than a few.
    growth = jnp.exp((0.18 * returns - 0.04 * (count - returns)) / jnp.maximum(count / 4, 1))
    lowest = jnp.min(f)
    has_moved = jnp.any((f < walk.f) & ~returned)
    return walk.replace(
        x=choose(lowest < walk.f, x[:, jnp.argmin(f)], walk.x),
        f=jnp.minimum(lowest, walk.f),
        stride=jnp.minimum(walk.stride * growth, 1),
        failures=jnp.where(has_moved, 0, walk.failures + jnp.sum(hopped, dtype=f.dtype)),
    )


def is_at_the_bottom(walk: Walk, lanes: int, box: Box) -> Array:
    # A lattice point has n^2 neighbours that differ in two coordinates.
    n = box.size
    return walk.failures > (max(30, 2.5 * n, 5 * lanes) if box.integer is None else max(60, n**2))

"""Where a search begins: at a fresh point, or a hop away from a known minimum."""

import math

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import lattice, random
from esta_jax.core.box import Box
from esta_jax.core.lanes import choose
from esta_jax.core.pytree import Record
from esta_jax.core.units import box_scale, reflect
from esta_jax.solvers.auto.incumbent import Incumbent

_DECADES = 16.0
# A hop's descent is often given up a little short of its minimum.
_SAME_BASIN = 1e-7


def fresh(key: Array, turn: Array, box: Box, best: Array) -> tuple[Array, Array]:
    """An independent start, and the scale to search it at.

    In turn: uniform; drawn toward the middle, which untangles a network or a cluster; and twice
    with each coordinate at a random order of magnitude, for a box far wider than its answer.
    """
    where, pull, depth, orders = random.split(key, 4)
    scale, middle = box_scale(box, best), box.low / 2 + box.high / 2
    offset = scale * random.symmetric(where, best.shape, box.dtype)
    drawn_in = middle + offset * 0.03 ** random.uniform(pull, (), box.dtype)
    zero = box.clip(jnp.zeros_like(best))
    decades = jnp.where(is_remote(turn), _DECADES ** random.uniform(depth, (), box.dtype), 1.5)
    shrink = jnp.exp(-math.log(10) * decades * random.uniform(orders, best.shape, box.dtype))
    # A side that spans zero is less likely to be a guess at a magnitude.
    shrink = jnp.where(~is_remote(turn) & (box.lower < 0) & (box.upper > 0), 1, shrink)
    small = zero + (middle + offset - zero) * shrink
    x = jnp.where(turn % 4 == 0, middle + offset, jnp.where(turn % 4 == 1, drawn_in, small))
    return box.clip(x), jnp.where(is_remote(turn), scale * shrink, scale)


def is_remote(turn: Array) -> Array:
    """Whether `fresh` gives scales so uneven that only a problem of just such scales suits them."""
    return turn % 4 == 3


class Walker(Record):
    """A walk downhill from minimum to minimum: monotonic basin hopping (Leary, 2000).

    At the bottom of its funnel it starts anew, which finds other funnels sooner than climbing does.

    Attributes:
        x: The minimum that it stands at.
        f: Its value, or `inf` when the next hop starts anew.
        stride: The size of a hop. It settles where about four hops in five leave the basin.
        stale: Hops since it last moved.
        is_independent: Whether it has started anew since it stood at the incumbent.
        first_hop: The number of this walk's first hop. Earlier ones are still under way.
    """

    x: Array
    f: Array
    stride: Array
    stale: Array
    is_independent: Array
    first_hop: Array


def moved_to(walker: Walker, best: Incumbent) -> Walker:
    return Walker(best.x, best.f, walker.stride, jnp.int32(0), jnp.asarray(False), walker.first_hop)


def anew_if(walker: Walker, has_arrived: Array, hops: Array, box: Box) -> Walker:
    """Start again if the walk has reached the incumbent, or the bottom of its funnel."""
    # A lattice point has n^2 neighbours that differ in two coordinates.
    stalest = max(30, 2.5 * box.size) if box.whole is None else max(60, box.size**2)
    anew = Walker(
        walker.x, walker.f + jnp.inf, walker.stride, jnp.int32(0), jnp.asarray(True), hops
    )
    return choose(has_arrived | (walker.stale > stalest), anew, walker)


def after_sweep(walker: Walker, is_own: Array, x: Array, f: Array, best: Incumbent) -> Walker:
    """The walker at the end of a sweep, if that was its own and has paid."""
    is_lower = is_own & walker.is_independent & (f < walker.f - best.margin(f, _SAME_BASIN))
    # It is left a little above its value, for a descent to be the one that arrives.
    f += best.margin(f, _SAME_BASIN)
    return choose(is_lower, walker.replace(x=x, f=f, stale=jnp.int32(0)), walker)


def hop(key: Array, walker: Walker, turn: Array, donor: Array, scale: Array, box: Box) -> Array:
    """Expansion of every coordinate, or every third time a few neighbouring ones from `donor`."""
    step, size, first, count = random.split(key, 4)
    n = walker.x.size
    z = random.normal(step, (n,), box.dtype)
    stride = walker.stride * 1.5 ** random.symmetric(size, (), box.dtype)
    expanded = box.clip(reflect(walker.x + scale * (z * stride), box))
    place = (lax.iota(jnp.int32, n) - random.integers(first, (), n)) % n
    few = place <= random.integers(count, (), min(4, (n + 1) // 2))
    mended = jnp.where(few, donor, walker.x)
    moved = jnp.where(_is_far(turn), mended, expanded)
    if box.whole is not None:
        stepped = lattice.step(random.fold(key, 1), walker.x, box)
        exchanged = lattice.exchange(random.fold(key, 2), walker.x, box)
        moved = jnp.where(turn % 5 == 0, moved, jnp.where(turn % 5 < 3, stepped, exchanged))
    return jnp.where(walker.f < jnp.inf, moved, donor)


def walk(walker: Walker, turn: Array, x: Array, f: Array, hopped: Array, best: Incumbent) -> Walker:
    """The walker after the lanes that `hopped` have ended at the columns of `x`."""
    is_level = jnp.abs(f - walker.f) <= best.margin(walker.f, _SAME_BASIN)
    returned = hopped & (walker.f < jnp.inf) & (is_level | best.is_near(x, walker.x))
    growth = jnp.where(hopped & ~_is_far(turn), jnp.where(returned, 1.2, 0.96), 1)
    lane = lax.argmin(f, 0, jnp.int32)
    is_lower = f[lane] < walker.f
    stale = walker.stale + jnp.sum(hopped, dtype=jnp.int32)
    return walker.replace(
        x=jnp.where(is_lower, x[:, lane], walker.x),
        f=jnp.minimum(f[lane], walker.f),
        stride=jnp.minimum(walker.stride * jnp.prod(growth), 1),
        stale=jnp.where(is_lower & ~returned[lane], 0, stale),
    )


def _is_far(turn: Array) -> Array:
    return turn % 3 == 2

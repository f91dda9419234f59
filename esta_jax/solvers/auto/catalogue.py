"""The lowest distinct local minima that descents have ended at.

A gradient also vanishes on a saddle and along a flat valley. So each entry is checked by one more
descent, from a point nearby. That comes back to a minimum, falls off a saddle, and ends elsewhere
at the same value in a valley.
"""

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.lanes import choose
from esta_jax.core.protocol import Minima
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, reflect
from esta_jax.solvers.auto.incumbent import Incumbent

_UNCHECKED, _CHECKING, _ISOLATED, _IN_A_VALLEY = range(4)
# Entries beyond those asked for, since a check may still remove or merge some.
_SPARE = 4
# As shares of a coordinate's size: how near the same point is, and how far away a check starts.
_SAME, _NUDGE = 1e-3, 8e-3
# The fresh descents without a new entry that it takes to stop, for each entry and at least.
_DESCENTS_FOR_EACH, _FEWEST_DESCENTS = 40, 100


class Catalogue(Record):
    """An entry whose value is `inf` is empty.

    Attributes:
        scale: That of the box.
        standing: What its check has shown.
        checked: For each lane, the entry that it is checking, if that is its job.
        ends: Descents that have ended.
        ends_at_news: Those up to the last new entry.
    """

    x: Array
    f: Array
    scale: Array
    hits: Array
    standing: Array
    checked: Array
    ends: Array
    ends_at_news: Array

    @property
    def rival(self) -> Array:
        """The value that a descent must beat to be entered."""
        return jnp.max(self.f)

    @property
    def unchecked(self) -> Array:
        return (self.f < jnp.inf) & (self.standing == _UNCHECKED)


def create(x: Array, scale: Array, wanted: int, lanes: int) -> Catalogue:
    counts, zero = jnp.zeros(wanted + _SPARE, jnp.int32), jnp.int32(0)
    f = jnp.full(counts.shape, jnp.inf, x.dtype)
    return Catalogue(
        jnp.tile(x, (len(f), 1)), f, scale, counts, counts, jnp.zeros(lanes, jnp.int32), zero, zero
    )


def wanted(known: Catalogue, patience: float) -> Array:
    """How many more descents it takes to stop: it goes on while new minima still turn up."""
    enough = jnp.maximum(_DESCENTS_FOR_EACH * jnp.sum(known.f < jnp.inf), _FEWEST_DESCENTS)
    return patience * enough.astype(known.f.dtype) - (known.ends - known.ends_at_news)


def enter(
    known: Catalogue, x: Array, f: Array, is_minimum: Array, is_check: Array, best: Incumbent
) -> Catalogue:
    """With the descents that have ended at the columns of `x`. The others have the value `inf`."""

    def one(lane: Array, known: Catalogue) -> Catalogue:
        end = x[:, lane], f[lane]
        added = _added(known, *end, is_minimum[lane], best)
        return choose(is_check[lane], _judged(known, known.checked[lane], *end, best), added)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(f)), one, known)


def begin_check(key: Array, known: Catalogue, begins: Array, box: Box) -> tuple[Catalogue, Array]:
    """With the lowest unchecked entry given to the lane that `begins`, if any; and its start."""
    place = lax.argmin(jnp.where(known.unchecked, known.f, jnp.inf), 0, jnp.int32)
    x, is_own = known.x[place], jnp.any(begins) & (jnp.arange(len(known.f)) == place)
    nudge = _NUDGE * _size(known, x) * random.symmetric(key, x.shape, x.dtype)
    known = known.replace(
        standing=jnp.where(is_own, _CHECKING, known.standing),
        checked=jnp.where(begins, place, known.checked),
    )
    return known, box.clip(reflect(x + nudge, box))


def lowest(known: Catalogue, best: Incumbent, count: int) -> Minima:
    """Those that have passed their check; and the incumbent, which may lie on a kink."""
    known = known.replace(f=jnp.where(known.standing >= _ISOLATED, known.f, jnp.inf))
    with_best = _added(known, best.x, best.f, jnp.asarray(True), best)
    with_best = with_best.replace(hits=jnp.where(known.f < jnp.inf, known.hits, with_best.hits))
    known = choose(best.unpolished, known, with_best)
    order = jnp.argsort(known.f)[:count]
    is_real = known.f[order] < jnp.inf
    return Minima(
        x=jnp.where(is_real[:, None], known.x[order], jnp.nan),
        fun=jnp.where(is_real, known.f[order], jnp.nan),
        hits=is_real * known.hits[order],
    )


def _size(known: Catalogue, x: Array) -> Array:
    return jnp.minimum(known.scale, jnp.abs(x) + known.scale / 100)


def _is_same(known: Catalogue, x: Array) -> Array:
    near = max(_SAME, epsilon(x) ** 0.4) * _size(known, x)
    return jnp.all(jnp.abs(known.x - x) <= near, 1) & (known.f < jnp.inf)


def _is_level(known: Catalogue, f: Array, best: Incumbent) -> Array:
    return (
        jnp.abs(known.f - f) <= best.margin(f, epsilon(f) ** 0.6) + epsilon(f) ** 0.75 * best.depth
    )


def _added(known: Catalogue, x: Array, f: Array, is_minimum: Array, best: Incumbent) -> Catalogue:
    in_valley = (known.standing == _IN_A_VALLEY) & _is_level(known, f, best)
    same = (_is_same(known, x) | in_valley) & (f < jnp.inf)
    # An entry that is being checked keeps its place.
    worst = jnp.argmax(jnp.where(known.standing == _CHECKING, -jnp.inf, known.f))
    is_lower = (f < known.f[worst]) & ~_is_level(known, f, best)[worst]
    is_new = is_minimum & ~jnp.any(same) & is_lower
    own = jnp.arange(len(same)) == jnp.where(is_new, worst, jnp.argmax(same))
    is_hit, is_entry = own & same, own & is_new
    moves, ends = is_entry | (is_hit & (f < known.f)), known.ends + (f < jnp.inf)
    return known.replace(
        x=jnp.where(moves[:, None], x, known.x),
        f=jnp.where(moves, f, known.f),
        hits=jnp.where(is_entry, 1, known.hits + is_hit),
        standing=jnp.where(is_entry, _UNCHECKED, known.standing),
        ends=ends,
        ends_at_news=jnp.where(is_new, ends, known.ends_at_news),
    )


def _judged(known: Catalogue, place: Array, x: Array, f: Array, best: Incumbent) -> Catalogue:
    """With the end of the check of one entry."""
    own = (jnp.arange(len(known.f)) == place) & (known.standing == _CHECKING)
    has_left, is_level = own & ~_is_same(known, x), _is_level(known, f, best)
    is_valley, is_saddle = jnp.any(has_left & is_level), has_left & ~is_level & (f < known.f)
    merged = is_valley & is_level & ~own
    standing = jnp.where(own, jnp.where(is_valley, _IN_A_VALLEY, _ISOLATED), known.standing)
    return known.replace(
        f=jnp.where(merged | is_saddle, jnp.inf, known.f),
        hits=known.hits + own * jnp.sum(known.hits * merged, dtype=jnp.int32),
        standing=jnp.where(merged | is_saddle, _UNCHECKED, standing),
    )

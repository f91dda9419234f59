"""The lowest distinct local minima that descents have ended at.

A gradient also vanishes on a saddle, at an inflection and along a flat valley. So each entry is
checked by two more descents, from opposite sides. They come back to a minimum, and one falls off a
saddle or an inflection. One that ends elsewhere at the same value is repeated from farther away:
the minimum is then either flat, and as wide as that, or else a valley.
"""

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.protocol import Minima
from esta_jax.core.pytree import Record
from esta_jax.core.units import box_scale, epsilon, reflect
from esta_jax.solvers.auto.incumbent import Incumbent

# An entry's `returns` count the checks that came back to it, or else mark it as a valley.
_ISOLATED, _IN_A_VALLEY = 2, 3
# Entries beyond those asked for, since a check may still remove or merge some.
_SPARE = 4
# A check starts this many radii away, and a radius grows by this factor.
_NUDGE, _GROWTH = 8, 8
# A minimum as wide as this share of the box is a valley.
_WIDEST = 1e-3
# The descents without a new minimum that it takes to stop, for each one listed and at least.
_DESCENTS_FOR_EACH, _FEWEST_DESCENTS = 40, 100


class Catalogue(Record):
    """An entry whose value is `inf` is empty.

    Attributes:
        scale: That of the box.
        widening: For each entry, by how much its checks have widened its radius.
        checked: Which entry is being checked, if any.
        direction: That of the check.
        ends: The descents that have ended since the last new minimum.
    """

    x: Array
    f: Array
    hits: Array
    returns: Array
    widening: Array
    scale: Array
    checked: Array
    direction: Array
    ends: Array

    @property
    def rival(self) -> Array:
        """The value that a descent must beat to be entered."""
        return jnp.max(self.f)

    @property
    def unchecked(self) -> Array:
        return (self.f < jnp.inf) & (self.returns < _ISOLATED)

    @property
    def radii(self) -> Array:
        """Within which a point is the entry. The box matters only to a coordinate near 0."""
        eps = epsilon(self.x)
        own = eps**0.3 * jnp.minimum(jnp.abs(self.x), self.scale)
        return self.widening[:, None] * (own + eps**0.5 * self.scale)


def init(x: Array, wanted: int, box: Box) -> Catalogue:
    counts, zero = jnp.zeros(wanted + _SPARE, jnp.int32), jnp.int32(0)
    ones = jnp.ones(counts.shape, x.dtype)
    points, scale = jnp.tile(x, (len(counts), 1)), box_scale(box, x)
    return Catalogue(points, ones * jnp.inf, counts, counts, ones, scale, counts > 0, x, zero)


def with_known(blank: Catalogue, known: Minima) -> Catalogue:
    """With minima that an earlier search has checked."""
    count, f = len(known.fun), jnp.where(jnp.isnan(known.fun), jnp.inf, known.fun)
    return blank.replace(
        x=blank.x.at[:count].set(jnp.nan_to_num(known.x)),
        f=blank.f.at[:count].set(f),
        hits=blank.hits.at[:count].set(known.hits),
        returns=blank.returns.at[:count].set(_ISOLATED),
    )


def wants_more(known: Catalogue, patience: float) -> Array:
    """It goes on while new minima still turn up."""
    enough = jnp.maximum(_DESCENTS_FOR_EACH * jnp.sum(known.f < jnp.inf), _FEWEST_DESCENTS)
    return known.ends < patience * enough.astype(known.f.dtype)


def entered(
    known: Catalogue, x: Array, f: Array, ended: Array, is_stuck: Array, best: Incumbent
) -> Catalogue:
    """With the descents that have `ended` at the columns of `x`. The last may be a check."""
    is_check = ended[-1] & jnp.any(known.checked)
    known = choose(is_check, _judged(known, x[:, -1], f[-1], best), known)
    offered = jnp.where(ended & is_stuck, f, jnp.inf)
    offered = offered.at[-1].set(jnp.where(is_check, jnp.inf, offered[-1]))

    def add(known: Catalogue, end: tuple[Array, Array]) -> tuple[Catalogue, None]:
        return _added(known, *end, best), None

    known = lax.scan(add, known, (x.T, offered))[0]
    return known.replace(ends=known.ends + jnp.sum(ended, dtype=jnp.int32))


def checking(
    key: Array, known: Catalogue, begins: Array, box: Box
) -> tuple[Catalogue, Array, Array]:
    """If it `begins`, the lowest unchecked entry is under check; that descent's start and scale."""
    place = jnp.argmin(jnp.where(known.unchecked, known.f, jnp.inf))
    # The same for an entry's two checks, but for the sign.
    u = known.direction
    fresh = random.symmetric(key, u.shape, u.dtype)
    direction = jnp.where(known.returns[place] == 1, -u, (fresh + jnp.sign(fresh)) / 2)
    reach = _NUDGE * known.radii[place]
    begun = known.replace(checked=jnp.arange(len(known.f)) == place, direction=direction)
    return choose(begins, begun, known), reflect(known.x[place] + reach * direction, box), reach


def lowest(known: Catalogue, best: Incumbent, count: int) -> Minima:
    """Those that have passed their checks; and the incumbent, which may lie on a kink."""
    known = known.replace(f=jnp.where(known.returns >= _ISOLATED, known.f, jnp.inf))
    with_best = _added(known, best.best, best.fbest, best)
    with_best = with_best.replace(hits=jnp.where(known.f < jnp.inf, known.hits, with_best.hits))
    known = choose(best.is_local_minimum, with_best, known)
    order = jnp.argsort(known.f)[:count]
    is_real = known.f[order] < jnp.inf
    return Minima(
        x=jnp.where(is_real[:, None], known.x[order], jnp.nan),
        fun=jnp.where(is_real, known.f[order], jnp.nan),
        hits=is_real * known.hits[order],
    )


def _is_same(known: Catalogue, x: Array) -> Array:
    return jnp.all(jnp.abs(known.x - x) <= known.radii, 1) & (known.f < jnp.inf)


def _is_level(known: Catalogue, f: Array, best: Incumbent) -> Array:
    eps = epsilon(f)
    margin = eps**0.6 * jnp.abs(f) + best.margin(0) + eps**0.75 * best.depth
    return jnp.abs(known.f - f) <= margin


def _added(known: Catalogue, x: Array, f: Array, best: Incumbent) -> Catalogue:
    is_level = _is_level(known, f, best)
    same = (_is_same(known, x) | ((known.returns == _IN_A_VALLEY) & is_level)) & (f < jnp.inf)
    # An entry that is being checked keeps its place.
    worst = jnp.argmax(jnp.where(known.checked, -jnp.inf, known.f))
    is_new = ~jnp.any(same) & (f < known.f[worst]) & ~is_level[worst]
    own = jnp.arange(len(same)) == jnp.where(is_new, worst, jnp.argmax(same))
    is_hit, is_entry = own & same, own & is_new
    moves = is_entry | (is_hit & (f < known.f) & ~known.checked)
    return known.replace(
        x=jnp.where(moves[:, None], x, known.x),
        f=jnp.where(moves, f, known.f),
        hits=jnp.where(is_entry, 1, known.hits + is_hit),
        returns=jnp.where(is_entry, 0, known.returns),
        widening=jnp.where(is_entry, 1, known.widening),
    )


def _judged(known: Catalogue, x: Array, f: Array, best: Incumbent) -> Catalogue:
    """With the end of a check."""
    own, is_level = known.checked, _is_level(known, f, best)
    has_returned = own & _is_same(known, x)
    widens = own & ~has_returned & is_level
    is_valley = widens & jnp.any(known.radii > _WIDEST * known.scale, 1)
    returns = jnp.where(is_valley, _IN_A_VALLEY, jnp.where(widens, 0, known.returns + has_returned))
    is_news = own & (returns >= _ISOLATED)
    # The other entries within a wide minimum, or in the same valley, are the same.
    is_within = jnp.all(jnp.abs(known.x - x) <= jnp.sum(own[:, None] * known.radii, 0), 1)
    merged = ~own & jnp.any(is_news) & is_level & (jnp.any(is_valley) | is_within)
    return known.replace(
        f=jnp.where(merged | (own & ~has_returned & ~is_level), jnp.inf, known.f),
        hits=known.hits + own * jnp.sum(known.hits * merged, dtype=jnp.int32),
        returns=returns,
        widening=known.widening * jnp.where(widens & ~is_valley, _GROWTH, 1),
        checked=jnp.zeros_like(own),
        ends=known.ends * ~jnp.any(is_news),
    )

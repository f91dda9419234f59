"""Fresh starts, and those of the user. They are the columns of a table."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.box import SMALL, Box
from esta_jax.core.pytree import Record
from esta_jax.core.units import box_scale
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.xla.fusion import once

# A coordinate at a random magnitude lies up to this many decades below its bound.
_DECADES = 16.0
# Where decades matter, the other kinds of start shrink to this share of theirs. The rest are spread
# over at least so many decades, with this share of their coordinates left uniform.
_REST, _FEWEST_DECADES, _UNIFORM = 0.6, 8, 0.25
# Decades matter once this share of the coordinates shows them. One in 100 is small by chance.
_SIGNS = 0.1
# Above this many coordinates without bounds, starts like x0 also take the place of uniform ones.
_MANY = 128


class Starts(NamedTuple):
    """Points, the scales to search them at, and which have very uneven scales."""

    x: Array
    scale: Array
    is_remote: Array


class Queue(Record):
    """The user's starts in turn, without the one that the trial has begun at.

    Attributes:
        skipped: The row of that one, or else the number of rows.
    """

    taken: Array
    left: Array
    skipped: Array

    def served(self, is_free: Array, given: Any) -> tuple["Queue", Array, Array]:
        """Without those that go to the free places; a column for each place, and which get one."""
        turn = jnp.cumsum(is_free, dtype=jnp.int32) - 1
        takes, rows = is_free & (turn < self.left), self.taken + turn
        x = jnp.take(given, rows + (rows >= self.skipped), 0, mode="clip").T
        count = jnp.sum(takes, dtype=jnp.int32)
        return self.replace(taken=self.taken + count, left=self.left - count), x, takes


def queue(given: Array | None, first: Array) -> Queue | None:
    if given is None:
        return None
    skipped = lax.argmax(jnp.append(jnp.all(given == first, 1), True), 0, jnp.int32)
    return Queue(jnp.int32(0), len(given) - (skipped < len(given)).astype(jnp.int32), skipped)


def for_each(key: Array, counts: Sequence[int], best: Incumbent, box: Box) -> list[Starts | None]:
    """So many for each search, from one draw."""
    table = fresh(key, sum(counts), best.best, box) if any(counts) else None

    def own(count: int, end: int) -> Starts | None:
        return jax.tree.map(lambda field: field[..., end - count : end], table) if count else None

    return list(map(own, counts, itertools.accumulate(counts)))


def fresh(key: Array, count: int, best: Array, box: Box) -> Starts:
    """Independent starts.

    A quarter are uniform. A quarter are drawn toward the middle, which untangles a network or a
    cluster. In the others, each coordinate has a random magnitude, for a box far wider than its
    answer: over a decade or so, or over many. Most are of that last kind if the box spans decades
    above 0, or if the best point lies decades below a bound.
    """
    n, column = box.size, as_column(box)
    u = once(random.uniform(key, (2 * n + 2, count), box.dtype))
    kind, depth, place, magnitude = u[0], u[1], u[2 : n + 2], u[n + 2 :]
    matter = decades_matter(best, box)
    kind = jnp.where(matter, kind / _REST, kind)
    scale, is_remote = box_scale(box, best)[:, None], kind >= 0.75
    pull = jnp.where((kind >= 0.25) & (kind < 0.5), jnp.exp(math.log(0.03) * depth), 1)
    middle = column.low / 2 + column.high / 2
    x = middle + scale * (pull * (2 * place - 1))
    # With no bounds, x0 shows the magnitudes: this is another initialisation of a network.
    is_free = (column.lower < column.low) & (column.upper > column.high) & (middle != 0)
    is_like_x0 = ((kind >= 0.5) & ~is_remote) | ((kind < 0.25) & (n > _MANY))
    x = jnp.where(is_free & is_like_x0, middle * (4 * place - 2), x)
    # A side that spans zero is less likely to be a guess at a magnitude.
    is_guess = (kind >= 0.5) & ((column.lower >= 0) | (column.upper <= 0))
    decades = jnp.where(is_remote, jnp.exp(math.log(_DECADES) * depth), 1.5 * is_guess)
    is_spread = is_remote & matter & (column.lower >= 0)
    span = jnp.log10(jnp.fmax(column.upper / jnp.abs(column.lower), 1))
    spread = jnp.minimum(_FEWEST_DECADES + (_DECADES - _FEWEST_DECADES) * depth, span)
    decades = jnp.where(is_spread, spread, decades)
    magnitude = jnp.where(
        is_spread, jnp.maximum(magnitude - _UNIFORM, 0) / (1 - _UNIFORM), magnitude
    )
    shrink = jnp.exp(-math.log(10) * decades * magnitude)
    zero = jnp.clip(0, column.lower, column.upper)
    x = jnp.where(decades > 0, zero + (x - zero) * shrink, x)
    return Starts(once(x), jnp.where(is_remote, scale * shrink, scale), is_remote)


def plain(key: Array, count: int, best: Array, box: Box) -> tuple[Array, Array]:
    """Uniform starts and their scales. Where a side spans decades above 0, so do most of them."""
    u, column = once(random.uniform(key, (box.size + 1, count), box.dtype)), as_column(box)
    place, scale = u[1:], box_scale(box, best)[:, None]
    x = column.low / 2 + column.high / 2 + scale * (2 * place - 1)
    is_spread = column.spans_decades & (column.lower > 0) & (u[0] > _UNIFORM)
    spread = jnp.exp(place * jnp.log(column.upper) + (1 - place) * jnp.log(column.lower))
    return jnp.where(is_spread, spread, x), jnp.where(is_spread, spread, scale)


def as_column(box: Box) -> Box:
    return jax.tree.map(lambda side: side[:, None], box)


def is_small(x: Array, box: Box) -> Array:
    return box.spans_decades & (x > 0) & (x < SMALL * box.upper)


def decades_matter(best: Array, box: Box) -> Array:
    """Whether the best point lies decades below its bounds, or those span decades above 0."""
    signs = is_small(best, box) | (box.spans_decades & (box.lower > 0))
    return jnp.sum(signs) >= _SIGNS * box.size

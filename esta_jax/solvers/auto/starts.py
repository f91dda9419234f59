"""Fresh starts. They are the columns of a table."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.units import box_scale
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.xla.fusion import once

# A coordinate at a random magnitude lies up to this many decades below its bound.
_DECADES = 16.0
# Where decades matter, the other kinds of start shrink to this share of theirs. The rest are spread
# over at least so many decades, with this share of their coordinates left uniform.
_REST, _FEWEST_DECADES, _UNIFORM = 0.6, 8, 0.25
# A coordinate is small below this share of its upper bound.
_SMALL = 1e-2
# Decades matter once this share of the coordinates shows them. One in 100 is small by chance.
_SIGNS = 0.1


class Starts(NamedTuple):
    """Points, the scales to search them at, and which have very uneven scales."""

    x: Array
    scale: Array
    is_remote: Array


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
    x = column.low / 2 + column.high / 2 + scale * (pull * (2 * place - 1))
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


def as_column(box: Box) -> Box:
    return jax.tree.map(lambda side: side[:, None], box)


def spans_decades(box: Box) -> Array:
    """The positive sides that span two or more."""
    return (box.lower >= 0) & (box.lower < _SMALL * box.upper) & box.closed & box.continuous


def is_small(x: Array, box: Box) -> Array:
    return spans_decades(box) & (x > 0) & (x < _SMALL * box.upper)


def decades_matter(best: Array, box: Box) -> Array:
    """Whether the best point lies decades below its bounds, or those span decades above 0."""
    signs = is_small(best, box) | (spans_decades(box) & (box.lower > 0))
    return jnp.sum(signs) >= _SIGNS * box.size

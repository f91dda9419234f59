"""Fresh starts. They are the columns of a table, as the descents' lanes are."""

import math

import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.units import box_scale
from esta_jax.solvers.auto.descents.decades import matter as decades_matter
from esta_jax.solvers.auto.descents.lanes import as_column
from esta_jax.xla.fusion import once

# A coordinate at a random magnitude lies up to this many decades below its bound.
_DECADES = 16.0
# Where decades matter, the other kinds of start shrink to this share of theirs. The rest are spread
# over at least so many decades, with this share of their coordinates left uniform.
_REST, _FEWEST_DECADES, _UNIFORM = 0.6, 8, 0.25


def fresh(key: Array, count: int, best: Array, box: Box) -> tuple[Array, Array, Array]:
    """Independent starts, the scales to search them at, and which have very uneven scales.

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
    return once(x), jnp.where(is_remote, scale * shrink, scale), is_remote

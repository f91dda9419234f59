"""Lengths and values without units: every length is a share of a coordinate's own scale."""

import jax.numpy as jnp
from jax import Array

from esta_jax.core.box import Box


def epsilon(like: Array) -> float:
    """Machine epsilon."""
    return float(jnp.finfo(like.dtype).eps)


def box_scale(box: Box, x: Array) -> Array:
    """Half of each side. An open side grows with `x`. A fixed coordinate has scale 0."""
    half = box.high / 2 - box.low / 2
    return jnp.where(box.closed, half, jnp.maximum(half, jnp.abs(x)))


def in_units(step: Array, scale: Array) -> Array:
    """`step / scale`, and 0 for a fixed coordinate."""
    return step / jnp.where(scale > 0, scale, 1)


def resolution(x: Array, scale: Array) -> Array:
    """The shortest step worth taking. The floor ends the chase of a minimum at exactly 0."""
    eps = epsilon(x)
    return eps * (jnp.abs(x) + eps**0.5 * scale)


def reflect(points: Array, box: Box) -> Array:
    """Mirror outside coordinates into the box. Clipping would make a plateau out there."""
    points = jnp.where(points < box.lower, box.lower + (box.lower - points), points)
    points = jnp.where(points > box.upper, box.upper - (points - box.upper), points)
    return jnp.where(points < box.lower, box.lower + (box.lower - points), points)


def spread(table: Array) -> Array:
    """For each column, the geometric mean of the gaps between rows: outliers barely count."""
    gaps = jnp.abs(table[:, None] - table)
    usable = (gaps > 0) & (gaps < jnp.inf)
    logarithms = jnp.sum(jnp.log(jnp.where(usable, gaps, 1)), (0, 1))
    return jnp.exp(logarithms / jnp.maximum(jnp.sum(usable, (0, 1), dtype=table.dtype), 1))

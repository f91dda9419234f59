"""Brent's search for a minimum along a line, for many lines at once."""

import jax.numpy as jnp
from jax import Array

from esta_jax.core.batching import choose
from esta_jax.core.pytree import Record

_GOLDEN = 0.381966


class Line(Record):
    """The three lowest points of each line, `x` the lowest, between `left` and `right`."""

    x: Array
    f: Array
    second: Array
    fsecond: Array
    third: Array
    fthird: Array
    left: Array
    right: Array


def init(x: Array, f: Array, reach: Array) -> Line:
    """Searches within `reach` of `x`."""
    unknown = jnp.full_like(f, jnp.inf)
    return Line(x, f, x, unknown, x, unknown, x - reach, x + reach)


def ask(line: Line) -> Array:
    """The vertex of the parabola through the three points, or else a golden section."""
    near, far = line.second - line.x, line.third - line.x
    slope_near, slope_far = (line.fsecond - line.f) / near, (line.fthird - line.f) / far
    bend = (slope_far - slope_near) / (far - near)
    vertex = line.x + (near - slope_near / bend) / 2
    wider = jnp.where(line.x - line.left > line.right - line.x, line.left, line.right)
    trusted = (bend > 0) & (vertex > line.left) & (vertex < line.right) & (vertex != line.x)
    return jnp.where(trusted, vertex, line.x + _GOLDEN * (wider - line.x))


def tell(line: Line, x: Array, f: Array) -> Line:
    lowest = f < line.f
    edge = jnp.where(lowest, line.x, x)
    moves_left_edge = lowest == (x > line.x)
    one, two, new = (line.x, line.f), (line.second, line.fsecond), (x, f)
    three = choose(f < line.fthird, new, (line.third, line.fthird))
    return Line(
        *choose(lowest, new, one),
        *choose(lowest, one, choose(f < line.fsecond, new, two)),
        *choose(f < line.fsecond, two, three),
        left=jnp.where(moves_left_edge, edge, line.left),
        right=jnp.where(moves_left_edge, line.right, edge),
    )

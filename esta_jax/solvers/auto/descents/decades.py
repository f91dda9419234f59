"""Descents in logarithms, along positive sides that span decades.

Far below the top of such a side, a model is mostly made of products and ratios, whose valleys are
straight in the logarithms. A lane that starts there holds `log(x / upper)` in place of x.
"""

import math

import jax.numpy as jnp
from jax import Array

from esta_jax.core.box import Box
from esta_jax.core.pytree import Record
from esta_jax.solvers.auto.descents.lanes import Descents, as_column

# A lower bound of 0 stands this many decades below the upper one.
_DEPTH = 18
# A coordinate is small below this share of its upper bound.
_SMALL = 1e-2
# Decades matter once this share of the coordinates shows them. One in 100 is small by chance.
_SIGNS = 0.1
# The unit of length of a logarithm.
_SCALE = 3.0


class Decades(Record):
    """`marks` the logarithms among the lanes' coordinates. `floor` is that of each lower bound."""

    marks: Array
    floor: Array

    def box(self, box: Box) -> Box:
        """Each lane's own."""
        column = as_column(box)
        return column.replace(
            lower=jnp.where(self.marks, self.floor, column.lower),
            upper=jnp.where(self.marks, 0, column.upper),
        )

    def outward(self, z: Array, box: Box) -> Array:
        """Points with the coordinates and the lanes on their last axes."""
        lower, upper = box.lower[:, None], box.upper[:, None]
        return jnp.where(self.marks, jnp.where(z <= self.floor, lower, upper * jnp.exp(z)), z)

    def seen(self, lanes: Descents, box: Box) -> Descents:
        """The lanes' points and scales in the coordinates of everyone else."""
        x, trial = self.outward(jnp.stack([lanes.x, lanes.trial]), box)
        return lanes.replace(x=x, trial=trial, scale=jnp.where(self.marks, x, lanes.scale))

    def inward(self, x: Array, scale: Array, box: Box) -> tuple[Array, Array]:
        z = jnp.maximum(jnp.log(x / box.upper[:, None]), self.floor)
        return jnp.where(self.marks, z, x), jnp.where(self.marks, _SCALE, scale)


def init(box: Box, lanes: int) -> Decades:
    floor = jnp.where(
        box.lower > 0, jnp.log(box.lower) - jnp.log(box.upper), -_DEPTH * math.log(10)
    )
    return Decades(jnp.zeros((box.size, lanes), bool), floor[:, None])


def is_wide(box: Box) -> Array:
    """The positive sides that span two decades or more."""
    return (box.lower >= 0) & (box.lower < _SMALL * box.upper) & box.closed & box.continuous


def is_small(x: Array, box: Box) -> Array:
    return is_wide(box) & (x > 0) & (x < _SMALL * box.upper)


def matter(best: Array, box: Box) -> Array:
    """Whether the best point lies decades below its bounds, or those span decades above 0."""
    return jnp.sum(is_small(best, box) | (is_wide(box) & (box.lower > 0))) >= _SIGNS * box.size

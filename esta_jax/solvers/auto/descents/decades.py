"""Descents in logarithms, along positive sides that span decades.

Far below the top of such a side, a model is mostly made of products and ratios, whose valleys are
straight in the logarithms. A descent that starts there holds `log(x / upper)` in place of x.
"""

import math

import jax.numpy as jnp
from jax import Array

from esta_jax.core.box import Box
from esta_jax.core.pytree import Record
from esta_jax.solvers.auto.descents.iterates import Iterates
from esta_jax.solvers.auto.starts import as_column

# A lower bound of 0 stands this many decades below the upper one.
_DEPTH = 18
# In float32, rounding hides the short steps with which a fit would go on below that.
_DEPTH_OF_FLOAT32_FIT = 30
# The unit of length of a logarithm.
_SCALE = 3.0


class Decades(Record):
    """`marks` the logarithms among the coordinates. `floor` is that of each lower bound."""

    marks: Array
    floor: Array

    def box(self, box: Box) -> Box:
        """Each descent's own."""
        column = as_column(box)
        return column.replace(
            lower=jnp.where(self.marks, self.floor, column.lower),
            upper=jnp.where(self.marks, 0, column.upper),
        )

    def outward(self, z: Array, box: Box) -> Array:
        """Points with the coordinates and the descents on their last axes."""
        lower, upper = box.lower[:, None], box.upper[:, None]
        return jnp.where(self.marks, jnp.where(z <= self.floor, lower, upper * jnp.exp(z)), z)

    def seen(self, now: Iterates, box: Box) -> Iterates:
        """The points and scales in the coordinates of everyone else."""
        x, trial = self.outward(jnp.stack([now.x, now.trial]), box)
        return now.replace(x=x, trial=trial, scale=jnp.where(self.marks, x, now.scale))

    def inward(self, x: Array, scale: Array, box: Box) -> tuple[Array, Array]:
        z = jnp.maximum(jnp.log(x / box.upper[:, None]), self.floor)
        return jnp.where(self.marks, z, x), jnp.where(self.marks, _SCALE, scale)


def init(box: Box, count: int, is_fit: bool) -> Decades:
    depth = _DEPTH_OF_FLOAT32_FIT if is_fit and box.dtype == jnp.float32 else _DEPTH
    floor = jnp.where(box.lower > 0, jnp.log(box.lower) - jnp.log(box.upper), -depth * math.log(10))
    return Decades(jnp.zeros((box.size, count), bool), floor[:, None])

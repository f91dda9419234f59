"""Coordinates that a solver sees as their logarithms, while everyone else has the user's units."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from esta_jax.core.box import Box
from esta_jax.core.pytree import Record


class Logarithms(Record):
    """`marks` the coordinates. `outer` is the user's box, and `inner` the solver's."""

    marks: Array
    outer: Box
    inner: Box

    def inward(self, x: Array) -> Array:
        return jnp.where(self.marks, jnp.log(x), x)

    def outward(self, z: Array) -> Array:
        """A point on a bound stays exactly on it."""
        x = jnp.clip(jnp.exp(z), self.outer.lower, self.outer.upper)
        x = jnp.where(z <= self.inner.lower, self.outer.lower, x)
        return jnp.where(self.marks, jnp.where(z >= self.inner.upper, self.outer.upper, x), z)


def chained(slopes: Array, stretch: Any, has_matrix: bool) -> Array:
    """Each point's derivatives by coordinates that `stretch` dx / dz.

    They are a gradient and its Gauss-Newton matrix, or else any number of gradients.
    """
    n = stretch.shape[-1]
    if not has_matrix:
        return slopes * jnp.tile(stretch, slopes.shape[1] // n)
    gradient, matrix = slopes[:, :n] * stretch, slopes[:, n:]
    matrix = matrix.reshape(-1, n, n) * stretch[:, None] * stretch[:, :, None]
    return jnp.hstack([gradient, matrix.reshape(-1, n * n)])

"""Coordinates that a solver sees as their logarithms, while everyone else has the user's units."""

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

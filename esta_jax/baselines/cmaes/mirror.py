"""A smooth map from all of space onto the box, so that CMA-ES can search without bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from esta_jax.core.box import Box

# A power of two, which loses no digit and leaves room for steps across the widest box.
_UNIT = 64


class Mirror(NamedTuple):
    """The identity inside the box, a parabola near each bound, and a reflection beyond it.

    A minimum on a bound thus becomes a smooth minimum. The fields, and the points that the map
    takes, are in units of `_UNIT`.

    Attributes:
        lower: The lower bounds.
        upper: The upper bounds.
        below: How far the parabola reaches to each side of `lower`.
        above: Likewise for `upper`.
        sampled_width: The width of the range that starting points come from.
    """

    lower: Array
    upper: Array
    below: Array
    above: Array
    sampled_width: Array

    @classmethod
    def of(cls, box: Box) -> "Mirror":
        lower, upper = box.lower / _UNIT, box.upper / _UNIT
        below, above = (
            jnp.minimum((upper - lower) / 2, jnp.maximum(jnp.abs(bound), 1 / _UNIT) / 20)
            for bound in (lower, upper)
        )
        return cls(lower, upper, below, above, box.high / _UNIT - box.low / _UNIT)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    def clip(self, points: Array) -> Array:
        """The nearest points that are not reflected."""
        return jnp.clip(points, self.lower - self.below, self.upper + self.above)

    def wrap(self, points: Array) -> Array:
        """The points with the same image that lie within one reflection of the box."""
        start, end = self.lower - self.below, self.upper + self.above
        period = 2 * (end - start)
        laps = jnp.round((points - (start + end) / 2) / jnp.where(period > 0, period, 1))
        return points - laps * period

    def image(self, points: Array) -> Array:
        """Where the points land in the box."""
        start, end = self.lower - self.below, self.upper + self.above
        x = self.wrap(points)
        x = jnp.where(x < start, 2 * start - x, jnp.where(x > end, 2 * end - x, x))
        near_lower = self.lower + (x - start) * ((x - start) / (4 * self.below))
        near_upper = self.upper - (end - x) * ((end - x) / (4 * self.above))
        inner = jnp.where(x > self.upper - self.above, near_upper, x)
        return _UNIT * jnp.where(x < self.lower + self.below, near_lower, inner)

    def source(self, x: Array) -> Array:
        """A point whose image is `x`."""
        x = x / _UNIT
        near_lower = self.lower - self.below + 2 * jnp.sqrt(self.below) * jnp.sqrt(x - self.lower)
        near_upper = self.upper + self.above - 2 * jnp.sqrt(self.above) * jnp.sqrt(self.upper - x)
        inner = jnp.where(x > self.upper - self.above, near_upper, x)
        return jnp.where(x < self.lower + self.below, near_lower, inner)

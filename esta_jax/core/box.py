"""The region that a solver searches."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esta_jax.core import random
from esta_jax.core.pytree import Record
from esta_jax.xla.settings import library_settings

# A number is small beside a bound below this share of it.
SMALL = 1e-2


class Box(Record):
    """Bounds on a flat vector of `n` coordinates. Make one with `Box.create`.

    Attributes:
        lower: The lower bounds. An open side holds the largest finite number, so that an
            overflowed or NaN coordinate is always outside.
        upper: The upper bounds, likewise.
        low: Where sampling starts: `lower`, or a point near `x0` on an open side.
        high: Where sampling ends, likewise.
        integer: Which coordinates are integers, if any are. Their bounds are integers too.
    """

    lower: Array
    upper: Array
    low: Array
    high: Array
    integer: Array | None = None

    @classmethod
    @library_settings()
    def create(cls, lower: ArrayLike, upper: ArrayLike, x0: ArrayLike | None = None) -> "Box":
        """A box from flat bounds. `x0` places the sampling range where a side is infinite."""
        dtype = jnp.result_type(float, jnp.asarray(lower), jnp.asarray(upper))
        lower, upper = jnp.broadcast_arrays(jnp.asarray(lower, dtype), jnp.asarray(upper, dtype))
        largest = jnp.finfo(dtype).max
        centre = jnp.clip(0, lower, upper) if x0 is None else jnp.asarray(x0, dtype)
        reach = 2 * jnp.maximum(jnp.abs(centre), 1)
        return cls(
            lower=jnp.maximum(lower, -largest),
            upper=jnp.minimum(upper, largest),
            low=jnp.where(jnp.isfinite(lower), lower, jnp.maximum(centre - reach, -largest)),
            high=jnp.where(jnp.isfinite(upper), upper, jnp.minimum(centre + reach, largest)),
        )

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.lower.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        """The precision of the search."""
        return self.lower.dtype

    @property
    def closed(self) -> Array:
        """Whether both bounds of a coordinate are finite."""
        largest = jnp.finfo(self.dtype).max
        return (self.lower > -largest) & (self.upper < largest)

    @property
    def continuous(self) -> Array:
        """Whether a coordinate can take a small step."""
        free = self.lower < self.upper
        return free if self.integer is None else free & ~self.integer

    @property
    def spans_decades(self) -> Array:
        """Whether a side is positive and spans two or more. One that starts at 0 does."""
        is_wide = (self.lower >= 0) & (self.lower < SMALL * self.upper)
        return is_wide & self.closed & self.continuous

    def at(self, axes: Array) -> "Box":
        """The box of the chosen coordinates."""
        return jax.tree.map(
            lambda side: side.at[axes].get(mode="promise_in_bounds", wrap_negative_indices=False),
            self,
        )

    @library_settings()
    def clip(self, points: Array) -> Array:
        """Move each outside coordinate to the nearest bound, and NaN to the lower one.

        Integer coordinates are rounded.
        """
        if self.integer is not None:
            points = jnp.where(self.integer, jnp.round(points) + 0.0, points)  # Never -0.
        points = jnp.where(points >= self.lower, points, self.lower)
        return jnp.where(points <= self.upper, points, self.upper)

    @library_settings()
    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Uniform points, of shape `(*shape, n)`."""
        return self.clip(_between(key, self.low, self.high, (*shape, self.size)))

    @library_settings()
    def sample_decades(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Like `sample`, but spread over the logarithm of each side that spans decades above 0.

        Such bounds are mostly set far to either side of a guess, so the middle is the likeliest.
        """
        first, second = random.uniform(key, (2, *shape, self.size), self.dtype)
        share = first / 2 + second / 2
        spread = jnp.exp((1 - share) * jnp.log(self.lower) + share * jnp.log(self.upper))
        uniform = self.low * (1 - first) + self.high * first
        return self.clip(jnp.where(self.spans_decades & (self.lower > 0), spread, uniform))

    @library_settings()
    def redraw(self, key: Array, points: Array) -> Array:
        """Draw each outside coordinate again, uniformly between its bounds.

        An open coordinate has no uniform distribution, and is clipped instead.
        """
        keep = ((points >= self.lower) & (points <= self.upper)) | ~self.closed
        fresh = _between(key, self.lower, self.upper, points.shape)
        return self.clip(jnp.where(keep, points, fresh))


def _between(key: Array, low: Array, high: Array, shape: tuple[int, ...]) -> Array:
    share = random.uniform(key, shape, low.dtype)
    return low * (1 - share) + high * share  # `high - low` could overflow.

"""The newest incumbents, from which predictive translation takes its directions."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from esta_jax.core import random
from esta_jax.core.pytree import Record
from esta_jax.xla.settings import library_settings


class Archive(Record):
    """A ring of points.

    The ring has one spare slot, at `head`. `append` always writes there and only then decides
    whether to advance, so no select ever has to pass over the whole buffer.
    """

    points: Array
    head: Array
    size: Array

    @classmethod
    @library_settings()
    def create(cls, first: Array, capacity: int = 100) -> "Archive":
        """An archive that holds `first` alone."""
        return cls(jnp.tile(first, (capacity + 1, 1)), jnp.int32(1), jnp.int32(1))

    @property
    def capacity(self) -> int:
        """How many points it keeps."""
        return self.points.shape[-2] - 1

    @library_settings()
    def recall(self, age: ArrayLike) -> Array:
        """The entries of the given ages. The newest has age 0."""
        slot = self.head - 1 - age
        slot = jnp.where(slot < 0, slot + self.capacity + 1, slot)
        return self.points.at[slot].get(mode="promise_in_bounds", wrap_negative_indices=False)

    @library_settings()
    def sample(self, key: Array, count: int) -> Array:
        """`count` random entries, with replacement."""
        return self.recall(random.integers(key, (count,), self.size))

    @library_settings()
    def append(self, point: Array, when: ArrayLike = True) -> "Archive":
        """Add `point` if `when` holds, and drop the oldest entry of a full archive."""
        points = lax.dynamic_update_index_in_dim(
            self.points, point, self.head, 0, allow_negative_indices=False
        )
        head = self.head + when
        return Archive(
            points,
            jnp.where(head > self.capacity, 0, head),
            jnp.minimum(self.size + when, self.capacity),
        )

    @library_settings()
    def extend(self, points: Array, when: Array) -> "Archive":
        """Add each row of `points` for which `when` holds.

        It keeps a spare slot for every row, so the archive holds `len(points) - 1` fewer entries.
        """
        slots = self.capacity + 1
        ends = jnp.cumsum(when, dtype=jnp.int32)
        places = jnp.where(when, (self.head + ends - 1) % slots, slots)
        return Archive(
            self.points.at[places].set(points, mode="drop"),
            (self.head + ends[-1]) % slots,
            jnp.minimum(self.size + ends[-1], slots - len(points)),
        )

    @library_settings()
    def newest(self, count: ArrayLike) -> "Archive":
        """Without all but the newest `count` entries."""
        return self.replace(size=jnp.minimum(self.size, count))

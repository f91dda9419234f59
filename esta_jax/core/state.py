"""The state that the operators act on."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esta_jax.core.archive import Archive
from esta_jax.core.pytree import Record
from esta_jax.xla.settings import library_settings


class State(Record):
    """The incumbent, its past, and the size of each operator's step. A pytree.

    Attributes:
        best: The incumbent, a flat vector.
        fbest: Its value.
        archive: The newest incumbents.
        alpha: The rotation factor.
        beta: The translation factor.
        gamma: The expansion factor.
        delta: The axesion factor.
    """

    best: Array
    fbest: Array
    archive: Archive
    alpha: Array
    beta: Array
    gamma: Array
    delta: Array

    @classmethod
    @library_settings()
    def create(
        cls, best: ArrayLike, fbest: ArrayLike, factor: float = 2.0, capacity: int = 100, **own: Any
    ) -> Self:
        """A state at `best`, with all four factors at `factor`. `own` are a subclass's fields."""
        dtype = jnp.result_type(float, jnp.asarray(best))
        best, size = jnp.asarray(best, dtype), jnp.asarray(factor, dtype)
        archive = Archive.create(best, capacity)
        return cls(best, jnp.asarray(fbest, dtype), archive, size, size, size, size, **own)

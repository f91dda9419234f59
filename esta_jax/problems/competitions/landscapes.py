"""The three ways in which basic functions are shifted, rotated and joined.

Each takes a batch with one point to a column. Where the organisers' code differs from their report,
these follow the code.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.problems.competitions import formulas
from esta_jax.problems.competitions.formulas import Formula
from esta_jax.problems.pairs import total


class Frame(NamedTuple):
    """The data of one function, or of one component. `shuffle` counts from 0."""

    shift: np.ndarray
    rotation: np.ndarray
    shuffle: np.ndarray

    def shifted(self, x: Array) -> Array:
        return x - self.shift.astype(x.dtype)[:, None]

    def rotated(self, y: Array) -> Array:
        """Rotated, and then shuffled."""
        return jnp.matmul(self.rotation[self.shuffle].astype(y.dtype), y, precision="highest")

    def mirrored(self, y: Array) -> Array:
        """With the signs of the shift's leading coordinates."""
        return np.where(self.shift[: len(y), None] < 0, -1, 1).astype(y.dtype) * y


class Simple(NamedTuple):
    """One basic function of all coordinates."""

    formula: Formula
    is_rotated: bool = True

    def __call__(self, x: Array, frame: Frame) -> Array:
        y = frame.shifted(x)
        return self.formula(frame.rotated(y) if self.is_rotated else y)


class Lunacek(NamedTuple):
    """Lunacek's function, of which only the ripples are rotated."""

    def __call__(self, x: Array, frame: Frame) -> Array:
        y = frame.mirrored(frame.shifted(x))
        return formulas.lunacek(y, frame.rotated(y))


class Hybrid(NamedTuple):
    """A sum of basic functions, each with its share of the shuffled coordinates."""

    shares: dict[Formula | Lunacek, float]

    def __call__(self, x: Array, frame: Frame) -> Array:
        z = frame.rotated(frame.shifted(x))
        sizes = [math.ceil(share * len(z)) for share in self.shares.values()]
        value = jnp.zeros_like(z[0])
        for formula, part in zip(self.shares, jnp.split(z, np.cumsum(sizes[:-1])), strict=True):
            if isinstance(formula, Lunacek):
                value += formulas.lunacek(frame.mirrored(part), part)
            elif formula is formulas.schaffer_f7:  # It reads the leading coordinates, not its own.
                value += formula(z[: len(part)])
            else:
                value += formula(part)
        return value


class Component(NamedTuple):
    """`height * landscape + bias`, which prevails within about `sigma` of its shift."""

    landscape: Simple | Hybrid
    sigma: float
    height: float
    bias: float


class Composition(NamedTuple):
    """A mean of components, weighted by the nearness of their shifts. The first is the lowest."""

    components: list[Component]

    def __call__(self, x: Array, *frames: Frame) -> Array:
        values = [
            one.height * one.landscape(x, frame) + one.bias
            for one, frame in zip(self.components, frames, strict=True)
        ]
        squares = jnp.stack([total(frame.shifted(x) ** 2) for frame in frames])
        sigmas = np.array([[one.sigma] for one in self.components], x.dtype)
        decay = squares / (2 * len(x) * sigmas**2)
        # A common factor changes no mean, and keeps the weights from underflowing in float32.
        decay -= lax.stop_gradient(decay.min(axis=0))
        at_shift = squares == 0
        weights = jnp.exp(-decay) / jnp.sqrt(jnp.where(at_shift, 1, squares))
        weights = jnp.where(at_shift.any(axis=0), at_shift.astype(x.dtype), weights)
        return total(weights * jnp.stack(values)) / total(weights)


Landscape = Simple | Lunacek | Hybrid | Composition

"""Two quasi-Newton models of the inverse Hessian, one for each lane on the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from esta_jax.core.pytree import Record
from esta_jax.xla.fusion import once

# A gradient by differences costs n values, beside which a dense model is cheap for longer.
_DENSE_UP_TO, _DENSE_UP_TO_BY_DIFFERENCES = 16, 48
_PAIRS = 8
# How many times flatter than the first step's a bold model takes the other directions to be.
_BOLDNESS = 1e4


class Dense(Record):
    """BFGS. It forgets nothing, which an ill-conditioned fit of a few parameters needs."""

    inverse: Array
    blank: Array

    def forget(self, when: Array) -> "Dense":
        identity = jnp.eye(len(self.inverse), dtype=self.inverse.dtype)[..., None]
        return Dense(jnp.where(when, identity, self.inverse), self.blank | when)

    def learn(self, s: Array, y: Array, when: Array, is_bold: bool) -> "Dense":
        """Take in that a step `s` changed the gradient by `y`.

        The first step mostly sees the stiffest direction. A model that `is_bold` does not shrink to
        that: too long a step costs it one value, and too short a one a whole gradient.
        """
        sy = _dot(s, y)
        size = jnp.maximum(sy / _dot(y, y), _BOLDNESS * is_bold)
        inverse = self.inverse * jnp.where(self.blank, size, 1)
        hy = _dot(inverse, y[:, None])
        half = ((1 + _dot(y, hy) / sy) / 2 * s - hy) / sy
        inverse += half[:, None] * s + s[:, None] * half
        return Dense(jnp.where(when, inverse, self.inverse), self.blank & ~when)

    def apply(self, gradient: Array) -> Array:
        return _dot(self.inverse, gradient[:, None])


class Limited(Record):
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

    The usual two loops cost a kernel for each pair. Here they are products with `triangle`, the
    inverse of the upper triangle of `S Y^T`, which is kept up to date in the ring's own order.
    """

    steps: Array
    changes: Array
    triangle: Array
    products: Array
    gamma: Array
    slot: Array

    def learn(self, s: Array, y: Array, when: Array, is_bold: bool) -> "Learned":
        """Take in that a step `s` changed the gradient by `y`, in place of the oldest pair."""
        sy = _dot(s, y)
        here = once((lax.iota(jnp.int32, _PAIRS)[:, None] == self.slot) & when)
        kept = jnp.where(here | here[:, None], 0, self.triangle)
        column = jnp.where(here, 1, -_times(kept, _times(self.steps, y))) / sy
        model = self.replace(
            triangle=jnp.where(here, column[:, None], kept),
            products=jnp.where(here, sy, self.products),
            gamma=jnp.where(when, sy / _dot(y, y), self.gamma),
            slot=(self.slot + when) % _PAIRS,
        )
        return Learned(model, jnp.where(when, s, 0), jnp.where(when, y, 0), here)


class Learned(NamedTuple):
    """A `Limited` whose newest pairs, of the rows `new`, are not yet in its tables.

    XLA copies a table that is read after it is written, but writes one in place after the reads.
    """

    model: Limited
    s: Array
    y: Array
    new: Array

    def apply(self, gradient: Array) -> Array:
        model, s, y, new = self

        def products(table: Array, row: Array, vector: Array) -> Array:
            return jnp.where(new, _dot(row, vector), _times(table, vector))

        def combined(weights: Array, table: Array, row: Array) -> Array:
            return _dot(table, jnp.where(new, 0, weights)[:, None]) + _dot(weights, new) * row

        alpha = _times(model.triangle, products(model.steps, s, gradient))
        rest = model.gamma * (gradient - combined(alpha, model.changes, y))
        pull = model.products * alpha - products(model.changes, y, rest)
        return rest + combined(_dot(model.triangle, pull[:, None]), model.steps, s)

    def forget(self, when: Array) -> Limited:
        model, is_new = self.model, once(self.new & ~when)[:, None]
        return model.replace(
            steps=jnp.where(is_new, self.s, model.steps),
            changes=jnp.where(is_new, self.y, model.changes),
            triangle=jnp.where(when, 0, model.triangle),
            gamma=jnp.where(when, 1, model.gamma),
        )


Curvature = Dense | Limited


def create(n: int, lanes: int, dtype: DTypeLike, exact: bool) -> Curvature:
    """The identity, in the form that suits `n`."""
    ones = jnp.ones(lanes, dtype)
    if n <= (_DENSE_UP_TO if exact else _DENSE_UP_TO_BY_DIFFERENCES):
        return Dense(jnp.eye(n, dtype=dtype)[..., None] * ones, ones > 0)
    pairs, square = jnp.zeros((_PAIRS, n, lanes), dtype), jnp.zeros((_PAIRS, _PAIRS, lanes), dtype)
    return Limited(pairs, pairs, square, square[0], ones, jnp.zeros(lanes, jnp.int32))


def _dot(first: Array, second: Array) -> Array:
    # At these sizes a sum fuses with its neighbours, where a matrix product is a call of its own.
    return jnp.sum(first * second, axis=0)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, axis=1)

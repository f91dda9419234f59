"""BFGS and L-BFGS: models of the inverse Hessian, one for each descent on the last axis.

Gradients are divided by the `unit` of the model's last reset, which keeps their squares in range.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from esta_jax.core.pytree import Record
from esta_jax.solvers.auto.descents.iterates import dot
from esta_jax.xla.fusion import once

# A dense model forgets nothing. Beyond this many coordinates, its step costs more than it saves.
_DENSE_UP_TO = 48
_PAIRS = 16


class Step(NamedTuple):
    """A step `s` has changed the gradient by `y`, to `gradient`.

    Attributes:
        learns: Whether the model is to learn from it.
        resets: Whether it is to start anew instead, as `1 / unit`.
    """

    s: Array
    y: Array
    gradient: Array
    learns: Array
    resets: Array
    unit: Array


class BFGS(Record):
    """`is_blank` until its first update, which sets its scale (Nocedal and Wright, eq. 6.20).

    `product` is that of `inverse` with the gradient. The next one gives both `H y` and the next
    direction, so a step passes over the matrix twice: to multiply, and to update.
    """

    inverse: Array
    product: Array
    unit: Array
    is_blank: Array

    def updated(self, step: Step, least: float = 0) -> "BFGS":
        """By eq. 6.17. The first update scales the model by no less than `least`."""
        s, learns, resets, unit = step.s, step.learns, once(step.resets), _unit(self.unit, step)
        y, g = step.y / self.unit, step.gradient / unit
        hg = dot(self.inverse, g[:, None])
        sy, hy = dot(s, y), hg - self.product
        yhy = dot(y, hy)
        # BFGS soon mends steps that are too long, but not those too short (Al-Baali, 1998).
        gamma = jnp.where(self.is_blank, jnp.maximum(sy / yhy, least), jnp.maximum(sy / yhy, 1))
        gamma = once(jnp.where(learns, gamma, 1))
        half = ((1 + gamma * yhy / sy) / 2 * s - gamma * hy) / sy
        half, s = once((jnp.where(learns, half, 0), jnp.where(learns, s, 0)))
        inverse = gamma * self.inverse + (half[:, None] * s + s[:, None] * half)
        product = gamma * hg + (half * dot(s, g) + s * dot(half, g))
        identity = np.eye(len(s), dtype=s.dtype)[..., None]
        return BFGS(
            inverse=jnp.where(resets, identity, inverse),
            product=once(jnp.where(resets, g, product)),
            unit=unit,
            is_blank=resets | (self.is_blank & ~learns),
        )

    def newton_step(self, gradient: Array) -> Array:
        """At the gradient of its last update."""
        return -self.product


class LBFGS(Record):
    """The compact form of Byrd, Nocedal and Schnabel (1994), on a ring of pairs.

    The usual two loops cost a kernel for each pair. Here they are products with `triangle`, the
    inverse of the upper triangle of `S Y^T`, which is kept up to date in the ring's own order.
    """

    steps: Array
    changes: Array
    triangle: Array
    products: Array
    gamma: Array
    unit: Array
    slot: Array

    def updated(self, step: Step, least: float = 0) -> "LBFGS":
        """As `BFGS.updated`, but scaled anew by each pair, which takes the place of the oldest."""
        s, y, learns, resets = step.s, step.y / self.unit, step.learns, step.resets
        sy = dot(s, y)
        here = once((lax.iota(s.dtype, _PAIRS)[:, None] == self.slot) & learns)
        steps = jnp.where(here[:, None], s, self.steps)
        kept = jnp.where(here | here[:, None] | resets, 0, self.triangle)
        column = jnp.where(here, 1, -_times(kept, _times(steps, y))) / sy
        return LBFGS(
            steps=steps,
            changes=jnp.where(here[:, None], y, self.changes),
            triangle=jnp.where(here, column[:, None], kept),
            products=jnp.where(here, sy, self.products),
            gamma=jnp.where(resets, 1, jnp.where(learns, sy / dot(y, y), self.gamma)),
            unit=_unit(self.unit, step),
            slot=(self.slot + learns) % _PAIRS,
        )

    def newton_step(self, gradient: Array) -> Array:
        gradient /= self.unit
        alpha = _times(self.triangle, _times(self.steps, gradient))
        rest = self.gamma * (gradient - dot(self.changes, alpha[:, None]))
        pull = self.products * alpha - _times(self.changes, rest)
        return -rest - dot(self.steps, dot(self.triangle, pull[:, None])[:, None])


def init(n: int, count: int, dtype: DTypeLike) -> BFGS | LBFGS:
    """A model that is yet to be reset, in the form that suits `n`."""
    zeros = jnp.zeros(count, dtype)
    if n <= _DENSE_UP_TO:
        matrix = jnp.zeros((n, n, count), dtype)
        return BFGS(matrix, matrix[0], zeros, zeros > 0)
    pairs, square = jnp.zeros((_PAIRS, n, count), dtype), jnp.zeros((_PAIRS, _PAIRS, count), dtype)
    return LBFGS(pairs, pairs, square, square[0], zeros, zeros, zeros)


def _unit(old: Array, step: Step) -> Array:
    return jnp.where(step.resets, jnp.minimum(step.unit, 0.25 / jnp.finfo(old.dtype).tiny), old)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, 1)

"""Which constraints are linear, and their Jacobian, from one batch of values."""

import jax.numpy as jnp
from jax import Array

from esta_jax.core.box import Box
from esta_jax.core.limits import Limits
from esta_jax.core.pytree import Record
from esta_jax.core.units import box_scale, epsilon, in_units

# A linear constraint is known to this power of epsilon, as a share of its range.
_PRECISION = 0.75


class Linear(Record):
    """The constraints that `are_linear` equal `values + jacobian @ (x - base)`.

    Attributes:
        scale: Each coordinate's unit of length.
        reads_integers: The constraints, linear or not, that an integer has changed.
    """

    base: Array
    scale: Array
    values: Array
    jacobian: Array
    are_linear: Array
    reads_integers: Array

    @property
    def ranges(self) -> Array:
        """How much each varies over the box, or 0 if it is not linear."""
        return jnp.linalg.norm(self.jacobian * self.scale, axis=1)

    def at(self, x: Array) -> Array:
        return self.values + (x - self.base) @ self.jacobian.T

    def weights(self, limits: Limits) -> Array:
        """Of the linear equalities: a residual beyond rounding outweighs a step across the box."""
        counts = (limits.lower == limits.upper) & (self.ranges > 0)
        return jnp.where(counts, 1 / (_precision(self.base) * self.ranges), 0)

    def violation(self, x: Array, box: Box, limits: Limits) -> Array:
        """How far each point is from the box and the linear limits, in units of their ranges."""
        beyond = jnp.abs(x - jnp.clip(x, box.lower, box.upper)) / self.scale
        beyond = jnp.where(beyond < _precision(x), 0, beyond)
        excess = limits.excess(self.at(x))
        rounding = _precision(x) * jnp.maximum(self.ranges, jnp.abs(self.values))
        missed = jnp.where(self.are_linear & (excess > rounding), in_units(excess, self.ranges), 0)
        total = jnp.sum(beyond, -1) + jnp.sum(missed, -1)
        return jnp.where(jnp.isnan(total), jnp.inf, total)


def init(base: Array, box: Box, limits: Limits) -> Linear:
    """With no constraint known to be linear."""
    scale, zeros = box_scale(box, base), jnp.zeros_like(limits.lower)
    scale = jnp.where(scale > 0, scale, 1)  # Any will do for a fixed coordinate.
    return Linear(base, scale, zeros, jnp.outer(zeros, base), zeros > 0, zeros > 0)


def stencil(old: Linear, samples: Array, box: Box) -> Array:
    """The base and a step along each axis, in place of the first `samples`. The rest are checks."""
    along_axes = old.base + jnp.diag(_reach(old.base, box))
    return jnp.vstack([old.base, along_axes, samples[box.size + 1 :]])


def measured(old: Linear, points: Array, constraints: Array, box: Box) -> Linear:
    """From the `constraints` at the `points` of the stencil."""
    assert box.integer is not None
    values = constraints[0]
    rises, reach = (constraints[1 : box.size + 1] - values).T, _reach(old.base, box)
    jacobian = rises / jnp.where(reach == 0, jnp.inf, reach)
    errors = jnp.abs(old.replace(values=values, jacobian=jacobian).at(points) - constraints)
    sizes = jnp.max(jnp.abs(constraints), 0)
    are_linear = jnp.all(errors <= _precision(points) * sizes, 0) & (sizes < jnp.inf)
    return old.replace(
        values=jnp.where(are_linear, values, 0),
        jacobian=jnp.where(are_linear[:, None], jacobian, 0),
        are_linear=are_linear,
        reads_integers=jnp.any((rises != 0) & box.integer, 1),
    )


def _precision(like: Array) -> float:
    return epsilon(like) ** _PRECISION


def _reach(x: Array, box: Box) -> Array:
    """To the farther side, since long differences lose the least to rounding."""
    return box.clip(jnp.where(x - box.low > box.high - x, box.low, box.high)) - x

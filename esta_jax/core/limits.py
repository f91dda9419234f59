"""The limits of all constraints, as flat vectors."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon

# Below this size of a limit, the tolerance shrinks with it.
_SMALL_LIMIT = 0.1
# An equality's limit up to this is what rounding has left of 0, as in 0.1 + 0.2 - 0.3.
_ALMOST_ZERO = 1e-15


class Limits(Record):
    """`lower <= values <= upper`, for the values of the constraints at a point.

    Attributes:
        tol: How far outside a value may lie and still count as inside. NaN leaves it to the solver.
    """

    lower: Array
    upper: Array
    tol: Array

    def excess(self, values: Array) -> Array:
        """How far each value lies outside its limits. NaN lies infinitely far."""
        below = jnp.where(values < self.lower, self.lower - values, 0)
        above = jnp.where(values > self.upper, values - self.upper, below)
        return jnp.where(jnp.isnan(values), jnp.inf, above)

    def violation(self, values: Array, units: Array, rounding: ArrayLike) -> Array:
        """0 at a feasible point, or else the largest excess. `units` are their spreads."""
        eps, excess = epsilon(values), self.excess(values)
        # Small in the user's units, in the constraint's own and beside the limit that it misses.
        size = jnp.abs(jnp.where(values < self.lower, self.lower, self.upper))
        has_size = size > jnp.where(self.lower == self.upper, _ALMOST_ZERO, 0)
        tol = max(1e-7, 100 * eps) * jnp.where(has_size, jnp.minimum(size / _SMALL_LIMIT, 1), 1)
        tol = jnp.minimum(tol, eps**0.5 * units)
        tol = jnp.maximum(tol, 4 * eps * jnp.where(jnp.isfinite(values), jnp.abs(values), 0))
        tol = jnp.where(jnp.isnan(self.tol), jnp.maximum(tol, rounding), self.tol)
        return jnp.where(jnp.all(excess <= tol, -1), 0, jnp.max(excess, -1))

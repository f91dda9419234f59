"""The population of a differential evolution that keeps one member for each set of integers."""

import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.pytree import Record

# A mutant moves toward the best of so many random members, by a factor from this to 1.
_RIVALS, _LEAST_FACTOR = 4, 0.3


class Members(Record):
    """From the lowest up: by violation, and then by value.

    Attributes:
        violation: Of the box and the linear limits. An empty place has `inf`.
        idle: The rounds since the lowest changed its integers.
    """

    x: Array
    f: Array
    violation: Array
    idle: Array

    def emptied(self) -> "Members":
        return empty(len(self.x), self.x[0])

    def mutants(self, key: Array, count: int, box: Box) -> Array:
        """So many of each, by current-to-pbest. A unit of noise keeps near neighbours in reach."""
        assert box.integer is not None
        picking, sizing, shaking = random.split(key, 3)
        x, shape = self.x, (count, len(self.x))
        picks = random.integers(picking, (2 + _RIVALS, *shape), len(x))
        steps = x[jnp.min(picks[2:], 0)] - x + x[picks[0]] - x[picks[1]]
        factor = 1 - (1 - _LEAST_FACTOR) * random.uniform(sizing, (*shape, 1), x.dtype)
        noise = box.integer * random.normal(shaking, steps.shape, x.dtype)
        return jnp.clip(x + factor * steps + noise, box.lower, box.upper)

    def holds(self, x: Array) -> Array:
        is_equal = jnp.all(x[..., None, :] == self.x, -1)
        return jnp.any(is_equal & (self.violation < jnp.inf), -1)

    def selected(self, x: Array, f: Array, violation: Array, box: Box) -> "Members":
        """The better half of these and the new points, but first one for each set of integers."""
        assert box.integer is not None
        x, f = jnp.concatenate([self.x, x]), jnp.concatenate([self.f, f])
        violation = jnp.concatenate([self.violation, violation])
        order = jnp.lexsort((f, violation))
        kept = order[jnp.argsort(is_repeat(x[order] * box.integer))[: len(self.x)]]
        has_moved = jnp.any((x[kept[0]] != self.x[0]) & box.integer)
        return Members(x[kept], f[kept], violation[kept], jnp.where(has_moved, 0, self.idle + 1))


def empty(count: int, x: Array) -> Members:
    unknown = jnp.full(count, jnp.inf, x.dtype)
    return Members(jnp.tile(x, (count, 1)), unknown, unknown, jnp.int32(0))


def is_repeat(x: Array) -> Array:
    """Whether each row equals an earlier one."""
    return jnp.any(jnp.tril(jnp.all(x[:, None] == x, 2), -1), 1)

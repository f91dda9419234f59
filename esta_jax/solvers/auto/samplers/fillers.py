"""Points that only fill a batch: expansions of the best point, at any scale."""

import jax.numpy as jnp
from jax import Array

from esta_jax import operators
from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.state import State
from esta_jax.core.units import reflect

# The shortest, as a share of the scale; and where a short one would round to no step at all.
_SHORTEST, _SHORTEST_ON_A_LATTICE = 1e-4, 0.1


def points(key: Array, state: State, scale: Array, rows: int, box: Box) -> Array:
    """There is no `tell`: a lower point becomes the best point, and descents go on from that."""
    sizing, expanding = random.split(key)
    shortest = jnp.where(jnp.any(box.continuous), _SHORTEST, _SHORTEST_ON_A_LATTICE)
    gamma = scale * shortest ** random.uniform(sizing, (rows, 1), box.dtype)
    expanded = operators.expansion(expanding, state.replace(gamma=gamma), rows, additive=True)
    return reflect(expanded, box)

"""Points that only fill a batch: expansions of the best point, at any scale."""

import jax.numpy as jnp
from jax import Array

from esta_jax import operators
from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.units import reflect
from esta_jax.solvers.auto.incumbent import Incumbent

# The shortest, as a share of the scale; and where a short one would round to no step at all.
_SHORTEST, _SHORTEST_ON_A_LATTICE = 1e-4, 0.1


def points(key: Array, best: Incumbent, rows: int, box: Box) -> Array:
    """There is no `tell`: a lower point becomes the best point, and descents go on from that."""
    sizing, expanding = random.split(key)
    shortest = jnp.where(jnp.any(box.continuous), _SHORTEST, _SHORTEST_ON_A_LATTICE)
    gamma = best.scale * shortest ** random.uniform(sizing, (rows, 1), box.dtype)
    expanded = operators.expansion(expanding, best.replace(gamma=gamma), rows, additive=True)
    return reflect(expanded, box)

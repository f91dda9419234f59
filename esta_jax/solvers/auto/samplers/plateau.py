"""The way off a plateau: draw all the coordinates that have no effect again, together.

A peak far from the data has no height, place or width that matters, and changing one at a time
shows nothing. Each coordinate is either uniform, or at a random magnitude below its bound.
"""

import math

import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask

_DECADES = 6


def ask(key: Array, best: Array, inert: Array, rows: int, box: Box) -> Ask:
    """It has no `tell`: a lower point becomes the best point, and descents go on from that."""
    u, kind = random.uniform(key, (2, rows, best.size), box.dtype)
    zero = jnp.clip(0, box.lower, box.upper)
    shrink = jnp.exp(-math.log(10) * _DECADES * jnp.maximum(2 * kind - 1, 0))
    drawn = zero + (box.low * (1 - u) + box.high * u - zero) * shrink
    return Ask(jnp.where(inert, drawn, best))

"""How the runs that restart keep to the box: a sample is clipped, and its value penalized.

Reflections would surround the box with copies of the objective. The wide steps of a large
population reach those, and lose the global trend that it is there to follow. So this keeps only the
parabolas of a `Mirror`, which make a minimum on a bound smooth. Beyond them is the quadratic
penalty of Hansen and others (2009), with weights that each generation sets anew.
"""

import jax.numpy as jnp
from jax import Array

from esta_jax.baselines.cmaes.gaussian import Gaussian
from esta_jax.baselines.cmaes.mirror import Mirror
from esta_jax.baselines.population import ranks
from esta_jax.core.box import Box

# The penalty for lying one deviation outside in every coordinate, in interquartile ranges.
_WEIGHT = 2


def repaired(samples: Array, state: Gaussian, unit: Array, box: Box) -> tuple[Array, Array]:
    """Points of the box, and their penalties in interquartile ranges of the values.

    `unit` has the run's first deviations, by which no square overflows.
    """
    mirror = Mirror.of(box)
    nearest, unit = mirror.clip(samples), jnp.where(unit > 0, unit, 1)
    deviations = state.sigma * jnp.linalg.norm(state.root / unit[:, None], axis=1) * unit
    excess = (samples - nearest) / jnp.where(deviations > 0, deviations, 1)
    return mirror.image(nearest), _WEIGHT * jnp.mean(excess**2, axis=1)


def interquartile_range(values: Array, otherwise: Array) -> Array:
    """That of the finite values, unless it is 0 or overflows."""
    places, count = ranks(values), jnp.sum(values < jnp.inf, dtype=jnp.int32)
    low, high = (jnp.sum(jnp.where(places == k * count // 4, values, 0)) for k in (1, 3))
    return jnp.where((high > low) & (high - low < jnp.inf), high - low, otherwise)

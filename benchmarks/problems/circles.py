"""Circles in the unit square, with the largest sum of radii: hundreds of inequalities."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.problems.designs import Design


def circles(count: int = 26) -> Design:
    """The coordinates are all x, all y and all radii. No best value is claimed."""
    first, second = np.triu_indices(count, 1)

    def gaps(z: Any) -> Any:
        x, y, r = z.reshape(3, count)
        distances = jnp.hypot(x[first] - x[second], y[first] - y[second])
        walls = [x - r, 1 - x - r, y - r, 1 - y - r]
        return jnp.concatenate([distances - r[first] - r[second], *walls])

    lower, upper = [0.0] * (3 * count), [1.0] * (2 * count) + [0.5] * count
    return Design(lambda z: -jnp.sum(z[2 * count :]), gaps, 0, np.inf, lower, upper, np.nan)

"""A sine that XLA vectorizes. On a CPU, `jnp.sin` calls the C library for each float64."""

import math

import jax
import jax.numpy as jnp
from jax import Array

# Taylor's series of sin πr in r², highest power first. For |r| ≤ 1/2 it is right to 3e-16.
_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(9, -1, -1)]


@jax.custom_jvp
@jax.jit  # So that it is traced once for each shape.
def sin_pi(t: Array) -> Array:
    """sin πt."""
    r = t - 2 * jnp.floor(t / 2 + 0.5)
    r = jnp.maximum(jnp.minimum(r, 1 - r), -1 - r)  # The sine is symmetric about ±1/2.
    square = r * r
    series = _SERIES[0] * square + _SERIES[1]
    for coefficient in _SERIES[2:]:
        series = series * square + coefficient
    return r * series


@sin_pi.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return sin_pi(*primals), math.pi * sin_pi(primals[0] + 0.5) * tangents[0]


def sin(angle: Array) -> Array:
    """In radians."""
    return sin_pi(angle * (1 / math.pi))

"""The BBOB functions in JAX, as functions of y = inner @ (x - x_opt) with a minimum of 0.

Functions that differ only in their matrices share a formula. Each is written so that nothing
cancels near the minimum, and so that its gradient is finite everywhere.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Half of where Schwefel's function has its minimum, over 100; and the centre of Lunacek's funnel.
SCHWEFEL_OPT, LUNACEK_OPT = 4.2096874637 / 2, 2.5 / 2


class Parameters(NamedTuple):
    """An instance. All functions have the same shapes, so that one program can serve them all.

    Attributes:
        inner: The rotations and scalings before the nonlinear transformations.
        outer: Those after them.
        penalty: The weight of the squared distance from the box.
        peaks: Gallagher's peaks in the coordinates of y, one to a row.
        curvatures: Theirs along each axis.
        log_heights: Theirs, over that of the highest. A peak that is not there has -inf.
    """

    x_opt: Any
    f_opt: Any
    inner: Any
    outer: Any
    penalty: Any
    peaks: Any
    curvatures: Any
    log_heights: Any


Formula = Callable[[Array, Parameters], Array]


def outside(x: Array, bound: float = 5) -> Array:
    """f_pen: the squared distance from the box."""
    return jnp.sum(jnp.maximum(jnp.abs(x) - bound, 0) ** 2)


def _ramp(z: Array) -> np.ndarray:
    return np.linspace(0, 1, len(z), dtype=z.dtype)


def power(base: Array, exponent: Any) -> Array:
    """For a base of at least 0. The derivative at 0 is 0."""
    return jnp.where(base == 0, 0, jnp.where(base == 0, 1, base) ** exponent)


def root(square: Array) -> Array:
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def _oscillated(z: Array) -> Array:
    """T_osz."""
    log = jnp.log(jnp.where(z == 0, 1, jnp.abs(z)))
    waves = jnp.sin(jnp.where(z > 0, 10, 5.5) * log) + jnp.sin(jnp.where(z > 0, 7.9, 3.1) * log)
    return z * jnp.exp(0.049 * waves)


def _asymmetric(z: Array, beta: float) -> Array:
    """T_asy."""
    positive = jnp.where(z > 0, z, 1)
    return z * jnp.exp(beta * _ramp(z) * jnp.sqrt(positive) * jnp.log(positive))


def _ripples(z: Array) -> Array:
    """10 (n - Σ cos 2πz)."""
    return 20 * jnp.sum(jnp.sin(np.pi * z) ** 2)


def _valley(y: Array) -> Array:
    """The terms of Rosenbrock's function at z = y + 1."""
    return 100 * (y[:-1] * (y[:-1] + 2) - y[1:]) ** 2 + y[:-1] ** 2


def sphere(y: Array, p: Parameters) -> Array:
    return jnp.sum(y**2)


def ellipsoid(y: Array, p: Parameters) -> Array:
    """`outer` scales the axes, and so makes it the discus too."""
    return jnp.sum((p.outer @ _oscillated(y)) ** 2)


def rastrigin(y: Array, p: Parameters) -> Array:
    z = p.outer @ _asymmetric(_oscillated(y), 0.2)
    return _ripples(z) + jnp.sum(z**2)


def bueche_rastrigin(y: Array, p: Parameters) -> Array:
    z = p.outer @ _oscillated(y)
    z = jnp.where((z > 0) & (np.arange(len(z)) % 2 == 0), 10 * z, z)
    return _ripples(z) + jnp.sum(z**2)


def linear_slope(y: Array, p: Parameters) -> Array:
    return jnp.sum(jnp.where(y < 0, 0, y))


def attractive_sector(y: Array, p: Parameters) -> Array:
    return power(_oscillated(jnp.sum(jnp.where(y * p.x_opt > 0, 100 * y, y) ** 2)), 0.9)


def step_ellipsoid(y: Array, p: Parameters) -> Array:
    steps = jnp.where(jnp.abs(y) > 0.5, jnp.floor(y + 0.5), jnp.floor(10 * y + 0.5) / 10)
    return 0.1 * jnp.maximum(jnp.abs(y[0]) / 1e4, jnp.sum((p.outer @ steps) ** 2))


def rosenbrock(y: Array, p: Parameters) -> Array:
    return jnp.sum(_valley(y))


def bent_cigar(y: Array, p: Parameters) -> Array:
    return jnp.sum((p.outer @ _asymmetric(y, 0.5)) ** 2)


def sharp_ridge(y: Array, p: Parameters) -> Array:
    return y[0] ** 2 + 100 * root(jnp.sum(y[1:] ** 2))


def different_powers(y: Array, p: Parameters) -> Array:
    return root(jnp.sum(power(jnp.abs(y), 2 + 4 * _ramp(y))))


def weierstrass(y: Array, p: Parameters) -> Array:
    k = np.arange(12, dtype=y.dtype)[:, None]
    waves = 2 * 0.5**k * jnp.sin(np.pi * 3**k * (p.outer @ _oscillated(y))) ** 2
    return 10 * (jnp.sum(waves) / len(y)) ** 3


def schaffer(y: Array, p: Parameters) -> Array:
    z = p.outer @ _asymmetric(y, 0.5)
    s = root(z[:-1] ** 2 + z[1:] ** 2)
    return jnp.mean(root(s) * (1 + jnp.sin(50 * power(s, 0.2)) ** 2)) ** 2


def griewank_rosenbrock(y: Array, p: Parameters) -> Array:
    s = _valley(y)
    return 10 * jnp.mean(s / 4000 + 2 * jnp.sin(s / 2) ** 2)


def schwefel(y: Array, p: Parameters) -> Array:
    z = y + 200 * SCHWEFEL_OPT
    return (outside(z, 500) + jnp.mean(418.9828872724339 - z * jnp.sin(root(jnp.abs(z))))) / 100


def gallagher(y: Array, p: Parameters) -> Array:
    distances = jnp.sum(p.curvatures * (y - p.peaks) ** 2, axis=1) / (2 * len(y))
    logarithms = p.log_heights - distances
    # The derivative of `max` seeks the maximum again, and is NaN if XLA rounds it otherwise.
    return _oscillated(-10 * jnp.expm1(logarithms[jnp.argmax(logarithms)])) ** 2


def katsuura(y: Array, p: Parameters) -> Array:
    n, scales = len(y), 2 ** np.arange(1, 33, dtype=y.dtype)[:, None]
    teeth = jnp.sum(jnp.abs(scales * y - jnp.round(scales * y)) / scales, axis=0)
    logarithm = jnp.sum(jnp.log1p(np.arange(1, n + 1, dtype=y.dtype) * teeth))
    return 10 / n**2 * jnp.expm1(10 / n**1.2 * logarithm)


def lunacek(y: Array, p: Parameters) -> Array:
    n, mu_0 = len(y), 2 * LUNACEK_OPT
    s = 1 - 1 / (2 * (n + 20) ** 0.5 - 8.2)
    mu_1 = -(((mu_0**2 - 1) / s) ** 0.5)
    near, far = jnp.sum(y**2), n + s * jnp.sum((y + mu_0 - mu_1) ** 2)
    return jnp.where(near < far, near, far) + _ripples(p.outer @ y)

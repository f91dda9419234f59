"""Fits whose parameters span decades, in the boxes that people type.

A fit is right if its misfit is within 0.1% of that of a local fit started at the truth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array


class Fit(NamedTuple):
    model: Callable[[Any, Any], Array]
    x: np.ndarray
    truth: list[float]
    lower: list[float]
    upper: list[float]

    def data(self, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """`y` and `sigma`: the noise is 1% of each value's size, in each of its parts."""
        clean, rng = np.asarray(self.model(self.x, self.truth)), np.random.default_rng(seed)
        noise = rng.normal(size=clean.shape)
        noise = noise + 1j * rng.normal(size=clean.shape) if clean.dtype.kind == "c" else noise
        return clean + 0.01 * abs(clean) * noise, 0.01 * abs(clean)

    def goal(self, y: np.ndarray, sigma: np.ndarray) -> float:
        @jax.jit
        def residuals(logs: Array) -> Array:
            misfit = (self.model(self.x, jnp.exp(logs)) - y) / sigma
            return jnp.concatenate([misfit.real, misfit.imag])

        return 1.001 * 2 * scipy.optimize.least_squares(residuals, np.log(self.truth)).cost


def _power(z: Any, exponent: Any) -> Array:
    """XLA's own complex power is several times slower."""
    return jnp.exp(exponent * jnp.log(z))


def circuit(f: Any, p: Any) -> Array:
    """Two nested constant-phase elements: a coating on a metal."""
    s, (r0, q1, alpha, r1, q2, beta, r2) = 2j * jnp.pi * f, p
    return r0 + 1 / (q1 * _power(s, alpha) + 1 / (r1 + 1 / (q2 * _power(s, beta) + 1 / r2)))


def cell(f: Any, p: Any) -> Array:
    """Two arcs, diffusion and a lead's inductance: a battery."""
    s, (r0, r1, c, r2, q, alpha, w, inductance) = 2j * jnp.pi * f, p
    return (
        r0
        + r1 / (1 + r1 * c * s)
        + r2 / (1 + r2 * q * _power(s, alpha))
        + w / s**0.5
        + inductance * s
    )


def binding(dose: Any, p: Any) -> Array:
    """Two sites with Hill's slopes, and binding that does not saturate."""
    top1, k1, hill1, top2, k2, hill2, loose = p
    return top1 / (1 + (k1 / dose) ** hill1) + top2 / (1 + (k2 / dose) ** hill2) + loose * dose


def lifetimes(t: Any, p: Any) -> Array:
    """Three decays and a floor."""
    return p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-t / p[3]) + p[4] * jnp.exp(-t / p[5]) + p[6]


def dielectric(f: Any, p: Any) -> Array:
    """A relaxation after Havriliak and Negami, one after Debye, and conduction."""
    s, (limit, step1, tau1, alpha, beta, step2, tau2, conductance) = 2j * jnp.pi * f, p
    slow = step1 / _power(1 + _power(s, alpha) * tau1**alpha, beta)
    return limit + slow + step2 / (1 + s * tau2) + conductance / (s * 8.854e-12)


FITS = {
    "circuit": Fit(
        circuit,
        np.logspace(-2, 5, 57),
        [35, 2e-8, 0.9, 4e3, 6e-6, 0.75, 3e5],
        [0] * 7,
        [1e6, 1, 1, 1e9, 1, 1, 1e9],
    ),
    "cell": Fit(
        cell,
        np.logspace(-2, 6, 60),
        [20, 1e3, 2e-9, 5e4, 3e-6, 0.85, 3e3, 1e-6],
        [1e-2, 0.1, 1e-12, 0.1, 1e-12, 0.5, 0.1, 1e-10],
        [1e4, 1e8, 1e-2, 1e8, 1e-2, 1, 1e7, 1e-3],
    ),
    "binding": Fit(
        binding,
        np.logspace(-11, -2, 46),
        [120, 3e-9, 1.3, 900, 2e-5, 0.9, 4e4],
        [0, 0, 0.2, 0, 0, 0.2, 0],
        [1e6, 1, 5, 1e6, 1, 5, 1e9],
    ),
    "lifetimes": Fit(
        lifetimes,
        np.logspace(-9, -1, 80),
        [4e4, 2e-8, 700, 5e-6, 9, 3e-3, 0.4],
        [0, 1e-12, 0, 1e-12, 0, 1e-12, 0],
        [1e7, 10, 1e7, 10, 1e7, 10, 1e7],
    ),
    "dielectric": Fit(
        dielectric,
        np.logspace(-1, 9, 61),
        [2.6, 45, 4e-3, 0.8, 0.6, 3.5, 6e-9, 2e-11],
        [1, 0, 0, 0.1, 0.1, 0, 0, 0],
        [100, 1e5, 1e3, 1, 1, 1e5, 1e3, 1],
    ),
}

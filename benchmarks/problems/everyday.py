"""Everyday fits: a yield curve, a volatility surface, a drug's kinetics and a plate of doses.

The models are written in `jax.numpy`, and `on_numpy` gives the same formulas to the peers.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.in_numpy import on_numpy


class Rows(NamedTuple):
    x: Any
    y: np.ndarray
    groups: np.ndarray


MATURITIES = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30])
YIELD_BOX = np.array([0, -15, -30, -30, 0.05, 0.05]), np.array([15.0, 15, 30, 30, 30, 30])


def loadings(maturity: Any, tau: Any) -> tuple[Array, Array]:
    """Those of the slope and of a hump."""
    decay = jnp.exp(-maturity / tau)
    slope = (1 - decay) / (maturity / tau)
    return slope, slope - decay


def svensson(maturity: Any, p: Any) -> Array:
    slope, hump = loadings(maturity, p[4])
    return p[0] + p[1] * slope + p[2] * hump + p[3] * loadings(maturity, p[5])[1]


def yields(days: int, seed: int) -> Rows:
    rng, curve = np.random.default_rng(seed), on_numpy(svensson)
    steps = rng.normal(size=(days, 6)) * [0.03, 0.04, 0.1, 0.1, 0.02, 0.08]
    truths = np.array([4, -2, -2, 3, 1.5, 8]) + np.cumsum(steps, 0)
    y = np.array([curve(MATURITIES, p) for p in truths]) + 0.02 * rng.normal(size=(days, 12))
    return Rows(np.tile(MATURITIES, days), y.ravel(), np.repeat(np.arange(days), 12))


SURFACE_BOX = np.array([1e-4, 0.01, 1e-4, 0.01, -0.999]), np.array([1, 20, 1, 5, 0.999])
_NODES, _WEIGHTS = (100 * part for part in np.polynomial.legendre.leggauss(96))


def heston(options: Any, p: Any) -> Array:
    """The prices of calls on a forward of 1, by Lewis's formula."""
    (maturity, strike), (v0, kappa, theta, sigma, rho) = options, p
    u, t = _NODES + 100, maturity[:, None]
    drift = kappa - rho * sigma * (0.5 + 1j * u)
    root = jnp.sqrt(drift**2 + sigma**2 * (u**2 + 0.25))
    ratio, decay = (drift - root) / (drift + root), jnp.exp(-root * t)
    of_mean = kappa * ((drift - root) * t - 2 * jnp.log((1 - ratio * decay) / (1 - ratio)))
    of_start = (drift - root) * (1 - decay) / (1 - ratio * decay)
    exponent = (theta * of_mean + v0 * of_start) / sigma**2 - 1j * u * jnp.log(strike)[:, None]
    integral = jnp.sum(_WEIGHTS * jnp.exp(exponent).real / (u**2 + 0.25), 1)
    return 1 - jnp.sqrt(strike) / jnp.pi * integral


def surface(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The maturities and strikes, the prices, and the vegas that weigh them."""
    rng = np.random.default_rng(seed)
    maturity, spread = np.meshgrid([0.25, 0.5, 1, 2, 3], np.linspace(-1.5, 1.5, 9))
    maturity, spread = maturity.ravel(), spread.ravel()
    options = np.array([maturity, np.exp(0.2 * maturity**0.5 * spread)])
    vega = np.sqrt(maturity / (2 * np.pi)) * np.exp(-((0.1 * maturity**0.5 - spread) ** 2) / 2)
    truth = np.array([0.04, 1.5, 0.06, 0.7, -0.7]) * (1 + 0.05 * rng.normal(size=5))
    return options, on_numpy(heston)(options, truth) + 0.002 * vega * rng.normal(size=45), vega


HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24])
DRUG = np.array([1.2, 20, 0.3, 0.5, 0.15])
DRUG_BOX = np.array([0.01, 1, 1e-3, 1e-3, 1e-3]), np.array([100.0, 1000, 100, 100, 100])


def two_compartments(t: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The logarithm of the concentration after an oral dose of 100, in NumPy."""
    absorption, volume, elimination, outward, inward = p
    total = elimination + outward + inward
    gap = np.sqrt(total**2 - 4 * elimination * inward)
    a, b, c = (total + gap) / 2, (total - gap) / 2, absorption
    terms = [
        (inward - rate) * np.exp(-rate * t) / ((second - rate) * (third - rate))
        for rate, second, third in ((a, b, c), (b, c, a), (c, a, b))
    ]
    return np.log(1e-3 + 100 * absorption / volume * sum(terms))


def concentrations(seed: int) -> np.ndarray:
    return two_compartments(HOURS, DRUG) + 0.05 * np.random.default_rng(seed).normal(size=11)


PLATE_BOX = (
    {"floor": -20, "top": 50, "ic50": 1e-12, "slope": 0.2},
    {"floor": 50, "top": 150, "ic50": 1e-2, "slope": 5},
)


def response(dose: Any, p: Any) -> Any:
    return p["floor"] + (p["top"] - p["floor"]) / (1 + (dose / p["ic50"]) ** p["slope"])


def plate(compounds: int, seed: int) -> Rows:
    """Every fourth compound is inactive, and one well in twenty is missing."""
    rng, doses = np.random.default_rng(seed), np.tile([0, *np.logspace(-10, -5, 10)], 3)
    number = np.arange(compounds)[:, None]
    truth = {
        "floor": rng.uniform(0, 15, number.shape),
        "top": rng.uniform(90, 110, number.shape),
        "ic50": np.where(number % 4 == 3, np.inf, 10 ** rng.uniform(-8.5, -6.5, number.shape)),
        "slope": 1.1,
    }
    y = response(doses, truth) + 3 * rng.normal(size=(compounds, len(doses)))
    x, labels = np.broadcast_arrays(doses, np.char.add("C", number.astype(str)))
    is_read = rng.uniform(size=y.shape) > 0.05
    return Rows(x[is_read], y[is_read], labels[is_read])

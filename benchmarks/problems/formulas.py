"""Test functions for NumPy and JAX alike, on which the comparators meet their peers."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


# The formulas take the array module, because a peer's environment need not have JAX.
def sphere(xp: Any, z: Any) -> Any:
    return z @ z


def rosenbrock(xp: Any, z: Any) -> Any:
    return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (z[:-1] - 1) ** 2).sum()


def rastrigin(xp: Any, z: Any) -> Any:
    return (z**2 + 10 - 10 * xp.cos(2 * math.pi * z)).sum()


def griewank(xp: Any, z: Any) -> Any:
    return z @ z / 4000 - xp.cos(z / np.sqrt(np.arange(1, len(z) + 1))).prod() + 1


def ackley(xp: Any, z: Any) -> Any:
    ripple = xp.exp(xp.cos(2 * math.pi * z).sum() / len(z))
    return 20 + math.e - 20 * xp.exp(-0.2 * xp.sqrt(z @ z / len(z))) - ripple


def schwefel_1_2(xp: Any, z: Any) -> Any:
    return (z.cumsum() ** 2).sum()


def ellipsoid_1e20(xp: Any, z: Any) -> Any:
    """Rotated, with a condition number that a covariance matrix in float64 cannot hold."""
    return sphere(xp, _stretch(len(z)) @ z)


@functools.cache
def _stretch(n: int) -> np.ndarray:
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    return np.logspace(-5, 5, n)[:, None] * rotation


COMMON = (sphere, rosenbrock, rastrigin, griewank, ackley, schwefel_1_2)
FORMULAS = (*COMMON, ellipsoid_1e20)


class Case(NamedTuple):
    """A formula of x - (1, ..., n) in the box [0, 2n], as the paper shifts its functions."""

    formula: Callable[[Any, Any], Any]
    n: int
    budget: int
    trials: int

    @property
    def upper(self) -> float:
        return 2.0 * self.n

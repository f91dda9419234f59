"""Functions of two coordinates from the textbooks, in NumPy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.problems import formulas
from benchmarks.problems.cases import Case, reaching


def himmelblau(point: Any) -> Any:
    x, y = point
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


def camel(point: Any) -> Any:
    x, y = point
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


def beale(point: Any) -> Any:
    x, y = point
    return sum((c - x + x * y**k) ** 2 for k, c in enumerate((1.5, 2.25, 2.625), start=1))


def eggholder(point: Any) -> Any:
    x, y = point
    y = y + 47
    return -y * np.sin(np.sqrt(abs(x / 2 + y))) - x * np.sin(np.sqrt(abs(x - y)))


def shubert(point: Any, xp: Any = np) -> Any:
    x, y = point
    k = np.arange(1, 6)
    return (k @ xp.cos((k + 1) * x + k)) * (k @ xp.cos((k + 1) * y + k))


def drop_wave(point: Any) -> Any:
    x, y = point
    return -(1 + np.cos(12 * np.hypot(x, y))) / (2 + (x**2 + y**2) / 2)


def plane() -> Iterator[Case]:
    """The boxes of those that are lowest at 0 are off centre."""
    for formula, low, high in (
        (formulas.rosenbrock, -5, 10),
        (formulas.ackley, -25, 40),
        (formulas.rastrigin, -4, 6),
        (formulas.griewank, -50, 70),
    ):
        box = np.full(2, float(low)), np.full(2, float(high))
        yield reaching(formula.__name__, lambda z, f=formula: f(np, z), *box, 1e-6)
    for pair, low, high, lowest in (
        (himmelblau, -5, 5, 0),
        (camel, -3, 3, -1.0316284535),
        (beale, -4.5, 4.5, 0),
        (shubert, -10, 10, -186.7309088),
        (drop_wave, -4, 6, -1),
        (eggholder, -512, 512, -959.6406627),
    ):
        box = np.full(2, float(low)), np.full(2, float(high))
        yield reaching(pair.__name__, pair, *box, lowest + 1e-6)

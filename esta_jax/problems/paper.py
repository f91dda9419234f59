"""F1 to F15 of Zhou et al. (2026), with their boxes and minima."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.problems import functions
from esta_jax.problems.problem import Problem, read_only
from esta_jax.xla.settings import library_settings

Formula = Callable[[Array], Array]
Builder = Callable[[int], Problem]


def _problem(
    formula: Formula, fun: Formula, box: tuple[float, float], x_min: Any, f_min: float = 0
) -> Problem:
    lower, upper = (read_only(np.full(len(x_min), float(side))) for side in box)
    x_min = read_only(np.asarray(x_min, float))

    @library_settings()
    def objective(x: Any) -> Array:
        return fun(_as_floats(x))

    return Problem(formula.__name__, objective, lower, upper, float(f_min), x_min)


def _as_floats(x: Any) -> Array:
    x = jnp.asarray(x)
    return x.astype(jnp.result_type(x, float))


def _shifted(formula: Formula, z_min: float = 0) -> Builder:
    """The formula of z = x - (1, ..., n), in the box [0, 2n]."""

    def build(n: int) -> Problem:
        shift = np.arange(1.0, n + 1)
        return _problem(
            formula, lambda x: formula(x - shift.astype(x.dtype)), (0, 2 * n), shift + z_min
        )

    return build


def _michalewicz(n: int) -> Problem:
    """It is separable, so a search along each axis finds the minimum."""
    i = np.arange(1.0, n + 1)[:, None]

    def terms(x: np.ndarray) -> np.ndarray:
        return -np.sin(x) * np.sin(i * x**2 / np.pi) ** 20

    # Each valley lies where the inner sine is ±1. The deepest is one of those nearest pi / 2.
    valleys = np.clip(np.floor(i / 4) + np.arange(-1, 2), 0, i - 1) + 0.5
    x = np.pi * np.sqrt(valleys / i)
    x = np.take_along_axis(x, terms(x).argmin(axis=1)[:, None], axis=1)
    reach = np.pi**2 / (8 * i * x)
    for _ in range(16):
        grid = x + reach * np.linspace(-1, 1, 9)
        x, reach = np.take_along_axis(grid, terms(grid).argmin(axis=1)[:, None], axis=1), reach / 4
    return _problem(
        functions.michalewicz, functions.michalewicz, (0, np.pi), x[:, 0], terms(x).sum()
    )


def _trid(n: int) -> Problem:
    i = np.arange(1, n + 1)
    return _problem(functions.trid, functions.trid, (0, n**2), i * (n + 1 - i))


def _schwefel_2_26(n: int) -> Problem:
    formula = functions.schwefel_2_26
    return _problem(formula, formula, (-500, 500), np.full(n, 420.968746359982))


# In the paper's order: the first is F1.
BUILDERS: dict[str, Builder] = {
    "sphere": _shifted(functions.sphere),
    "rosenbrock": _shifted(functions.rosenbrock, z_min=1),
    "rastrigin": _shifted(functions.rastrigin),
    "griewank": _shifted(functions.griewank),
    "ackley": _shifted(functions.ackley),
    "zakharov": _shifted(functions.zakharov),
    "michalewicz": _michalewicz,
    "trid": _trid,
    "schwefel_1_2": _shifted(functions.schwefel_1_2),
    "schwefel_2_4": _shifted(functions.schwefel_2_4, z_min=1),
    "schwefel_2_21": _shifted(functions.schwefel_2_21),
    "schwefel_2_22": _shifted(functions.schwefel_2_22),
    "schwefel_2_26": _schwefel_2_26,
    "penalized_1": _shifted(functions.penalized_1, z_min=-1),
    "penalized_2": _shifted(functions.penalized_2, z_min=1),
}
IDS = {f"F{number}": name for number, name in enumerate(BUILDERS, start=1)}
NUMBERS = {name: number for number, name in IDS.items()}

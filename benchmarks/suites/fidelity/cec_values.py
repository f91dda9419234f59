"""Every CEC function in every dimension that has data, against the organisers' code in minionpy.

    python -m benchmarks cec_values

The points are uniform in the box, at 1 to 1e-8 from the minimum, and at it.
"""

import argparse
import contextlib

import jax
import numpy as np

import esta_jax as ej
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from esta_jax.problems.competitions.definitions import SUITES

COUNT = 100
# They have data, but the organisers' code refuses them.
WITHOUT_REFERENCE = {(2017, 21, 2), (2017, 22, 2)}


def differences(year: int, function: int, n: int) -> np.ndarray:
    """The largest relative difference in the box, and near the minimum."""
    import minionpy

    problem, rng = ej.problems.cec(year, function, n), np.random.default_rng(function)
    distances = np.append(np.logspace(0, -8, COUNT - 1), 0)[:, None]
    near = problem.x_min + distances * rng.normal(size=(COUNT, n))
    x = np.vstack([rng.uniform(-100, 100, (COUNT, n)), near])
    expected = np.array(getattr(minionpy, f"CEC{year}Functions")(function, n)(x.tolist()))
    values = np.asarray(jax.jit(jax.vmap(problem.fun))(x))
    return np.abs(values / expected - 1).reshape(2, COUNT).max(axis=1)


def run(options: argparse.Namespace) -> bool:
    import minionpy  # noqa: F401  # Without it, every function would seem to have no data.

    use_float64()
    columns = {"year": "d", "n": "3d", "functions": "d", "in the box": ".1e", "near": ".1e"}
    table, worst = Table(columns), []
    for year, (dims, functions) in SUITES.items():
        for n in dims:
            rows = []
            for function in range(1, len(functions) + 1):
                if (year, function, n) in WITHOUT_REFERENCE:
                    continue
                with contextlib.suppress(FileNotFoundError):
                    rows.append(differences(year, function, n))
            table.row(year, n, len(rows), *np.max(rows, axis=0))
            worst.append(np.max(rows))
    return holds(f"The largest is {np.max(worst):.1e}, against 1e-8", np.max(worst) <= 1e-8)

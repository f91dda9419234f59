"""How often `minima=` returns all minima of Himmelblau's function, the camel and Shubert's.

    python -m benchmarks minima

Of Shubert's 760, it is asked for the 18 global ones, with more patience.
"""

import argparse
import functools

import jax.numpy as jnp
import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.problems.textbook import camel, himmelblau, shubert

# The function, its box, the values of its minima and the patience.
CASES = {
    "Himmelblau": (himmelblau, [5, 5], [0] * 4, 1),
    "camel": (camel, [3, 2], np.repeat([-1.0316285, -0.2154638, 2.1042503], 2), 1),
    "Shubert": (functools.partial(shubert, xp=jnp), [10, 10], [-186.7309088] * 18, 3),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, trials=30, seed=0)


def run(options: argparse.Namespace) -> bool:
    use_float64()
    verdicts, shared = [], {"trials": options.trials, "key": options.seed}
    for name, (fun, side, values, patience) in CASES.items():
        box, solver = np.array(side, float), ej.Auto(patience=patience)
        result = ej.minimize(fun, -box, box, minima=len(values), solver=solver, **shared)
        x, count = np.asarray(result.minima.x), len(values)
        gaps = np.abs(x[:, None] - x[:, :, None]).max(-1) + np.eye(count)
        is_whole = (np.abs(result.minima.fun - np.array(values)) < 1e-6) & (gaps > 0.1).all(1)
        found, spent = is_whole.all(1).sum(), np.median(result.nfev + result.ngev)
        claim = f"{name}: all {count} in {found} of {len(x)} trials, for {spent:,.0f} evaluations"
        verdicts.append(holds(claim, found >= 0.9 * len(x)))
    return all(verdicts)

"""How much ESTA adds to the objective's own cost, on one core.

    python -m benchmarks overhead

For each of F1 to F10, the wall time of a later call divided by the sum of `nfev`, over the time of
the objective alone: 900 uniform points, one to a row, in a compiled loop that does nothing else.
"""

import argparse
from collections.abc import Callable
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_cores, use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import seconds

POINTS = 900
SWEEPS = 200


def objective_alone(problem: ej.problems.Problem) -> Callable[[], Any]:
    shape = (POINTS, problem.lower.size)
    points = jax.device_put(np.random.default_rng(0).uniform(problem.lower, problem.upper, shape))

    def sweep(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        values = jax.vmap(problem.fun)(carry[0])
        # One entry depends on the last sweep, so that XLA cannot move the work out of the loop.
        return carry[0].at[0, 0].add(values[0] * 1e-300), values

    loop = jax.jit(lambda points: jax.lax.fori_loop(0, SWEEPS, sweep, (points, points[:, 0])))
    return lambda: loop(points)


def measure(name: str, options: argparse.Namespace) -> tuple[float, float]:
    """Nanoseconds for each evaluation: in the solver, and alone."""
    problem = ej.problems.get(name, options.dim)

    def solve() -> ej.Result:
        bounds = problem.lower, problem.upper
        return ej.minimize(problem.fun, *bounds, solver="esta", trials=options.trials)

    alone = objective_alone(problem)
    evaluations = int(solve().nfev.sum())
    alone()
    pairs = [(seconds(solve), seconds(alone)) for _ in range(options.repeats)]
    ours, floor = np.median(pairs, axis=0)
    return 1e9 * ours / evaluations, 1e9 * floor / (POINTS * SWEEPS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, dim=30, trials=30)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--bar", type=float, default=1.5, help="fail above this geometric mean")


def run(options: argparse.Namespace) -> bool:
    use_cores(1)
    use_float64()
    table = Table({"problem": "<", "ESTA, ns": ".0f", "alone, ns": ".0f", "ratio": ".2f"})
    ratios = []
    for name in (f"F{number}" for number in range(1, 11)):
        ours, floor = measure(name, options)
        ratios.append(ours / floor)
        table.row(name, ours, floor, ratios[-1])
    mean = geometric_mean(ratios)
    claim = f"\nGeometric mean {mean:.2f} (bar {options.bar}), JAX {jax.__version__}"
    return holds(claim, mean <= options.bar)

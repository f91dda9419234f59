"""The simulator with 300 calls, where some fail at random or a constraint cuts off its minimum.

    python -m benchmarks hindered [--widths 1 8]

The constraint is a + b <= 1, given as a `Constraint` or as an exact penalty in the objective. Each
figure is a median over the seeds. A call is near if it lies within 1e-4 of an earlier one.
"""

import argparse

import numpy as np
import scipy.optimize

import esta_jax as ej
from benchmarks.harness.arguments import add_shared
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.problems.simulator import LOG, LOWER, UPPER, WHOLE, Simulator

_CALLS, _FAILING, _PENALTY, _NEAR = 300, 0.05, 10.0, 1e-4
# Smaller gaps are the rounding of the simulator's terms.
_ROUNDING = 1e-15
_CASES = "plain", "flaky", "constraint", "penalty"


def excess(x: np.ndarray) -> float:
    return x[1] + x[2] - 1


def constrained_minimum() -> float:
    def on_the_limit(a: float) -> float:
        return Simulator()(np.array([10**-3.5, a, 1 - a, 0.35, 7, 2]))

    return scipy.optimize.minimize_scalar(on_the_limit, bracket=(0.45, 0.55)).fun


def measured(case: str, width: int, seed: int) -> tuple[float, float]:
    """The gap, and the share of calls that are near."""
    rng, points = np.random.default_rng(seed), []

    def fun(x: np.ndarray) -> float:
        points.append(x.copy())
        if case == "flaky" and rng.random() < _FAILING:
            return np.nan
        return Simulator()(x) + (_PENALTY * max(excess(x), 0) if case == "penalty" else 0)

    options = {"max_evals": _CALLS, "log": LOG, "integrality": WHOLE, "key": seed, "jit": False}
    if case == "constraint":
        options["constraints"] = ej.Constraint(excess, upper=0)
    result = ej.minimize(fun, LOWER, UPPER, solver=ej.Auto(width=width), **options)
    lowest = constrained_minimum() if case in ("constraint", "penalty") else 0
    is_near = np.abs(np.array(points)[:, None] - points).max(2) < _NEAR
    return max(result.fun - lowest, _ROUNDING), np.tril(is_near, -1).any(1).mean()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, trials=100)
    parser.add_argument("--widths", type=int, nargs="+", default=[1, 8])


def run(options: argparse.Namespace) -> bool:
    use_float64()
    table = Table({"width": ".0f", "case": "<10", "gap": "8.2g", "near": "5.2f"})
    copes, follows = True, True
    for width in options.widths:
        gap, near = {}, {}
        for case in _CASES:
            runs = [measured(case, width, seed) for seed in range(options.trials)]
            gap[case], near[case] = np.median(runs, 0)
            table.row(width, case, gap[case], near[case])
        copes &= gap["flaky"] <= 2 * gap["plain"]
        follows &= gap["constraint"] <= gap["penalty"] and near["constraint"] < 0.5
    copes = holds("Random failures at most double the gap", copes)
    return holds("A constraint does as well as a penalty, with few near calls", follows) and copes

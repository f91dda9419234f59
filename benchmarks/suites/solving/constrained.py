"""Constrained and mixed problems, with defaults alone, beside SciPy's `differential_evolution`.

    python -m benchmarks constrained [--problems g01 vessel] [--solver esta] [--peer-trials 30]

A trial solves a problem if it is feasible to 1e-6 and within a relative 1e-4 of the best known
value. Times are of a later call.
"""

import argparse
from typing import Any

import jax
import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed
from benchmarks.peers.from_scipy import differential_evolution
from benchmarks.problems.designs import DESIGNS, Design


def solves(design: Design, x: np.ndarray) -> bool:
    levels = np.array(design.levels(x))
    violation = max(np.max(design.floor - levels), np.max(levels - design.ceiling))
    return violation <= 1e-6 and abs(design.fun(x) - design.best) <= 1e-4 * abs(design.best)


def ours(design: Design, solver: str, trials: int) -> tuple[str, int, float, float]:
    def solve(**options: Any) -> ej.Result:
        limits = ej.Constraint(design.levels, design.floor, design.ceiling)
        options |= {"constraints": [limits], "integrality": design.whole, "trials": trials}
        return ej.minimize(design.fun, design.lower, design.upper, solver=solver, **options)

    solve(max_evals=1, max_time=1)  # With a limit on the time, every program is compiled first.
    result, elapsed = timed(lambda: jax.device_get(solve()))
    solved, spent = sum(solves(design, x) for x in result.x), np.median(result.nfev + result.ngev)
    return f"{solved}/{trials}", result.success.sum(), spent, elapsed / trials


def peer(design: Design, trials: int) -> tuple[str | None, float | None]:
    if not trials:
        return None, None
    found, elapsed = differential_evolution(design, trials)
    return f"{sum(solves(design, x) for x in found)}/{trials}", elapsed / trials


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, solver="auto", trials=30)
    add_subset(parser, "--problems", DESIGNS)
    parser.add_argument("--peer-trials", type=int, default=30, help="0 leaves SciPy out")


def run(options: argparse.Namespace) -> None:
    use_float64()
    own = {"solved": "", "success": "", "evaluations": ",.0f", "s/trial": ".3f"}
    table = Table({"problem": "<"} | own | {"SciPy's DE": "", "its s/trial": ".3f"})
    for name in options.problems:
        figures = ours(DESIGNS[name], options.solver, options.trials)
        table.row(name, *figures, *peer(DESIGNS[name], options.peer_trials))

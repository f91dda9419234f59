"""The default solver against pycma's BIPOP-CMA-ES and lq-CMA-ES on BBOB, without gradients.

    python -m benchmarks bbob --dim 5 10 20 --instances 1 2 3 --solvers auto bipop
    python -m benchmarks bbob --dim 10 --budget 100 --solvers auto lq
    python -m benchmarks bbob --dim 10 --solvers bipop-cma-es bipop

The score is the share of (function, instance, target) triples reached within budget * n
evaluations, over 51 targets from 1e2 to 1e-8. All solvers stop at the last target. Each run is
stored as it ends, and the same command goes on from there. Our "bipop-cma-es" must score
within 0.03 of pycma's "bipop".
"""

import argparse
import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.bars import holds
from benchmarks.harness.cells import stored
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.problems.bbob import FUNCTIONS, TARGETS, Counted, Finished

_MARGIN = 0.03
_current: list[Counted] = []


def _evaluate(points: np.ndarray) -> list[float]:
    return [_current[-1](x) for x in points]


def ours(fun: Counted, seed: int, solver: Any = None) -> None:
    _current[:] = [fun]
    box, solver = (np.full(fun.n, -5.0), np.full(fun.n, 5.0)), solver or ej.Auto(tol=None)
    options = {"max_evals": fun.budget, "jit": False, "vectorized": True}
    ej.minimize(_evaluate, *box, solver=solver, key=seed, **options)


def bipop(fun: Counted, seed: int) -> None:
    """As its author runs it on BBOB: starts in [-4, 4], a step of 2, nine restarts, no bounds."""
    import cma

    rng = np.random.default_rng(seed)
    while True:
        options = {"verbose": -9, "seed": int(rng.integers(1, 2**31))}
        cma.fmin2(fun, lambda: rng.uniform(-4, 4, fun.n), 2, options, restarts=9, bipop=True)


def lq(fun: Counted, seed: int) -> None:
    """CMA-ES with a linear or quadratic surrogate, for costly objectives."""
    import cma

    rng = np.random.default_rng(seed)
    while True:
        options = {"verbose": -9, "seed": int(rng.integers(1, 2**31))}
        cma.fmin_lq_surr2(fun, lambda: rng.uniform(-4, 4, fun.n), 2, options, restarts=9)


SOLVERS: dict[str, Callable[[Counted, int], None]] = {
    "auto": ours,
    "bipop-cma-es": functools.partial(ours, solver="bipop-cma-es"),
    "bipop": bipop,
    "lq": lq,
}


def score(
    solve: Callable[[Counted, int], None], function: int, n: int, instance: int, budget: int
) -> float:
    fun = Counted(function, n, instance, budget)
    with contextlib.suppress(Finished):
        solve(fun, 100 * instance + function)
    return float(np.mean(fun.error <= TARGETS))


def stored_score(folder: Path, solver: str, *cell: int) -> float:
    path = folder / "{}-f{}-n{}-i{}-budget{}.json".format(solver, *cell)
    return stored(path, lambda: score(SOLVERS[solver], *cell))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, dim=[5, 10, 20], out="results/bbob")
    add_subset(parser, "--solvers", SOLVERS)
    parser.add_argument(
        "--budget", type=int, default=10_000, help="evaluations for each coordinate"
    )
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])


def run(options: argparse.Namespace) -> bool:
    use_float64()
    percentages = {f"f{function}": "3.0f" for function in FUNCTIONS}
    table = Table({"n": "3", "solver": "<", "score": ".3f"} | percentages)

    def mean_score(solver: str, function: int, n: int) -> float:
        cells = [(function, n, instance, options.budget) for instance in options.instances]
        return float(np.mean([stored_score(options.out, solver, *cell) for cell in cells]))

    passed = True
    for n in options.dim:
        totals = {}
        for solver in options.solvers:
            scores = [mean_score(solver, function, n) for function in FUNCTIONS]
            totals[solver] = np.mean(scores)
            table.row(n, solver, totals[solver], *(100 * value for value in scores))
        if {"bipop-cma-es", "bipop"} <= totals.keys():
            gap = totals["bipop-cma-es"] - totals["bipop"]
            passed &= holds(f"Our BIPOP-CMA-ES scores {gap:+.3f} on pycma's", abs(gap) <= _MARGIN)
    return passed

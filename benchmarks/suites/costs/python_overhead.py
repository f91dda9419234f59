"""The solver's own time for each value of a vectorized NumPy objective, beside pycma's."""

import argparse
import time
from collections.abc import Callable

import numpy as np

import esta_jax as ej
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed

BUDGET = 20_000


class Timed:
    """Rastrigin's function on a batch. It counts its points and its own seconds."""

    def __init__(self) -> None:
        self.points, self.seconds = 0, 0.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        began = time.perf_counter()
        values = np.sum((x - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * x), axis=1)
        self.points, self.seconds = self.points + len(x), self.seconds + time.perf_counter() - began
        return values


def ours(solver: ej.Solver) -> Callable[[Timed, int], None]:
    def solve(fun: Timed, n: int) -> None:
        options = {"solver": solver, "max_evals": BUDGET, "jit": False, "vectorized": True}
        ej.minimize(fun, np.full(n, -5.0), 5, **options)

    return solve


def pycma(fun: Timed, n: int) -> None:
    """Without bounds, which would slow it."""
    import cma

    while fun.points < BUDGET:
        strategy = cma.CMAEvolutionStrategy(np.zeros(n), 2, {"verbose": -9, "seed": fun.points + 1})
        while fun.points < BUDGET and strategy.sigma > 1e-8:
            points = strategy.ask()
            strategy.tell(points, fun(np.array(points)).tolist())


def microseconds(solve: Callable[[Timed, int], None], n: int) -> float:
    solve(Timed(), n)
    fun = Timed()
    elapsed = timed(lambda: solve(fun, n))[1]
    return 1e6 * (elapsed - fun.seconds) / fun.points


def run(_options: argparse.Namespace) -> None:
    use_float64()
    solvers = {"auto": ours(ej.Auto(tol=None)), "esta": ours(ej.ESTA(tol=None)), "pycma": pycma}
    table = Table({"n": ""} | {f"{name}, µs": ".3g" for name in solvers})
    for n in (2, 10, 30, 100):
        table.row(n, *(microseconds(solve, n) for solve in solvers.values()))

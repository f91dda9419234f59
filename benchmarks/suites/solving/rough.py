"""Rough problems on which differential evolution leads: ESA's Rosetta trajectory, and CEC 2022.

    python -m benchmarks rough rosetta cec2022

Rosetta has 22 coordinates and 100,000 evaluations. CEC 2022 has 12 functions of 10 coordinates and
200,000, and a run solves one if its error falls to 1e-6. The peer is minionpy's LSRTDE.
"""

import argparse
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_subset
from benchmarks.harness.machine import use_float64

Batched = Callable[[Any], Any]

# The lowest values of CEC 2022's functions.
_MINIMA = (300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700)


def ours(fun: Batched, lower: Any, upper: Any, budget: int, seed: int, goal: float) -> float:
    options = {"key": seed, "max_evals": budget, "target": goal, "jit": False, "vectorized": True}
    return float(ej.minimize(fun, lower, upper, **options).fun)


def lsrtde(fun: Batched, lower: Any, upper: Any, budget: int, seed: int, _goal: float) -> float:
    import minionpy

    bounds = list(zip(lower, upper, strict=True))
    return minionpy.Minimizer(fun, bounds, algo="LSRTDE", maxevals=budget, seed=seed).optimize().fun


SOLVERS = {"auto": ours, "lsrtde": lsrtde}


def rosetta(solve: Callable[..., float]) -> str:
    from fcmaes import astro

    problem = astro.Rosetta()

    def speeds(points: Any) -> list[float]:
        return [problem.fun(np.asarray(x)) for x in points]

    box = problem.bounds.lb, problem.bounds.ub
    found = [solve(speeds, *box, 100_000, seed, -np.inf) for seed in range(5)]
    return f"a median of {np.median(found):.2f} km/s, of {np.round(found, 2)}"


def cec2022(solve: Callable[..., float]) -> str:
    import minionpy

    solved, box = np.zeros(len(_MINIMA), int), np.full(10, 100.0)
    for (place, lowest), seed in itertools.product(enumerate(_MINIMA), range(3)):
        fun, goal = minionpy.CEC2022Functions(place + 1, 10), lowest + 1e-6
        solved[place] += solve(fun, -box, box, 200_000, seed, goal) <= goal
    return f"{solved.sum()} of {3 * len(_MINIMA)} runs solved, by function {solved}"


SETS = {"rosetta": rosetta, "cec2022": cec2022}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sets", nargs="+", choices=SETS)
    add_subset(parser, "--solvers", SOLVERS)


def run(options: argparse.Namespace) -> None:
    use_float64()
    for name, solver in itertools.product(options.sets, options.solvers):
        print(f"{name}, {solver}: {SETS[name](SOLVERS[solver])}", flush=True)

"""How the cost grows with cores, coordinates and trials.

    python -m benchmarks scaling cores growth memory lambdas

Each figure is measured in a new process, with the caches on the disk off.
"""

import argparse
import resource

import numpy as np

import esta_jax as ej
from benchmarks.harness.machine import watch_memory
from benchmarks.harness.processes import afresh
from benchmarks.harness.timing import seconds

SOLVERS = ("esta", "auto")


def solve(solver: str, n: int, trials: int, max_evals: int | None) -> ej.Result:
    problem = ej.problems.get("F2", n)
    options = {"solver": solver, "trials": trials, "max_evals": max_evals}
    return ej.minimize(problem.fun, problem.lower, problem.upper, **options)


def nanoseconds_a_coordinate(solver: str, n: int, trials: int, max_evals: int | None) -> float:
    result = solve(solver, n, trials, max_evals)
    later = np.median([seconds(lambda: solve(solver, n, trials, max_evals)) for _ in range(3)])
    return 1e9 * later / (n * int((result.nfev + result.ngev).sum()))


def extra_mebibytes(solver: str, n: int, trials: int) -> float:
    mebibytes = watch_memory()
    solve(solver, n, trials, 1000)
    return mebibytes()


def cores() -> None:
    one, two = (afresh(nanoseconds_a_coordinate, "esta", 30, 30, None, cores=c) for c in (1, 2))
    print(f"esta on two cores is {one / two:.2f} times as fast as on one")


def growth() -> None:
    for solver in SOLVERS:
        for sizes in (((300, 8), (3000, 8)), ((30, 300), (30, 3000))):
            budget = 15_000 if sizes[0][1] == 8 else 2000
            small, large = (
                afresh(nanoseconds_a_coordinate, solver, *size, budget) for size in sizes
            )
            costs = f"{small:.2f} and {large:.2f} ns a coordinate, {large / small:.2f} times"
            print(f"{solver}, (n, trials) = {sizes}: {costs}")


def memory() -> None:
    for solver in SOLVERS:
        for n, trials in ((100, 3000), (10_000, 2)):
            extra = afresh(extra_mebibytes, solver, n, trials)
            print(f"{solver}, n = {n}, {trials} trials: {extra:.0f} MiB above an idle JAX")


def mebibytes_for_lambdas(first: int, last: int) -> float:
    """What the calls after the `first` add, each with an objective of its own."""
    peaks = []
    for offset in range(last):
        ej.minimize(lambda x, offset=offset: x @ x + offset, -np.ones(5), np.ones(5))
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return peaks[-1] - peaks[first - 1]


def lambdas() -> None:
    print(f"New lambdas 101 to 200 add {afresh(mebibytes_for_lambdas, 100, 200):.0f} MiB")


PARTS = {part.__name__: part for part in (cores, growth, memory, lambdas)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="+", choices=PARTS)


def run(options: argparse.Namespace) -> None:
    for name in options.parts:
        PARTS[name]()

"""A study of L-SRTDE on all of CEC 2022, compilation included, against minionpy's C++.

    python -m benchmarks cec_study

minionpy runs on all cores in two ways: by its own benchmark driver, which never leaves C++, and as
`minionpy.LSRTDE` on `minionpy.CEC2022Functions`, with a process for each core. Each function's
errors are compared by the rank-sum test at 5%, and those below 1e-8 are tied.
"""

import argparse
import itertools
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy.stats import mannwhitneyu

import esta_jax as ej
from benchmarks.harness.arguments import add_shared
from benchmarks.harness.bars import holds
from benchmarks.harness.processes import afresh
from benchmarks.harness.tables import Table

FUNCTIONS = range(1, 13)
BUDGETS = {10: 200_000, 20: 1_000_000}
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def ours(n: int, trials: int, seed: int) -> np.ndarray:
    study = ej.studies.compare(
        "l-srtde", "cec2022", n, trials=trials, seed=seed, max_evals=BUDGETS[n], progress=False
    )
    assert not study.failures, study.failures
    return np.array([cell.fun for cell in study.cells])


def driver(n: int, trials: int, seed: int) -> np.ndarray:
    """It has seeds of its own."""
    import minionpy

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # It prints a line for each run.
    settings = {"max_evals": BUDGETS[n], "nthreads": CORES, "dump_results": False}
    found = minionpy.run_benchmark("cec", trials, n, "LSRTDE", year=2022, **settings)
    return np.transpose(found.results)


def one_run(n: int, function: int, seed: int) -> float:
    import minionpy

    fun = minionpy.CEC2022Functions(function, n)
    return minionpy.LSRTDE(fun, fun.bounds, maxevals=BUDGETS[n], seed=seed).optimize().fun


def from_python(n: int, trials: int, seed: int) -> np.ndarray:
    runs = itertools.product([n], FUNCTIONS, range(seed * trials, (seed + 1) * trials))
    with ProcessPoolExecutor(CORES, get_context("spawn")) as pool:
        return np.reshape(list(pool.map(one_run, *zip(*runs, strict=True))), (-1, trials))


def timed(solve: Callable[..., np.ndarray], *settings: int) -> tuple[np.ndarray, float, float]:
    def cpu_seconds() -> float:
        return sum(os.times()[:4])

    wall, cpu = time.perf_counter(), cpu_seconds()
    return solve(*settings), time.perf_counter() - wall, cpu_seconds() - cpu


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dim", type=int, choices=BUDGETS, default=10, help="the dimension")
    add_shared(parser, trials=30)
    parser.add_argument("--seed", type=int, default=1, help="of the study")


def run(options: argparse.Namespace) -> bool:
    settings = options.dim, options.trials, options.seed
    table = Table({"solver": "<20", "seconds": ".1f", "CPU seconds": ".1f"})
    own, seconds, cpu = afresh(timed, ours, *settings)
    table.row("esta-jax", seconds, cpu)
    peers, driver_seconds, cpu = afresh(timed, driver, *settings)
    table.row("minionpy's driver", driver_seconds, cpu)
    _, python_seconds, cpu = timed(from_python, *settings)
    table.row("minionpy from Python", python_seconds, cpu)

    print()
    table, losses = Table({"function": "d", "ours": "9.3g", "minionpy": "9.3g", "p": "5.3f"}), 0
    for function, *values in zip(FUNCTIONS, own, peers, strict=True):
        errors = np.array(values) - ej.problems.cec(2022, function, options.dim).f_min
        errors = np.round(np.where(errors < 1e-8, 0, errors), 8)
        test = mannwhitneyu(*errors)
        losses += test.pvalue < 0.05 and test.statistic > options.trials**2 / 2
        table.row(function, *errors.mean(axis=1), test.pvalue)
    verdicts = [
        holds(f"No worse on {12 - losses} of 12 functions, against a bar of 11", losses <= 1),
        *(
            holds(f"{theirs / seconds:.2f} times as fast as {name}", seconds <= theirs)
            for name, theirs in [("the driver", driver_seconds), ("from Python", python_seconds)]
        ),
    ]
    return all(verdicts)

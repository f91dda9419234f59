"""NIST's 27 certified nonlinear regressions, solved from a box alone.

    python -m benchmarks nist FOLDER [--solver esta] [--trials 30] [--sets Misra1a,Rat42]

FOLDER holds the `.dat` files of NIST's Statistical Reference Datasets for nonlinear regression.
"""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed
from benchmarks.problems import nist


def solve(data: nist.Regression, options: argparse.Namespace) -> ej.Result:
    result = ej.minimize(
        data.fun,
        data.lower,
        data.upper,
        args=data.args,
        solver=options.solver,
        key=options.seed,
        trials=options.trials,
        max_evals=options.max_evals,
        history=False,
    )
    return jax.device_get(result)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="the folder of NIST's .dat files")
    add_shared(parser, solver="esta", trials=30, seed=0)
    add_subset(parser, "--sets", nist.MODELS)
    parser.add_argument("--max-evals", type=float, help="a cap on each trial's evaluations")


def run(options: argparse.Namespace) -> None:
    use_float64()
    sets, total = nist.load_all(options.folder, options.sets), 0
    counts = {"n": "", "solved": "", "success": "", "median nfev": ",.0f"}
    table = Table({"set": "<8"} | counts | {"seconds": ".1f"})
    for data in sets:
        result, elapsed = timed(functools.partial(solve, data, options))
        solved = int(data.solved(result.fun).sum())
        total += solved
        successes, spent = np.sum(result.success), np.median(result.nfev)
        table.row(data.name, data.lower.size, solved, successes, spent, elapsed)
    print(f"\n{total} of {options.trials * len(sets)} trials reached the certified residual.")

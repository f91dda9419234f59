"""Thirty constrained problems of CUTEst, from their own starts, beside SLSQP from 20 starts.

    python -m benchmarks cutest [--problems HS7 BT8] [--numpy]

A trial solves a problem if it reports success, is feasible to 1e-6, and lies within 1e-4 times
max(|f|, 0.01) of the stated optimum. SLSQP has exact derivatives, and its calls are `nfev + njev`
over the problem's start and 19 uniform ones. With `--numpy` both take differences.
"""

import argparse
import functools
from typing import Any

import jax
import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.peers.from_scipy import slsqp_calls
from benchmarks.problems.cutest import NAMES, cutest
from benchmarks.problems.designs import Design


def ours(design: Design, trials: int, is_numpy: bool) -> tuple[int, float, float]:
    """The trials that solve it, and the medians of `nfev` and `ngev`."""
    prepared: Any = jax.jit if is_numpy else lambda function: function
    limits = ej.Constraint(prepared(design.levels), design.floor, design.ceiling)
    bounds = np.array(design.lower), np.array(design.upper)
    solve = functools.partial(ej.minimize, prepared(design.fun), *bounds, x0=np.array(design.x0))
    result = jax.device_get(solve(constraints=limits, trials=trials, jit=not is_numpy))
    is_near = np.abs(result.fun - design.best) <= 1e-4 * max(abs(design.best), 0.01)
    solved = np.sum(result.success & is_near & (result.violation <= 1e-6))
    return int(solved), np.median(result.nfev), np.median(result.ngev)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, trials=30)
    add_subset(parser, "--problems", NAMES)
    parser.add_argument("--numpy", action="store_true", help="call the functions from Python")


def run(options: argparse.Namespace) -> bool:
    use_float64()
    counts = dict.fromkeys(("nfev", "ngev", "SLSQP's calls"), "7,.0f")
    table, rows = Table({"problem": "<8", "solved": ""} | counts | {"ratio": ".2f"}), []
    for name in options.problems:
        design = cutest(name)
        solved, nfev, ngev = ours(design, options.trials, options.numpy)
        calls = slsqp_calls(design, has_derivatives=not options.numpy)
        rows.append((solved, nfev, ngev, calls, nfev / calls))
        table.row(name, *rows[-1])
    medians = np.median(rows, 0)
    table.row("median", *medians)
    is_reliable = min(row[0] for row in rows) >= options.trials * 29 / 30
    return holds("Each is solved in 29 of 30 trials", is_reliable) & holds(
        "The median nfev is within 3 times SLSQP's calls", medians[-1] <= 3
    )

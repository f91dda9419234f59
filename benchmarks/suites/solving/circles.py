"""Circles in a square, under hundreds of inequalities, beside SLSQP from random starts.

    python -m benchmarks circles [--circles 26] [--seeds 5] [--max-evals 2000]

The default runs to its own stop. SLSQP, with exact compiled derivatives, then gets as many
evaluations: `nfev + njev` for our `nfev + ngev`, and its last run is let finish. A step is a point
with derivatives. Its time is the CPU time of the whole call over their number, compilation apart.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import esta_jax as ej
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_cores, use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed
from benchmarks.peers.from_scipy import slsqp
from benchmarks.problems.circles import circles
from benchmarks.problems.designs import Design

_FEASIBLE, _TIE = 1e-6, 1e-3


class Outcome(NamedTuple):
    radii: float
    evaluations: int
    milliseconds: float


def ours(solve: Callable[..., ej.Result], seed: int) -> Outcome:
    result, seconds = timed(lambda: jax.device_get(solve(key=seed)), time.process_time)
    radii = -result.fun if result.violation <= _FEASIBLE else 0
    return Outcome(radii, result.nfev + result.ngev, 1e3 * seconds / result.ngev)


def peer(design: Design, descend: Callable[..., Any], seed: int, budget: int) -> Outcome:
    rng = np.random.default_rng(seed)
    radii, evaluations, steps, began = 0.0, 0, 0, time.process_time()
    while evaluations < budget:
        run = descend(rng.uniform(design.lower, design.upper))
        evaluations, steps = evaluations + run.nfev + run.njev, steps + run.njev
        if design.levels(run.x).min() >= -_FEASIBLE:
            radii = max(radii, -run.fun)
    return Outcome(radii, evaluations, 1e3 * (time.process_time() - began) / steps)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--circles", type=int, default=26)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--max-evals", type=int, help="for a quick look at the time of a step")


def run(options: argparse.Namespace) -> bool:
    use_cores(1)
    use_float64()
    design = circles(options.circles)
    limits = ej.Constraint(design.levels, design.floor)
    solve = functools.partial(ej.minimize, design.fun, design.lower, design.upper)
    solve(constraints=limits, max_evals=1, max_time=1)  # With a time limit, all is compiled first.
    solve = functools.partial(solve, constraints=limits, max_evals=options.max_evals)
    descend = slsqp(design, maxiter=1000)
    peer(design, descend, 0, budget=1)

    columns = {"radii": ".4f", "evaluations": ",.0f", "ms/step": ".2f"}
    table = Table({"seed": "6"} | columns | {f"SLSQP's {name}": s for name, s in columns.items()})
    rows = []
    for seed in range(options.seeds):
        own = ours(solve, seed)
        rows.append((own, peer(design, descend, seed, own.evaluations)))
        table.row(seed, *own, *rows[-1][1])
    own, theirs = (Outcome(*medians) for medians in np.median(rows, 0))
    table.row("median", *own, *theirs)
    is_fast = own.milliseconds <= 1.5 * theirs.milliseconds
    return holds("A step takes at most 1.5 times SLSQP's", is_fast) & holds(
        "The median sum of radii is as large as SLSQP's", own.radii >= (1 - _TIE) * theirs.radii
    )

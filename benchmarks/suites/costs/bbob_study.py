"""A study of CMA-ES on all of BBOB, compilation included, against pycma on `cocoex`.

    python -m benchmarks bbob_study

Both make one run without restarts on each instance, and stop at an error of 1e-8. pycma runs as
its author does on BBOB, from [-4, 4] with a step of 2 and no bounds, and keeps its own stopping
rules, so it spends fewer evaluations. It uses one core, and the study uses all.
The score is the share of (function, instance, target) triples reached.
"""

import argparse
import contextlib
import itertools
import time
from collections.abc import Callable

import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared
from benchmarks.harness.bars import holds
from benchmarks.harness.processes import afresh
from benchmarks.harness.tables import Table
from benchmarks.problems.bbob import FUNCTIONS, TARGETS, Counted, Finished

# The score, and the mean evaluations of a run.
Outcome = tuple[float, float]


def ours(n: int, instances: int, budget: int) -> Outcome:
    study = ej.studies.compare(
        "cma-es", "bbob", n, trials=instances, max_evals=budget * n, target=1e-8, progress=False
    )
    assert not study.failures, study.failures
    errors = np.array([cell.error for cell in study.cells])
    return np.mean(errors[..., None] <= TARGETS), np.mean([cell.evals for cell in study.cells])


def pycma(n: int, instances: int, budget: int) -> Outcome:
    import cma

    runs, rng = [], np.random.default_rng(0)
    for function, instance in itertools.product(FUNCTIONS, range(1, instances + 1)):
        runs.append(fun := Counted(function, n, instance, budget))
        options = {"verbose": -9, "seed": 100 * instance + function}
        with contextlib.suppress(Finished):
            cma.CMAEvolutionStrategy(rng.uniform(-4, 4, n), 2, options).optimize(fun)
    return np.mean([run.error <= TARGETS for run in runs]), np.mean([run.spent for run in runs])


def timed(solve: Callable[..., Outcome], *sizes: int) -> tuple[float, ...]:
    wall, cpu = time.perf_counter(), time.process_time()
    return *solve(*sizes), time.perf_counter() - wall, time.process_time() - cpu


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, dim=10)
    parser.add_argument("--instances", type=int, default=15, help="how many, from the first")
    parser.add_argument("--budget", type=int, default=1000, help="evaluations for each coordinate")


def run(options: argparse.Namespace) -> bool:
    columns = {"score": ".3f", "evaluations": ".0f", "seconds": ".1f", "CPU seconds": ".1f"}
    table, rows = Table({"solver": "<8"} | columns), []
    for name, solve in {"esta-jax": ours, "pycma": pycma}.items():
        rows.append(afresh(timed, solve, options.dim, options.instances, options.budget))
        table.row(name, *rows[-1])
    (score, _, seconds, _), (peer_score, _, peer_seconds, _) = rows
    speedup, gap = peer_seconds / seconds, score - peer_score
    is_fast = holds(f"{speedup:.1f} times as fast, against a bar of 5", speedup >= 5)
    return holds(f"The score differs by {gap:+.3f}, within 0.03", abs(gap) <= 0.03) and is_fast

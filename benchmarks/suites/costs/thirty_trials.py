"""Thirty trials of each of F1 to F15, to the default solver's own stop, once compiled.

    python -m benchmarks thirty_trials [--dim 30] [--against PATH]

`--against` names a checkout of another commit, which is measured in turn with this one.
"""

import argparse
from pathlib import Path
from statistics import geometric_mean

from benchmarks.harness.processes import THIS_CHECKOUT, printed_in
from benchmarks.harness.tables import Table

_PROGRAM = """
import time, jax, esta_jax as ej
jax.config.update("jax_enable_x64", True)

def seconds(problem, **options):
    began = time.perf_counter()
    ej.minimize(problem.fun, problem.lower, problem.upper, trials=30, **options)
    return time.perf_counter() - began

figures = []
for number in range(1, 16):
    problem = ej.problems.get(f"F{{number}}", {dim})
    seconds(problem, max_evals=1, max_time=1)  # With a time limit, all is compiled first.
    figures.append(min(seconds(problem), seconds(problem)))
print(*figures)
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dim", type=int, default=30)
    parser.add_argument("--against", type=Path, help="a checkout of another commit")


def run(options: argparse.Namespace) -> None:
    program = _PROGRAM.format(dim=options.dim)
    own = printed_in(THIS_CHECKOUT, program)
    others = printed_in(options.against, program) if options.against else [None] * len(own)
    rows = {f"F{i}": pair for i, pair in enumerate(zip(own, others, strict=True), 1)}
    rows["geometric mean"] = geometric_mean(own), options.against and geometric_mean(others)
    table = Table(
        {"problem": "<14", "seconds": ".3f", "the other's": ".3f", "times as fast": ".2f"}
    )
    for name, (ours, theirs) in rows.items():
        table.row(name, ours, theirs, theirs and theirs / ours)

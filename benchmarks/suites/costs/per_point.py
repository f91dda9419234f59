"""What the default solver spends on a point of a cheap objective, in a plain call of 30 trials.

    python -m benchmarks per_point [--dim 24] [--against PATH]

Each figure is CPU microseconds for each of `nfev + ngev`, once compiled: the median of five seeds.
`--against` names a checkout of another commit, which is measured in turn with this one.
"""

import argparse
from pathlib import Path

from benchmarks.harness.arguments import add_subset
from benchmarks.harness.processes import THIS_CHECKOUT, printed_in
from benchmarks.harness.tables import Table

FUNCTIONS = ("rastrigin", "rosenbrock", "griewank", "schwefel")
_PROGRAM = """
import statistics, time, jax, esta_jax as ej
jax.config.update("jax_enable_x64", True)
problem = ej.problems.get({name!r}, {dim})

def cost(seed, **options):
    began = time.process_time()
    found = ej.minimize(problem.fun, problem.lower, problem.upper, key=seed, trials=30, **options)
    return 1e6 * (time.process_time() - began) / int((found.nfev + found.ngev).sum())

cost(0, max_evals=100)
print(statistics.median(map(cost, range(1, 6))))
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_subset(parser, "--problems", FUNCTIONS)
    parser.add_argument("--dim", type=int, default=24)
    parser.add_argument("--against", type=Path, help="a checkout of another commit")


def run(options: argparse.Namespace) -> None:
    table = Table({"problem": "<12", "CPU µs": ".2f", "the other's": ".2f", "ratio": ".2f"})
    for name in options.problems:
        program = _PROGRAM.format(name=name, dim=options.dim)
        (own,) = printed_in(THIS_CHECKOUT, program)
        other = options.against and printed_in(options.against, program)[0]
        table.row(name, own, other, other and own / other)

"""The default beside the STAs and the strongest comparators on CEC 2022, by Friedman's mean rank.

    python -m benchmarks cec_ranks --out FOLDER [--dim 20 --trials 5]

Every solver spends the competition's budget, in which a gradient counts as one evaluation. The
functions are ranked by their median errors and by their mean ones, and errors below 1e-8 are tied.
"""

import argparse

import numpy as np
from scipy.stats import rankdata

import esta_jax as ej
from benchmarks.harness.arguments import add_shared
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table

BUDGETS, TIED = {10: 200_000, 20: 1_000_000}, 1e-8
SOLVERS = {
    "auto": ej.Auto(tol=None),
    "esta": ej.ESTA(tol=None),
    "exsta": ej.EXSTA(tol=None),
    "population-esta": ej.PopulationESTA(tol=None),
    **{name: name for name in ("ipop-cma-es", "bipop-cma-es", "l-srtde")},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dim", type=int, choices=BUDGETS, default=10, help="the dimension")
    add_shared(parser, trials=30, seed=0, out=None)


def run(options: argparse.Namespace) -> bool:
    use_float64()
    settings = {"trials": options.trials, "seed": options.seed, "out": options.out}
    study = ej.studies.compare(
        SOLVERS, "cec2022", options.dim, max_evals=BUDGETS[options.dim], **settings
    )
    print(study.table(tol=TIED), end="\n\n")
    errors = np.array([[c.error for c in study.cells if c.solver == name] for name in SOLVERS])
    # The same local minimum is a tie too, whatever its last digits.
    errors = np.where(errors < TIED, 0, errors)
    ranks = [
        rankdata(np.round(average(errors, axis=2) / TIED), axis=0).mean(1)
        for average in (np.median, np.mean)
    ]
    table = Table({"solver": "<15", "mean rank by medians": ".2f", "by means": ".2f"})
    for row in zip(SOLVERS, *ranks, strict=True):
        table.row(*row)
    return holds("The default is first", all(own < min(others) for own, *others in ranks))

"""The population form of ESTA beside ESTA: on Griewank's function, F1-F15 and CEC 2022.

    python -m benchmarks population_esta [--parts griewank paper cec] [--dim 20 30] [--out FOLDER]

On Griewank's function both stop by their own rules, within a million evaluations, in the paper's
box and in a wide, lopsided one. F1-F15 get the paper's budget and CEC 2022 at n = 10 gets 200,000
evaluations, with `tol=None`. The rank-sum tests take the final values as they are.
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from esta_jax.core.protocol import paper_budget
from esta_jax.studies.statistics import verdict

OURS = "population-esta"
ENDLESS = {"esta": ej.ESTA(tol=None), OURS: ej.PopulationESTA(tol=None)}
_SOLVED = 1e-8

Compare = Callable[..., ej.studies.Study]


def wide_griewank(n: int) -> Any:
    box = {"lower": np.full(n, -400.0), "upper": np.full(n, 800.0)}
    return dataclasses.replace(ej.problems.get("griewank", n), name="wide_griewank", **box)


def griewank(compare: Compare, options: argparse.Namespace) -> bool:
    study = compare(list(ENDLESS), ["griewank", wide_griewank], (15, 20, 30), max_evals=10**6)
    table = Table({"problem": "14", "n": "3", "solver": "16", "solved": "6", "evals": "9,.0f"})
    shares = []
    for cell in study.cells:
        solved = cell.error < _SOLVED
        table.row(cell.problem, cell.dim, cell.solver, solved.sum(), np.median(cell.evals))
        shares += [solved.mean()] * (cell.solver == OURS)
    return holds("It solves Griewank's function in 90% of the trials", min(shares) >= 0.9)


def paper(compare: Compare, options: argparse.Namespace) -> bool:
    study = compare(ENDLESS, "F1-F15", options.dim, max_evals=paper_budget)
    losses = [verdicts(study, n).count("worse") for n in options.dim]
    return holds("It is worse than ESTA on at most two of F1-F15", max(losses) <= 2)


def cec(compare: Compare, options: argparse.Namespace) -> bool:
    found = verdicts(compare(ENDLESS, "cec2022", 10, max_evals=200_000), 10)
    return holds("It has more wins than losses", found.count("better") > found.count("worse"))


def verdicts(study: ej.studies.Study, n: int) -> list[str]:
    """Print the median errors, and return the rank-sum verdict on each problem."""
    table = Table({f"n = {n}": "14", "esta": "9.2e", OURS: "9.2e", "verdict": "7"})
    found = []
    for ours in (cell for cell in study.cells if (cell.solver, cell.dim) == (OURS, n)):
        esta = study["esta", ours.problem, n]
        found.append(verdict(ours.fun, esta.fun))
        table.row(ours.problem, np.median(esta.error), np.median(ours.error), found[-1])
    print(", ".join(f"{found.count(one)} {one}" for one in ("better", "same", "worse")))
    return found


PARTS = {"griewank": griewank, "paper": paper, "cec": cec}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_subset(parser, "--parts", PARTS)
    add_shared(parser, dim=[20, 30], trials=30, seed=0, out=None)


def run(options: argparse.Namespace) -> bool:
    use_float64()
    compare = functools.partial(ej.studies.compare, trials=options.trials, seed=options.seed)
    passed = [
        PARTS[name](functools.partial(compare, out=options.out and options.out / name), options)
        for name in options.parts
    ]
    return all(passed)

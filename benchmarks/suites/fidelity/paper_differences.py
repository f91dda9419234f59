"""Which settings explain the differences from the paper's `sta_variants` table.

    python -m benchmarks paper_differences

Prints the median of 10 trials at n = 30 and 100, with the paper's budget, under the paper's means.
"""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import esta_jax as ej
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.problems.joined import joined
from esta_jax.core.protocol import paper_budget
from esta_jax.studies.paper.reports import published_row

TRIALS = 10


class EndlessESTA(ej.ESTA):
    """`tol` is only the factors' floor."""

    def done(self, state: ej.State) -> jax.Array:
        return jnp.asarray(False)


class Variant(NamedTuple):
    """One row: a solver, and how many of the paper's budgets it gets."""

    label: str
    solver: ej.Solver
    budgets: int = 1


RAISED_FLOOR = Variant("floor 1e-6", EndlessESTA(tol=1e-6))
STA_REDRAW = Variant("redraw", ej.STA(boundary="redraw"))
AT_30 = {
    "esta": [RAISED_FLOOR],
    "sta": [STA_REDRAW],
    "posta": [Variant("redraw", ej.POSTA(boundary="redraw"))],
    "dasta": [
        Variant("risk 0", ej.DaSTA(risk=0)),
        Variant("redraw, risk 0", ej.DaSTA(boundary="redraw", risk=0)),
        Variant("redraw, floor 1e-4", ej.DaSTA(boundary="redraw", floor=1e-4)),
    ],
}
AT_100 = {
    "esta": [
        RAISED_FLOOR,
        Variant("second order alone", ej.ESTA(tol=None, model="second")),
        Variant("twice the budget", ej.ESTA(tol=None), budgets=2),
    ],
    "sta": [STA_REDRAW],
}


def report(dim: int, functions: Sequence[str], variants: dict[str, list[Variant]]) -> None:
    """Each method's published means, then the medians of its variants."""
    problems = [ej.problems.get(name, dim) for name in functions]
    any_function = joined([problem.fun for problem in problems])

    def median(variant: Variant, which: int) -> float:
        result = ej.minimize(
            any_function,
            problems[which].lower,
            problems[which].upper,
            args=(np.int32(which),),
            solver=variant.solver,
            trials=TRIALS,
            max_evals=variant.budgets * paper_budget(dim),
        )
        return float(np.median(result.fun))

    table = Table({f"n = {dim}": "<18"} | dict.fromkeys(functions, "9.3g"))
    for method, of_method in variants.items():
        means = [published_row("sta_variants", name, dim, method)["mean"] for name in functions]
        table.row(f"{method}, the paper", *means)
        for variant in of_method:
            table.row(variant.label, *(median(variant, i) for i in range(len(functions))))


def run(_options: argparse.Namespace) -> None:
    use_float64()
    report(30, ("F1", "F3", "F4", "F5", "F6", "F7", "F8", "F9", "F11", "F13"), AT_30)
    print()
    report(100, ("F2", "F5", "F7", "F8"), AT_100)

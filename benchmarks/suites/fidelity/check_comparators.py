"""Check each comparator against an independent implementation, by final values at equal budget.

    python -m benchmarks check_comparators --out results/comparators

Each call runs what its environment can import, stores every cell as it ends, and prints the table
of all that the folder holds. mealpy pins an old NumPy, so call this once more from an environment
that has mealpy alone. A call that is killed goes on from the cells already stored, so after a
change to a solver, delete its `esta_jax-*` cells.
"""

import argparse
import functools
import importlib.metadata
import importlib.util
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.cells import stored
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed
from benchmarks.peers.comparators import PEERS, their_values
from benchmarks.problems.formulas import FORMULAS, Case

SOLVED = 1e-8
FUNCTIONS_TO_AGREE_ON = 4


def our_values(solver: str, case: Case) -> list[float]:
    use_float64()
    result = ej.minimize(
        _chosen_formula,
        np.zeros(case.n),
        case.upper,
        args=(np.array(FORMULAS.index(case.formula)),),
        solver=solver,
        trials=case.trials,
        max_evals=case.budget,
    )
    return np.asarray(result.fun).tolist()


def _chosen_formula(x: Any, index: Any) -> Any:
    """One objective for all formulas, so that each solver compiles once."""
    import jax

    branches = [functools.partial(formula, jax.numpy) for formula in FORMULAS]
    return jax.lax.switch(index, branches, x - np.arange(1.0, len(x) + 1))


def cell(folder: Path, package: str, solver: str, case: Case) -> list[float] | None:
    """The final values: stored, or computed if `package` can run here, or else `None`."""
    name = f"{solver}-{case.formula.__name__}-{case.n}-{case.budget}-{case.trials}"
    path, is_ours = folder / f"{package}-{name}.json", package == "esta_jax"
    # From a clone, every environment finds esta_jax, even one without JAX.
    if not path.exists() and importlib.util.find_spec("jax" if is_ours else package) is None:
        return None

    def measure() -> dict[str, Any]:
        solve = our_values if is_ours else their_values
        values, elapsed = timed(lambda: solve(solver, case), time.process_time)
        version = ej.__version__ if is_ours else importlib.metadata.version(package)
        return {"values": values, "version": version, "seconds": elapsed}

    return stored(path, measure)["values"]


def agreement(ours: list[float], theirs: list[float]) -> tuple[bool, float, float, float]:
    """Whether two samples agree, their medians, and the rank-sum test's p."""
    mine, other = np.median(ours), np.median(theirs)
    low, high = sorted([mine, other])
    p = stats.ranksums(ours, theirs).pvalue
    agree = bool(high < SOLVED or high <= 10 * low or p >= 0.05)
    return agree, mine, other, p


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, dim=10, trials=15, out="results/comparators")
    add_subset(parser, "--solvers", PEERS)
    parser.add_argument("--budget", type=int, default=10_000, help="each trial's evaluations")


def run(options: argparse.Namespace) -> bool:
    figures = dict.fromkeys(("our median", "peer's median", "rank-sum p"), ".2g")
    table = Table({"solver": "<", "function": "<14"} | figures | {"agree": "<"})
    verdicts: dict[str, list[bool]] = {solver: [] for solver in options.solvers}
    for solver, found in verdicts.items():
        for formula in PEERS[solver].formulas:
            case = Case(formula, options.dim, options.budget, options.trials)
            theirs = cell(options.out, PEERS[solver].package, solver, case)
            ours = cell(options.out, "esta_jax", solver, case)
            if ours and theirs:
                agree, *evidence = agreement(ours, theirs)
                found.append(agree)
                table.row(solver, formula.__name__, *evidence, "yes" if agree else "no")
    print()
    for solver, found in verdicts.items():
        missing = f"not checked, since it needs both {PEERS[solver].package} and esta_jax"
        print(f"{solver}: {f'agrees on {sum(found)} of {len(found)}' if found else missing}")
    return all(sum(found) >= FUNCTIONS_TO_AGREE_ON for found in verdicts.values())

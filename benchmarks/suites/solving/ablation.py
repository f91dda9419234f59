"""What each part of the default solver is for: the same problems, with one part taken out.

    python -m benchmarks ablation --folder PATH_TO_NIST

Each row is a part and a problem that needs it, stopped at the known minimum.
"""

import argparse
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.problems import cases
from benchmarks.problems.cases import Case, reaching, turned
from esta_jax.core.units import box_scale
from esta_jax.solvers.auto import budget, restarts, starts
from esta_jax.solvers.auto.descents import curvature
from esta_jax.solvers.auto.samplers import cma_es, plateau, sweep

Change = Callable[[], contextlib.AbstractContextManager[Any]]


def without_search(search: int) -> Change:
    """It takes part in no epoch, not even for a polish. Sweeps fill an empty epoch."""
    scheduled = budget.scheduled

    def without(spent: budget.Budget, active: jax.Array, *rest: Any) -> Any:
        searches = np.array(budget.SEARCHES)
        active &= searches != search
        return scheduled(spent, active | (~active.any() & (searches == budget.SWEEP)), *rest)

    return patched(budget, "scheduled", without)


def without_sweeps() -> Change:
    """They ask for no point. The probe that shares their rounds goes on."""
    ask = sweep.ask
    return patched(sweep, "ask", lambda *given: ask(*given)._replace(count=jnp.int32(0)))


def patched(module: Any, name: str, value: Any) -> Change:
    return lambda: mock.patch.object(module, name, value)


def rosetta() -> Case:
    from fcmaes import astro

    problem = astro.Rosetta()
    return reaching("Rosetta", problem.fun, problem.bounds.lb, problem.bounds.ub, 2.5)


def rows(folder: Path | None) -> Iterator[tuple[str, Change, Case]]:
    paper = {case.name: case for case in cases.functions([30])}
    fits = {case.name: case for case in cases.regressions(folder)}
    weights = np.logspace(0, 4, 10)
    cusps = turned("turned kinks/10", lambda z: weights @ jnp.sqrt(z**2 + 1e-300) ** 0.8, 10)
    # 1e-8 would need the last bit of x.
    kinks = reaching(cusps.name, cusps.fun, cusps.lower, cusps.upper, 1e-5)

    def uniform(key: jax.Array, count: int, best: jax.Array, box: ej.Box) -> Any:
        scale = jnp.tile(box_scale(box, best)[:, None], count)
        return box.sample(key, (count,)).T, scale, jnp.zeros(count, bool)

    def no_redraws(_key: Any, best: jax.Array, _inert: Any, rows: int, _box: Any) -> ej.Ask:
        return ej.Ask(jnp.tile(best, (rows, 1)), jnp.int32(0))

    never_hops = functools.partial(mock.patch.multiple, restarts, _FEWEST_HOPS=0, _MOST_HOPS=0)
    yield "hops", never_hops, cases.cluster(20)
    yield "sweeps", without_sweeps(), paper["F7/30"]
    yield "CMA-ES", without_search(budget.CMA_ES), kinks
    yield "full covariance", patched(cma_es, "_FULL_UP_TO", 0), kinks
    yield "evolution", without_search(budget.EVOLUTION), rosetta()
    yield "dense BFGS", patched(curvature, "_DENSE_UP_TO", 0), fits["Lanczos3"]
    yield "other starts", patched(starts, "fresh", uniform), fits["Gauss1"]
    yield "redraws", patched(plateau, "ask", no_redraws), cases.peak_as_sum()


def measure(case: Case, trials: int, limit: float) -> tuple[str, float]:
    """The trials solved, and the evaluations for each one solved."""
    # A class of its own, so that no program compiled with other parts is reused.
    solver = dataclasses.dataclass(frozen=True)(type("Variant", (ej.Auto,), {}))()
    options = {"solver": solver, "trials": trials, "target": case.goal, "max_evals": limit}
    options["jit"] = case.name != "Rosetta"
    result = jax.device_get(ej.minimize(case.fun, case.lower, case.upper, **options))
    solved = np.sum(case.solved(result))
    each = np.sum(result.nfev + result.ngev) / solved if solved else np.inf
    return f"{solved}/{trials}", each


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, folder=None, trials=5)
    parser.add_argument("--budget", type=float, default=2e5, help="each trial's evaluations")


def run(options: argparse.Namespace) -> None:
    use_float64()
    parts = list(rows(options.folder))
    print("Trials solved, and evaluations for each one solved.\n")
    whole_columns = {"with": "7", "each, with": "12,.0f"}
    reduced_columns = {"without": "7", "each, without": "12,.0f"}
    table = Table({"part": "<15", "problem": "<15"} | whole_columns | reduced_columns)
    for part, change, case in parts:
        whole = measure(case, options.trials, options.budget)
        with change():
            reduced = measure(case, options.trials, options.budget)
        table.row(part, case.name, *whole, *reduced)

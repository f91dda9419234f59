"""What each part of the default solver is for: the same problems, with one part taken out.

    python -m benchmarks ablation --folder PATH_TO_NIST [--parts hops sweeps]

Each row is a part and a problem on which it should matter, stopped at the known minimum.
"""

import argparse
import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.problems import cases
from benchmarks.problems.cases import Case, reaching, turned
from esta_jax.core.units import box_scale
from esta_jax.solvers.auto import starts
from esta_jax.solvers.auto.descents import beginnings, curvature
from esta_jax.solvers.auto.samplers import cma_es, sweeps

WITH_GRADIENTS = ("descents", "sweeps", "cma-es")
FROM_PYTHON = (*WITH_GRADIENTS, "evolution", "model")


class Row(NamedTuple):
    """A part without a `change` is a search, and is left out by its name."""

    case: Case
    budget: float = 2e5
    change: Callable[[], Any] | None = None
    searches: tuple[str, ...] = WITH_GRADIENTS


def patched(module: Any, **values: Any) -> Callable[[], Any]:
    return functools.partial(mock.patch.multiple, module, **values)


def uniform_starts(key: jax.Array, count: int, best: jax.Array, box: ej.Box) -> starts.Starts:
    scale = jnp.tile(box_scale(box, best)[:, None], count)
    return starts.Starts(box.sample(key, (count,)).T, scale, jnp.zeros(count, bool))


def no_redraws(_key: Any, best: jax.Array, _inert: Any, rows: int, _box: Any) -> jax.Array:
    return jnp.tile(best, (rows, 1))


def rosetta() -> Case:
    from fcmaes import astro

    problem = astro.Rosetta()
    return reaching("Rosetta", problem.fun, problem.bounds.lb, problem.bounds.ub, 2.5)


def ripples(z: np.ndarray) -> float:
    return np.sum(z**2 + 0.1 * (1 - np.cos(30 * z)))


def stairs(z: jax.Array) -> jax.Array:
    return jnp.sum(jnp.round(np.logspace(0.5, 3, len(z)) * z) ** 2)


def rows(folder: Path | None) -> dict[str, Callable[[], Row]]:
    def paper(name: str) -> Case:
        return next(case for case in cases.functions([30]) if case.name == name)

    def fit(name: str) -> Case:
        return next(case for case in cases.regressions(folder) if case.name == name)

    rippled, stepped = turned("ripples/6", ripples, 6), turned("stairs/10", stairs, 10)
    rippled = reaching(rippled.name, rippled.fun, rippled.lower, rippled.upper, 0.3)
    return {
        "descents": lambda: Row(paper("F2/30")),
        "sweeps": lambda: Row(paper("F7/30")),
        "cma-es": lambda: Row(stepped),
        "evolution": lambda: Row(rosetta(), 1e5, searches=FROM_PYTHON),
        "model": lambda: Row(rippled, 600, searches=FROM_PYTHON),
        "hops": lambda: Row(
            cases.cluster(30), change=patched(beginnings, _FEWEST_HOPS=0, _MOST_HOPS=0)
        ),
        "covariance": lambda: Row(stepped, change=patched(cma_es, _FULL_UP_TO=0)),
        "dense-bfgs": lambda: Row(fit("Lanczos3"), change=patched(curvature, _DENSE_UP_TO=0)),
        "other-starts": lambda: Row(fit("Gauss1"), change=patched(starts, fresh=uniform_starts)),
        "redraws": lambda: Row(cases.peak_as_sum(), change=patched(sweeps, redraws=no_redraws)),
    }


def measure(row: Row, trials: int, without: str | None = None) -> tuple[str, float]:
    """The trials solved, and the evaluations for each one solved."""
    case, searches = row.case, [name for name in row.searches if name != without]
    kind, change = ej.Auto, contextlib.nullcontext
    if row.change and without:  # A class of its own, so that no compiled program is reused.
        kind, change = dataclasses.dataclass(frozen=True)(type("Changed", (kind,), {})), row.change
    options = {"solver": kind(searches=searches), "target": case.goal, "max_evals": row.budget}
    options |= {"trials": trials, "jit": row.searches == WITH_GRADIENTS}
    with change():
        result = jax.device_get(ej.minimize(case.fun, case.lower, case.upper, **options))
    solved = np.sum(case.solved(result))
    return f"{solved}/{trials}", np.sum(result.nfev + result.ngev) / solved if solved else np.inf


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, folder=None, trials=10)
    add_subset(parser, "--parts", rows(None))


def run(options: argparse.Namespace) -> None:
    use_float64()
    print("Trials solved, and evaluations for each one solved.\n")
    columns = {"with": "7", "each, with": "12,.0f", "without": "7", "each, without": "12,.0f"}
    table = Table({"part": "<12", "problem": "<15", "budget": "7,.0f"} | columns)
    for part in options.parts:
        row = rows(options.folder)[part]()
        figures = (*measure(row, options.trials), *measure(row, options.trials, without=part))
        table.row(part, row.case.name, row.budget, *figures)

"""What each part of the default solver is for: the same problems, with one part taken out.

    python -m benchmarks ablation --folder PATH_TO_NIST [--parts hops sweeps]

Each row is a part and a problem on which it should matter, stopped at the known minimum.
"""

import argparse
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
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
from esta_jax.solvers.auto.descents import curvature
from esta_jax.solvers.auto.descents import search as descents
from esta_jax.solvers.auto.samplers import cma_es, sweeps

WITH_GRADIENTS = ("descents", "sweeps", "cma-es")
FROM_PYTHON = (*WITH_GRADIENTS, "evolution", "model")


class Row(NamedTuple):
    """A part without a `change` is a search, and is left out by its name."""

    part: str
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


def with_goal(case: Case, goal: float) -> Case:
    return reaching(case.name, case.fun, case.lower, case.upper, goal)


def rows(folder: Path | None) -> Iterator[Row]:
    paper = {case.name: case for case in cases.functions([30])}
    fits = {case.name: case for case in cases.regressions(folder)}
    weights, centre = np.logspace(0, 4, 10), np.linspace(-2, 3, 6)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    cusps = turned("turned kinks/10", lambda z: weights @ jnp.sqrt(z**2 + 1e-300) ** 0.8, 10)
    kinks = with_goal(cusps, 1e-5)  # 1e-8 would need the last bit of x.

    def ripples(x: np.ndarray) -> float:
        z = turn @ (x - centre)
        return np.sum(z**2 + 0.1 * (1 - np.cos(30 * z)))

    def schaffer(x: np.ndarray) -> float:
        z = np.logspace(0, 1.5, 6) * (turn @ (x - centre))
        s = np.hypot(z[:-1], z[1:])
        return np.mean(np.sqrt(s) * (1 + np.sin(50 * s**0.2) ** 2)) ** 2

    def in_numpy(fun: Any, goal: float) -> Case:
        return reaching(f"{fun.__name__}/6", fun, np.full(6, -5.0), np.full(6, 5.0), goal)

    yield Row("descents", paper["F2/30"])
    yield Row("sweeps", paper["F7/30"])
    yield Row("cma-es", kinks)
    yield Row("evolution", in_numpy(schaffer, 1e-6), 6e4, searches=FROM_PYTHON)
    yield Row("model", in_numpy(ripples, 0.3), 600, searches=FROM_PYTHON)
    yield Row("hops", cases.cluster(30), change=patched(descents, _FEWEST_HOPS=0, _MOST_HOPS=0))
    yield Row("covariance", kinks, change=patched(cma_es, _FULL_UP_TO=0))
    yield Row("dense-bfgs", fits["Lanczos3"], change=patched(curvature, _DENSE_UP_TO=0))
    yield Row("other-starts", fits["Gauss1"], change=patched(starts, fresh=uniform_starts))
    yield Row("redraws", cases.peak_as_sum(), change=patched(sweeps, redraws=no_redraws))


PARTS = (*FROM_PYTHON, "hops", "covariance", "dense-bfgs", "other-starts", "redraws")


def measure(row: Row, trials: int, is_whole: bool) -> tuple[str, float]:
    """The trials solved, and the evaluations for each one solved."""
    case, searches = row.case, [name for name in row.searches if is_whole or name != row.part]
    kind, change = ej.Auto, contextlib.nullcontext
    if row.change and not is_whole:  # A class of its own, so that no compiled program is reused.
        kind, change = dataclasses.dataclass(frozen=True)(type("Changed", (kind,), {})), row.change
    options = {"solver": kind(searches=searches), "target": case.goal, "max_evals": row.budget}
    options |= {"trials": trials, "jit": row.searches == WITH_GRADIENTS}
    with change():
        result = jax.device_get(ej.minimize(case.fun, case.lower, case.upper, **options))
    solved = np.sum(case.solved(result))
    return f"{solved}/{trials}", np.sum(result.nfev + result.ngev) / solved if solved else np.inf


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, folder=None, trials=10)
    add_subset(parser, "--parts", PARTS)


def run(options: argparse.Namespace) -> None:
    use_float64()
    parts = [row for row in rows(options.folder) if row.part in options.parts]
    print("Trials solved, and evaluations for each one solved.\n")
    columns = {"with": "7", "each, with": "12,.0f", "without": "7", "each, without": "12,.0f"}
    table = Table({"part": "<12", "problem": "<15", "budget": "7,.0f"} | columns)
    for row in parts:
        figures = (*measure(row, options.trials, True), *measure(row, options.trials, False))
        table.row(row.part, row.case.name, row.budget, *figures)

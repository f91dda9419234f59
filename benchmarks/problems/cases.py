"""Problems with a known minimum, and the test of whether a trial found it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import esta_jax as ej
from benchmarks.problems import nist


class Case(NamedTuple):
    name: str
    fun: Callable[[jax.Array], jax.Array]
    lower: np.ndarray
    upper: np.ndarray
    solved: Callable[[ej.Result], Any]
    goal: float
    remark: Callable[[ej.Result], str] = lambda _: ""


def reaching(name: str, fun: Callable[..., Any], lower: Any, upper: Any, goal: float) -> Case:
    return Case(name, fun, lower, upper, lambda r: r.fun <= goal, goal)


def within(problem: ej.problems.Problem, name: str, margin: float) -> Case:
    return reaching(name, problem.fun, problem.lower, problem.upper, problem.f_min + margin)


def functions(dims: Sequence[int]) -> Iterator[Case]:
    for n, number in itertools.product(dims, range(1, 16)):
        # F8 cancels terms of size n^5 / 30, and its value is only good to a few roundings of them.
        margin = {7: 1e-6, 8: max(1e-8, 8 * np.finfo(float).eps * n**5 / 30)}.get(number, 1e-8)
        yield within(ej.problems.get(f"F{number}", n), f"F{number}/{n}", margin)


def regressions(folder: Path | None) -> Iterator[Case]:
    for data in sorted(nist.load_all(folder), key=lambda data: len(data.lower)):

        def fun(x: jax.Array, data: nist.Regression = data) -> jax.Array:
            return data.fun(x, *data.args)

        goal = data.certified_rss * (1 + 1e-6) + 1e-20
        yield reaching(data.name, fun, data.lower, data.upper, goal)


def cluster(atoms: int) -> Case:
    return within(ej.problems.lennard_jones(atoms), f"LJ{atoms}", 1e-4)


def network(name: str, problem: ej.problems.Localization) -> Case:
    def error(result: ej.Result) -> np.ndarray:
        return np.array([problem.position_error(x) for x in result.x])

    def remark(result: ej.Result) -> str:
        return f"lowest position error {error(result).min():.1e}"

    return Case(
        name, problem.fun, problem.lower, problem.upper, lambda r: error(r) < 1e-6, 1e-16, remark
    )


def units() -> Iterator[Case]:
    plain = within(ej.problems.get("F2", 30), "F2", 1e-8)
    unit = np.random.default_rng(0).permutation(np.logspace(-9, 9, 30))
    yield plain
    yield Case(
        "F2 in units",
        lambda x: plain.fun(x / unit),
        plain.lower * unit,
        plain.upper * unit,
        *plain[4:],
    )


def turned(name: str, formula: Callable[[jax.Array], jax.Array], n: int, seed: int = 0) -> Case:
    """A formula that is lowest at 0, rotated and shifted so that no axis helps."""
    rng = np.random.default_rng(seed)
    turn, centre = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.uniform(-3, 3, n)
    box = np.full(n, 5.0)
    return reaching(name, lambda x: formula(turn @ (x - centre)), -box, box, 1e-8)


def far_peak() -> tuple[Callable[..., jax.Array], np.ndarray, np.ndarray, np.ndarray, float]:
    """A narrow peak in a far wider box: the model, the data, the upper bounds and the goal."""
    import scipy.optimize

    def model(x: Any, p: Any, xp: Any = jax.numpy) -> Any:
        return p[0] * xp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]

    x, truth = np.arange(6370, 6430.25, 0.5), np.array([5200, 6403.8, 1.9, 12])
    counts = np.random.default_rng(0).poisson(model(x, truth, np)).astype(float)
    local = scipy.optimize.least_squares(lambda p: model(x, p, np) - counts, truth)
    return model, x, counts, np.array([1e6, 1e4, 100, 1e4]), 2 * local.cost * 1.001


def peak_as_sum() -> Case:
    model, x, counts, upper, goal = far_peak()
    return reaching(
        "far peak", lambda p: ((model(x, p) - counts) ** 2).sum(), 0 * upper, upper, goal
    )

"""The plain call: a new objective, once, with no target, and with its compilation.

    python -m benchmarks plain_call functions processes applied [--picture docs/speed.png]

The peer is SciPy's `dual_annealing` at its defaults: on F1 to F15 written in NumPy, and on the
applied objectives under `jit`. But for `processes`, the solver's own programs are compiled before.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import esta_jax as ej
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.processes import afresh
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import seconds, timed
from benchmarks.peers import in_jax
from benchmarks.peers.race import Job
from benchmarks.problems.applied import APPLIED
from benchmarks.problems.cases import Case, functions
from benchmarks.problems.in_numpy import in_numpy


class Outcome(NamedTuple):
    seconds: float
    is_right: bool
    evaluations: int = 0


def ours(case: Case) -> Outcome:
    found, elapsed = timed(lambda: jax.device_get(ej.minimize(case.fun, case.lower, case.upper)))
    return Outcome(elapsed, found.fun <= case.goal, found.nfev + found.ngev)


def peer(case: Case, fun: Callable[[np.ndarray], Any]) -> Outcome:
    bounds = scipy.optimize.Bounds(case.lower, case.upper)
    found, elapsed = timed(lambda: scipy.optimize.dual_annealing(fun, bounds, rng=0).fun)
    return Outcome(elapsed, found <= case.goal)


def solve_another(n: int) -> None:
    """A rough function, on which every search of the solver has a turn."""
    box = np.ones(n)
    ej.minimize(lambda x: jax.numpy.abs(jax.numpy.sin(9 * x) + x - 0.1).sum(), -box, box)


def race(rivals: dict[str, tuple[Outcome, Outcome]]) -> list[float]:
    """Print the table, and return how many times as fast we are. A wrong answer of ours is 0."""
    times = {
        "ours, s": ".2f",
        "right": "",
        "evaluations": ",",
        "dual_annealing, s": ".2f",
        "its right": "",
    }
    table, leads = Table({"problem": "<16"} | times | {"times as fast": ".1f"}), []
    for name, (own, other) in rivals.items():
        leads.append(own.is_right * other.seconds / own.seconds)
        table.row(
            name,
            own.seconds,
            str(own.is_right),
            own.evaluations,
            other.seconds,
            str(other.is_right),
            leads[-1],
        )
    return leads


def on_functions(options: argparse.Namespace) -> bool:
    passed = []
    for n, bar in ((30, 10), (5, 1)):
        solve_another(n)
        named = {case.name.partition("/")[0]: case for case in functions([n])}
        rivals = {name: (ours(case), peer(case, in_numpy(name, n))) for name, case in named.items()}
        leads = race(rivals)
        mean = geometric_mean(leads) if all(leads) else 0
        passed.append(holds(f"n = {n}: {mean:.1f} times as fast, as a geometric mean", mean >= bar))
        if n == 30:
            passed.append(holds(f"n = {n}: at least {min(leads):.1f} times", min(leads) >= 1))
            if options.picture:
                plot(rivals, options.picture)
    return all(passed)


def plot(rivals: dict[str, tuple[Outcome, Outcome]], path: Path) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(9, 3.6), layout="constrained").subplots()
    sides = ("esta-jax, with compilation", "black"), ("SciPy's dual_annealing", "tab:orange")
    for side, (label, colour) in enumerate(sides):
        places = np.arange(len(rivals)) + 0.4 * side - 0.2
        heights = [pair[side].seconds for pair in rivals.values()]
        axes.bar(places, heights, 0.38, color=colour, label=label)
    axes.set_xticks(range(len(rivals)), list(rivals))
    axes.set(ylabel="seconds", title="A new objective of 30 coordinates, once, with no target")
    axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)
    axes.figure.savefig(path, dpi=120)


def first_call(number: int) -> Outcome:
    return ours(list(functions([30]))[number - 1])


def compiling_evosax() -> float:
    import evosax.algorithms  # noqa: F401  Its import is no part of the compilation.

    problem = ej.problems.get("F2", 30)
    job = Job(lambda x, _: problem.fun(x), np.int32(0), problem.lower, problem.upper, 0, 1, 30, 0)
    return seconds(lambda: in_jax.GLOBAL_PEERS["evosax-cma"](job))


def on_processes(_options: argparse.Namespace) -> bool:
    with tempfile.TemporaryDirectory() as cache:
        empty, evosax = afresh(first_call, 2, cache=cache), afresh(compiling_evosax)
        afresh(solve_another, 30, cache=cache)
        filled = {number: afresh(first_call, number, cache=cache) for number in (3, 6, 9)}
    cases = list(functions([30]))
    leads = race(
        {f"F{i}": (own, peer(cases[i - 1], in_numpy(f"F{i}", 30))) for i, own in filled.items()}
    )
    claim = f"An empty cache: {empty.seconds:.1f} s, and evosax's CMA-ES compiles in {evosax:.1f} s"
    return all(
        [
            holds(f"A filled cache: at least {min(leads):.1f} times as fast", min(leads) >= 1),
            holds(claim, empty.seconds <= evosax),
        ]
    )


def on_applied(_options: argparse.Namespace) -> bool:
    rivals = {}
    for build in APPLIED.values():
        case = build()
        solve_another(len(case.lower))
        rivals[case.name] = ours(case), peer(case, jax.jit(lambda x, case=case: case.fun(x)))
    leads = race(rivals)
    return holds(f"At least {min(leads):.1f} times as fast", min(leads) >= 1)


PARTS = {"functions": on_functions, "processes": on_processes, "applied": on_applied}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--picture", type=Path, help="where to save the bars of n = 30")


def run(options: argparse.Namespace) -> bool:
    use_float64()
    verdicts = [PARTS[name](options) for name in options.parts]
    return all(verdicts)

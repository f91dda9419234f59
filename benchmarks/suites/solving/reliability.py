"""How often the default solver finds the global minimum, with no settings and no starting point.

    python -m benchmarks reliability functions --dim 20 30 100 [--stop-at-goal]
    python -m benchmarks reliability nist --folder PATH
    python -m benchmarks reliability clusters --atoms 13 20 38 --basinhopping
    python -m benchmarks reliability localization
    python -m benchmarks reliability applied --objectives gp gate --trials 5
    python -m benchmarks reliability plane
    python -m benchmarks reliability turned --patience 0.3
    python -m benchmarks reliability units
    python -m benchmarks reliability peak

`--stop-at-goal` solves the same trials, but saves the time that they take to make sure.
"""

import argparse
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed
from benchmarks.peers.from_scipy import basinhopping, false_successes
from benchmarks.problems.applied import APPLIED
from benchmarks.problems.cases import (
    Case,
    cluster,
    functions,
    network,
    peak_as_sum,
    regressions,
    turned,
    units,
)
from benchmarks.problems.textbook import plane


def with_remark(remark: Callable[[Case, ej.Result], str], cases: Iterator[Case]) -> Iterator[Case]:
    return (case._replace(remark=functools.partial(remark, case)) for case in cases)


def clusters(options: argparse.Namespace) -> Iterator[Case]:
    cases = map(cluster, options.atoms)
    return with_remark(basinhopping, cases) if options.basinhopping else cases


SETS: dict[str, Callable[[argparse.Namespace], Any]] = {
    "functions": lambda options: functions(options.dim),
    "nist": lambda options: with_remark(false_successes, regressions(options.folder)),
    "clusters": clusters,
    "localization": lambda _: [network("hard", ej.problems.get("localization_hard", 200))],
    "applied": lambda options: [APPLIED[name]() for name in options.objectives],
    "plane": lambda _: plane(),
    "turned": lambda _: [
        turned(f"rotation {seed}", ej.problems.functions.rastrigin, 6, seed) for seed in range(3)
    ],
    "peak": lambda _: [peak_as_sum()],
    "units": lambda _: units(),
}


def solve(
    cases: Sequence[Case], stop_at_goal: bool, **options: Any
) -> Iterator[tuple[Case, ej.Result, float]]:
    """Each case with its result and its seconds, with the compilation that it needed."""
    for case in cases:
        target = case.goal if stop_at_goal else None
        search = functools.partial(ej.minimize, case.fun, case.lower, case.upper, target=target)
        yield case, *timed(lambda search=search: jax.device_get(search(**options)))


def evaluations_to_goal(case: Case, result: ej.Result) -> np.ndarray:
    reached = result.history.fun <= case.goal
    return np.where(reached, result.history.evals, np.inf).min(axis=1)


def report(cases: Sequence[Case], **options: Any) -> None:
    counts = {"solved": "", "to goal": "9.0f", "to stop": "9.0f", "hits": ".0f"}
    table = Table({"problem": "<11"} | counts | {"seconds": ".2f", "remark": "<"})
    for case, result, elapsed in solve(cases, **options):
        table.row(
            case.name,
            f"{np.sum(case.solved(result))}/{len(result.fun)}",
            np.median(evaluations_to_goal(case, result)),
            np.median(result.nfev + result.ngev),
            None if result.hits is None else np.median(result.hits),
            elapsed,
            case.remark(result),
        )
    print()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("set", choices=SETS)
    add_shared(parser, dim=[20, 30, 100], folder=None, trials=30, seed=0)
    add_subset(parser, "--objectives", APPLIED)
    parser.add_argument("--atoms", type=int, nargs="+", default=[13, 20, 38])
    parser.add_argument("--basinhopping", action="store_true", help="run SciPy's beside ours")
    parser.add_argument("--patience", type=float, default=1.0)
    parser.add_argument("--stop-at-goal", action="store_true")


def run(options: argparse.Namespace) -> None:
    use_float64()
    solver = ej.Auto(patience=options.patience)
    shared = {"solver": solver, "key": options.seed, "stop_at_goal": options.stop_at_goal}
    report(
        list(SETS[options.set](options)),
        trials=options.trials,
        jit=options.set != "plane",
        **shared,
    )
    if options.set == "localization":
        large = ej.problems.Localization.random(1000, anchors=50, radio_range=0.1)
        # Left to stop by itself, a trial of this size takes minutes.
        report([network("1000", large)], trials=8, max_evals=60_000, **shared)

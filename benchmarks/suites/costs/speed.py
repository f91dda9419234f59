"""Seconds for each successful trial: esta-jax beside its peers, all stopped at the same target.

    pip install '.[peers]'
    python -m benchmarks speed --out results/speed

A trial succeeds within 1e-8 of the minimum (F7: 0.1; F8: 1e-6). Each cell is stored as it ends, and
the same command goes on from there. It runs unchanged on a GPU, and names the device.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.cells import stored
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed
from benchmarks.peers import in_jax, in_python
from benchmarks.peers.race import Job, Tally
from benchmarks.problems.joined import joined

MARGINS = {"F7": 0.1, "F8": 1e-6}
Cells = dict[tuple[str, str], dict[str, Any]]


def ours(solver: str, stop_at_goal: bool = True) -> Callable[[Job], Tally]:
    def race(job: Job) -> Tally:
        options = {"solver": solver, "trials": job.trials, "max_evals": job.budget}
        target = job.goal if stop_at_goal else None
        result = ej.minimize(
            job.fun, job.lower, job.upper, args=(job.which,), target=target, **options
        )
        return Tally(int(np.sum(np.asarray(result.fun) <= job.goal)), job.trials)

    return race


OURS = {"auto": ours("auto"), "esta": ours("esta"), "auto-own-stop": ours("auto", False)}
GLOBAL_PEERS = in_python.PEERS | in_jax.GLOBAL_PEERS
SOLVERS = OURS | GLOBAL_PEERS | in_jax.LOCAL_PEERS


@functools.cache
def objective(names: tuple[str, ...], n: int) -> Callable[[jax.Array, jax.Array], jax.Array]:
    return joined([ej.problems.get(name, n).fun for name in names])


def measure(
    solver: str, name: str, n: int, trials: int, options: argparse.Namespace
) -> dict[str, Any]:
    problem, names = (
        ej.problems.get(name, n),
        tuple(options.problems) if options.joined else (name,),
    )
    goal, budget = problem.f_min + MARGINS.get(name, 1e-8), 500_000 if n <= 30 else 2_000_000
    which = np.int32(names.index(name))
    job = Job(
        objective(names, n), which, problem.lower, problem.upper, goal, budget, trials, options.cap
    )

    def race(job: Job) -> tuple[Tally, float]:
        return timed(lambda: SOLVERS[solver](job))

    compiling = race(job._replace(budget=1, trials=trials, cap=0))[1]
    if solver in in_python.PEERS:
        in_python.warm_up(job)
    tally, seconds = race(job)
    if seconds < options.cap / 3:
        seconds = float(np.median([seconds, race(job)[1], race(job)[1]]))
    return {
        **tally._asdict(),
        "seconds": seconds,
        "compiling": None if options.joined else compiling,
    }


def stored_cell(
    solver: str, name: str, n: int, trials: int, options: argparse.Namespace
) -> dict[str, Any]:
    settings = f"n{n}-t{trials}-cap{options.cap:g}" + "-joined" * options.joined
    path = options.out / f"{jax.default_backend()}-{settings}-{solver}-{name}.json"
    return stored(path, lambda: measure(solver, name, n, trials, options))


def cost(cell: dict[str, Any], first_call: bool = False) -> float:
    """Seconds for each success, at least: a trial that the cap cut off counts as a success."""
    successes = max(cell["solved"] + cell["unfinished"], 1)
    return (cell["seconds"] + (cell["compiling"] if first_call else 0)) / successes


def is_bound(cell: dict[str, Any]) -> bool:
    return cell["unfinished"] > 0 or not cell["solved"]


def print_table(cells: Cells, solvers: list[str], names: list[str], first_call: bool) -> None:
    call = "first" if first_call else "later"
    print(f"\nMilliseconds for each success, {call} call; > is a lower bound.\n")
    table = Table({"problem": "<"} | dict.fromkeys(solvers, "9"))
    for name in names:
        row = [cells[solver, name] for solver in solvers]
        texts = [f"{'>' * is_bound(c)}{1e3 * cost(c, first_call):,.2f}" for c in row]
        table.row(name, *texts)


def print_lead(cells: Cells, solvers: list[str], names: list[str]) -> None:
    """How many times as fast as the fastest global peer the default solver is."""
    rivals, leads = [solver for solver in solvers if solver in GLOBAL_PEERS], []
    if "auto" not in solvers or not rivals:
        return
    print()
    for name in names:
        fastest = min(rivals, key=lambda solver, name=name: cost(cells[solver, name]))
        leads.append(cost(cells[fastest, name]) / cost(cells["auto", name]))
        peer = fastest + ", at least" * is_bound(cells[fastest, name])
        print(f"{name}: {leads[-1]:.1f} times as fast as {peer}")
    print(f"Geometric mean: {geometric_mean(leads):.1f}. Lowest: {min(leads):.2f}.")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, dim=[30, 100], trials=[30, 1], out="results/speed")
    add_subset(parser, "--solvers", SOLVERS)
    parser.add_argument("--problems", nargs="+", default=[f"F{i}" for i in range(1, 16)])
    parser.add_argument("--cap", type=float, default=20, help="a peer's seconds on one function")
    parser.add_argument(
        "--joined",
        action="store_true",
        help="compile all functions as one: quicker, but with no first calls",
    )


def run(options: argparse.Namespace) -> None:
    use_float64()
    solvers, names = options.solvers, options.problems
    for n, trials in itertools.product(options.dim, options.trials):
        device = f"{jax.devices()[0].device_kind}, JAX {jax.__version__}"
        print(f"\n## n = {n}, {trials} trials, on {device}; peers capped at {options.cap:g} s")
        cells = {
            key: stored_cell(*key, n, trials, options) for key in itertools.product(solvers, names)
        }
        for first_call in (False,) if options.joined else (False, True):
            print_table(cells, solvers, names, first_call)
        print_lead(cells, solvers, names)

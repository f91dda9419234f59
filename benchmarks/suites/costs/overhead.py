"""What the library costs beyond the objective's own arithmetic.

    python -m benchmarks overhead esta

esta: for each of F1 to F10 on one core, the wall time of a later call divided by the sum of `nfev`,
    over the time of the objective alone: 900 uniform points in a loop that does nothing else.
python: the solver's own time for each value of a vectorized NumPy objective, beside pycma's.
pairs: localization and Lennard-Jones against their plain formulas, in CPU microseconds a point.
command: the README's command, from start to exit, beside the same 30 trials in pycma.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from statistics import geometric_mean
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_cores, use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import seconds, timed

POINTS = 900
SWEEPS = 200


def objective_alone(problem: ej.problems.Problem) -> Callable[[], Any]:
    shape = (POINTS, problem.lower.size)
    points = jax.device_put(np.random.default_rng(0).uniform(problem.lower, problem.upper, shape))

    def sweep(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        values = jax.vmap(problem.fun)(carry[0])
        # One entry depends on the last sweep, so that XLA cannot move the work out of the loop.
        return carry[0].at[0, 0].add(values[0] * 1e-300), values

    loop = jax.jit(lambda points: jax.lax.fori_loop(0, SWEEPS, sweep, (points, points[:, 0])))
    return lambda: loop(points)


def measure(name: str, options: argparse.Namespace) -> tuple[float, float]:
    """Nanoseconds for each evaluation: in the solver, and alone."""
    problem = ej.problems.get(name, options.dim)

    def solve() -> ej.Result:
        bounds = problem.lower, problem.upper
        return ej.minimize(problem.fun, *bounds, solver="esta", trials=options.trials)

    alone = objective_alone(problem)
    evaluations = int(solve().nfev.sum())
    alone()
    pairs = [(seconds(solve), seconds(alone)) for _ in range(options.repeats)]
    ours, floor = np.median(pairs, axis=0)
    return 1e9 * ours / evaluations, 1e9 * floor / (POINTS * SWEEPS)


def on_esta(options: argparse.Namespace) -> bool:
    table = Table({"problem": "<", "ESTA, ns": ".0f", "alone, ns": ".0f", "ratio": ".2f"})
    ratios = []
    for name in (f"F{number}" for number in range(1, 11)):
        ours, floor = measure(name, options)
        ratios.append(ours / floor)
        table.row(name, ours, floor, ratios[-1])
    mean = geometric_mean(ratios)
    claim = f"\nGeometric mean {mean:.2f} (bar {options.bar}), JAX {jax.__version__}"
    return holds(claim, mean <= options.bar)


BUDGET = 20_000


class Timed:
    """Rastrigin's function on a batch. It counts its points and its own seconds."""

    def __init__(self) -> None:
        self.points, self.seconds = 0, 0.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        began = time.perf_counter()
        values = np.sum((x - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * x), axis=1)
        self.points, self.seconds = self.points + len(x), self.seconds + time.perf_counter() - began
        return values


def ours(solver: ej.Solver) -> Callable[[Timed, int], None]:
    def solve(fun: Timed, n: int) -> None:
        options = {"solver": solver, "max_evals": BUDGET, "jit": False, "vectorized": True}
        ej.minimize(fun, np.full(n, -5.0), 5, **options)

    return solve


def pycma(fun: Timed, n: int) -> None:
    """Without bounds, which would slow it."""
    import cma

    while fun.points < BUDGET:
        strategy = cma.CMAEvolutionStrategy(np.zeros(n), 2, {"verbose": -9, "seed": fun.points + 1})
        while fun.points < BUDGET and strategy.sigma > 1e-8:
            points = strategy.ask()
            strategy.tell(points, fun(np.array(points)).tolist())


def own_microseconds(solve: Callable[[Timed, int], None], n: int) -> float:
    solve(Timed(), n)
    fun = Timed()
    elapsed = timed(lambda: solve(fun, n))[1]
    return 1e6 * (elapsed - fun.seconds) / fun.points


def on_python(_options: argparse.Namespace) -> None:
    solvers = {"auto": ours(ej.Auto(tol=None)), "esta": ours(ej.ESTA(tol=None)), "pycma": pycma}
    table = Table({"n": ""} | {f"{name}, µs": ".3g" for name in solvers})
    for n in (2, 10, 30, 100):
        table.row(n, *(own_microseconds(solve, n) for solve in solvers.values()))


BATCH = 30


def plain_formula(problem: Any) -> tuple[Callable[[jax.Array], jax.Array], int]:
    """The objective written the obvious way, and its number of pairs."""
    is_network = isinstance(problem, ej.problems.Localization)
    first, second = problem.edges.T if is_network else np.triu_indices(problem.lower.size // 3, 1)

    def misfit(x: jax.Array) -> jax.Array:
        points = jnp.concatenate([problem.positions(x), problem.anchors])
        squared = jnp.sum((points[first] - points[second]) ** 2, axis=1)
        return jnp.sum((squared - problem.distances**2) ** 2)

    def energy(x: jax.Array) -> jax.Array:
        points = x.reshape(-1, 3)
        attraction = jnp.sum((points[first] - points[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    return misfit if is_network else energy, len(first)


def microseconds(fun: Callable[..., Any], x: np.ndarray, calls: int) -> float:
    """For one call inside a compiled loop. Each depends on the last, so none can be left out."""

    def call(_: int, x: jax.Array) -> jax.Array:
        return x * (1 - 1e-9) + 1e-300 * sum(map(jnp.sum, jax.tree.leaves(fun(x))))

    loop = jax.jit(lambda x: jax.lax.fori_loop(0, calls, call, x)).lower(x).compile()
    return 1e6 * min(seconds(lambda: loop(x), time.process_time) for _ in range(5)) / calls


def on_pairs(_options: argparse.Namespace) -> None:
    problems = {
        "100 sensors": ej.problems.Localization.random(),
        "1,000 sensors": ej.problems.Localization.random(1000, 50, radio_range=0.1),
        "38 atoms": ej.problems.lennard_jones(38),
    }
    titles = ("value, batch of 30", "plain value", "value and gradient", "plain value and gradient")
    table = Table({"problem": "<13", "pairs": "6"} | dict.fromkeys(titles, ".3g"))
    for name, problem in problems.items():
        plain, pairs = plain_formula(problem)
        shape, calls = (BATCH, problem.lower.size), 200_000 // pairs
        x = np.random.default_rng(0).uniform(problem.lower, problem.upper, shape)
        forms = problem.fun, plain
        values = [microseconds(jax.vmap(fun), x, calls) / BATCH for fun in forms]
        gradients = [microseconds(jax.value_and_grad(fun), x[0], 10 * calls) for fun in forms]
        table.row(name, pairs, *values, *gradients)


COMMAND = ["-m", "esta_jax", "run", "rosenbrock", "--dim", "30", "--trials", "30"]
PEER = ["-m", "benchmarks.peers.pycma_process"]


def process_seconds(arguments: list[str], cache: str) -> float:
    command = [sys.executable, *arguments]
    settings = {"ESTA_JAX_CACHE": cache}
    return timed(lambda: subprocess.run(command, env=os.environ | settings, check=True))[1]


def on_command(_options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as cache:
        times = {
            (solver, state): process_seconds([*COMMAND, "--solver", solver], f"{cache}/{solver}")
            for solver in ("auto", "esta")
            for state in ("empty", "filled")
        }
        peer = process_seconds(PEER, cache)
    print(f"pycma: {peer:.1f} s\n")
    table = Table({"solver": "<", "cache": "<6", "seconds": ".1f", "times as fast": ".1f"})
    for (solver, state), own in times.items():
        table.row(solver, state, own, peer / own)


PARTS = {"esta": on_esta, "python": on_python, "pairs": on_pairs, "command": on_command}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("part", nargs="?", choices=PARTS, default="esta")
    add_shared(parser, dim=30, trials=30)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--bar", type=float, default=1.5, help="fail above this geometric mean")


def run(options: argparse.Namespace) -> bool | None:
    if options.part == "esta":
        use_cores(1)
    use_float64()
    return PARTS[options.part](options)

"""A costly simulator with 200 calls on 8 workers, beside Optuna's TPE and CMA-ES.

    python -m benchmarks simulator [--problems plain] [--solvers auto cma-es]

Each figure is the median over the seeds of the lowest value found. Every solver is told which
parameter is logarithmic and which are whole. A round is one call on each worker. TPE runs both in
batches of 8 and one call at a time, which takes 200 rounds. The other problems move the minimum
with the seed and couple two parameters; they then add local minima, or a region of failures.
"""

import argparse
import functools
import math
from collections.abc import Callable

import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.problems.simulator import LOG, LOWER, UPPER, VARIANTS, WHOLE

CALLS, WORKERS, MOST_ROUNDS = 200, 8, 28

Batched = Callable[[np.ndarray], list[float]]


def ours(solver: ej.Solver, fun: Batched, seed: int) -> None:
    options = {"max_evals": CALLS, "log": LOG, "integrality": WHOLE, "key": seed}
    ej.minimize(fun, LOWER, UPPER, solver=solver, jit=False, vectorized=True, **options)


def tpe(batch: int, fun: Batched, seed: int) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    kinds = optuna.distributions.FloatDistribution, optuna.distributions.IntDistribution
    sides = zip(LOWER, UPPER, LOG, WHOLE, strict=True)
    space = {f"x{i}": kinds[whole](*side) for i, (*side, whole) in enumerate(sides)}
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    for _ in range(CALLS // batch):
        trials = [study.ask(space) for _ in range(batch)]
        points = np.array([[trial.params[name] for name in space] for trial in trials])
        for trial, value in zip(trials, fun(points), strict=True):
            # TPE would ignore a failed trial, and go on trying where it failed.
            study.tell(trial, math.inf if math.isnan(value) else value)


SOLVERS: dict[str, Callable[[Batched, int], None]] = {
    "auto": functools.partial(ours, ej.Auto(width=WORKERS)),
    "cma-es": functools.partial(ours, ej.CMAES(population=WORKERS)),
    "tpe": functools.partial(tpe, WORKERS),
    "serial-tpe": functools.partial(tpe, 1),
}


def measured(solver: str, problem: str, seed: int) -> tuple[float, int, int]:
    """The lowest value, the rounds, and the calls that repeat a point."""
    simulator, batches, values = VARIANTS[problem](seed), [], []

    def fun(points: np.ndarray) -> list[float]:
        batches.append(points.copy())
        values.extend(map(simulator, points))
        return values[-len(points) :]

    SOLVERS[solver](fun, seed)
    rounds = sum(math.ceil(len(batch) / WORKERS) for batch in batches)
    lowest = np.fmin.reduce(values, initial=np.inf)
    return lowest, rounds, len(values) - len(np.unique(np.vstack(batches), axis=0))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, trials=20)
    add_subset(parser, "--problems", VARIANTS)
    add_subset(parser, "--solvers", SOLVERS)


def run(options: argparse.Namespace) -> bool:
    use_float64()
    columns = {"median": "8.2g", "worst": "8.2g", "most rounds": ".0f", "most repeats": ".0f"}
    table, is_ahead, rounds = Table({"problem": "<8", "solver": "<10"} | columns), True, 0
    for problem in options.problems:
        medians = {}
        for solver in options.solvers:
            runs = np.array([measured(solver, problem, seed) for seed in range(options.trials)])
            medians[solver] = np.median(runs[:, 0])
            table.row(problem, solver, medians[solver], *runs.max(0))
            rounds = max(rounds, runs[:, 1].max()) if solver == "auto" else rounds
        is_ahead &= medians.get("auto", 0) <= min(medians.values())
    if "auto" not in options.solvers:
        return True
    is_quick = holds(f"The default takes at most {MOST_ROUNDS} rounds", rounds <= MOST_ROUNDS)
    return holds("No peer has a lower median", is_ahead) and is_quick

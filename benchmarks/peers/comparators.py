"""Independent implementations of the comparators. None of them needs JAX."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems.formulas import COMMON, FORMULAS, Case


class Meter:
    """The objective for a peer. It keeps the lowest value within the budget."""

    def __init__(self, case: Case) -> None:
        self.case, self.shift = case, np.arange(1.0, case.n + 1)
        self.calls, self.lowest = 0, math.inf

    def __call__(self, x: Any) -> float:
        value = float(self.case.formula(np, np.asarray(x) - self.shift))
        self.calls += 1
        if self.calls <= self.case.budget:
            self.lowest = min(self.lowest, value)
        return value


def cma_es(fun: Meter, case: Case, seed: int) -> None:
    import cma

    start = np.random.default_rng(seed).uniform(0, case.upper, case.n)
    options = {"bounds": [0, case.upper], "seed": seed, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(start, 0.3 * case.upper, options)
    # Its stopping tests are left out, but for a distribution too narrow to move a float.
    while fun.calls < case.budget and strategy.stds.max() > 1e-14:
        points = strategy.ask()
        strategy.tell(points, [fun(x) for x in points])


def lshade(fun: Meter, case: Case, seed: int) -> None:
    import minionpy

    minionpy.LSHADE(
        lambda points: [fun(x) for x in points],
        [(0.0, case.upper)] * case.n,
        maxevals=case.budget,
        seed=seed,
        options={"population_size": 18 * case.n, "x_tol": 0.0},
    ).optimize()


def clpso(fun: Meter, case: Case, seed: int) -> None:
    from pypop7.optimizers.pso.clpso import CLPSO

    _run_pypop7(CLPSO, fun, case, seed_rng=seed, n_individuals=40, is_bound=True)


def gl25(fun: Meter, case: Case, seed: int) -> None:
    from pypop7.optimizers.ga.gl25 import GL25

    _run_pypop7(GL25, fun, case, seed_rng=seed)


def gwo(fun: Meter, case: Case, seed: int) -> None:
    from mealpy import GWO

    _run_mealpy(GWO.OriginalGWO, fun, case, seed)


def woa(fun: Meter, case: Case, seed: int) -> None:
    from mealpy import WOA

    _run_mealpy(WOA.OriginalWOA, fun, case, seed)


def _run_pypop7(optimizer: Any, fun: Meter, case: Case, **options: Any) -> None:
    problem = {
        "fitness_function": fun,
        "ndim_problem": case.n,
        "lower_boundary": np.zeros(case.n),
        "upper_boundary": np.full(case.n, case.upper),
    }
    optimizer(problem, {"max_function_evaluations": case.budget, "verbose": 0} | options).optimize()


def _run_mealpy(optimizer: Any, fun: Meter, case: Case, seed: int) -> None:
    from mealpy import FloatVar

    bounds = FloatVar(lb=[0.0] * case.n, ub=[case.upper] * case.n)
    problem = {"obj_func": fun, "bounds": bounds, "minmax": "min", "log_to": None}
    optimizer(epoch=math.ceil(case.budget / 30) - 1, pop_size=30).solve(problem, seed=seed)


class Peer(NamedTuple):
    package: str
    run: Callable[[Meter, Case, int], None]
    formulas: tuple[Callable[[Any, Any], Any], ...] = COMMON


PEERS = {
    "cma-es": Peer("cma", cma_es, FORMULAS),
    "lshade": Peer("minionpy", lshade),
    "clpso": Peer("pypop7", clpso),
    "gl25": Peer("pypop7", gl25),
    "gwo": Peer("mealpy", gwo),
    "woa": Peer("mealpy", woa),
}


def their_values(solver: str, case: Case) -> list[float]:
    meters = [Meter(case) for _ in range(case.trials)]
    for seed, meter in enumerate(meters, start=1):
        PEERS[solver].run(meter, case, seed)
    return [meter.lowest for meter in meters]

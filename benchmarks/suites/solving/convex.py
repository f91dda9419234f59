"""Convex NumPy problems with linear constraints through the SciPy front, beside SLSQP.

    python -m benchmarks convex [--dim 3 10]

Both take differences, and the calls are those of the objective: ours to its own stop, and SLSQP's
over 20 uniform starts. The gap is the most by which a trial ends above the lowest value of either.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize

from benchmarks.harness.arguments import add_shared
from benchmarks.harness.bars import holds
from benchmarks.harness.tables import Table
from esta_jax.scipy import state_transition

Objective = Callable[[np.ndarray], float]


def objectives(rng: np.random.Generator, n: int) -> dict[str, Objective]:
    mixing, centre = rng.normal(size=(n, n)), 2 * rng.normal(size=n)
    hessian = mixing @ mixing.T + 0.3 * np.eye(n)
    return {
        "quadratic": lambda x: (x - centre) @ hessian @ (x - centre),
        "distance": lambda x: np.sum((x - centre) ** 2),
        "log-sum-exp": lambda x: np.log(np.sum(np.exp(mixing @ x))) + 0.1 * x @ x,
        "linear": lambda x: centre @ x,
    }


def polytope(rng: np.random.Generator, n: int) -> optimize.LinearConstraint:
    """About n / 5 equalities and n / 2 inequalities, which a point of the unit cube meets."""
    is_equality = np.repeat([True, False], [max(n // 5, 1), max(n // 2, 1)])
    matrix = rng.normal(size=(len(is_equality), n))
    levels = matrix @ rng.uniform(size=n)
    lower = np.where(is_equality, levels, -np.inf)
    return optimize.LinearConstraint(matrix, lower, levels + 0.2 * ~is_equality)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, dim=[3, 10, 20], trials=5, seed=1)


def run(options: argparse.Namespace) -> bool:
    counts = {"calls": "6,.0f", "SLSQP's": "6,.0f", "ratio": ".2f", "gap": "7.0e"}
    table, ratios = Table({"problem": "<26"} | counts), []
    rng = np.random.default_rng(options.seed)
    for n, side in itertools.product(options.dim, [(-5, 5), (0, 10)]):
        for name, fun in objectives(rng, n).items():
            given = {"bounds": [side] * n, "constraints": polytope(rng, n)}
            with warnings.catch_warnings(action="ignore"):
                starts = rng.uniform(*side, (20, n))
                peer = [optimize.minimize(fun, x, method="SLSQP", **given) for x in starts]
            ours = [state_transition(fun, rng=seed, **given) for seed in range(options.trials)]
            calls, peers = np.median([one.nfev for one in ours]), sum(one.nfev for one in peer)
            least = min(one.fun for one in ours + peer if one.success)
            gap = max(one.fun if one.success else np.inf for one in ours) - least
            ratios.append(calls / peers)
            table.row(f"{name}, {list(side)}^{n}", calls, peers, ratios[-1], gap)
    print(f"The median ratio is {np.median(ratios):.2f}.")
    return holds("Each takes at most 3 times SLSQP's calls", max(ratios) <= 3)

"""Fits whose parameters span decades, from their raw boxes and with no setting.

python -m benchmarks decades [--fits circuit cell] [--by minimize] [--seed 1]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed
from benchmarks.problems.decades import FITS, Fit


def solve(fit: Fit, y: np.ndarray, sigma: np.ndarray, options: argparse.Namespace) -> ej.Result:
    box, shared = (fit.lower, fit.upper), {"trials": options.trials, "key": options.seed}
    shared["target"] = fit.goal(y, sigma) if options.stop_at_goal else None
    if options.by == "curve_fit":
        return ej.curve_fit(fit.model, fit.x, y, *box, sigma=sigma, **shared)

    def misfit(p: jax.Array) -> jax.Array:
        residuals = (fit.model(fit.x, p) - y) / sigma
        return jnp.sum(residuals.real**2 + residuals.imag**2)

    return ej.minimize(misfit, *box, **shared)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared(parser, trials=30)
    add_subset(parser, "--fits", FITS)
    parser.add_argument("--by", choices=("curve_fit", "minimize"), default="curve_fit")
    parser.add_argument("--stop-at-goal", action="store_true")
    parser.add_argument("--seed", type=int, default=0, help="of the noise and of the search")


def run(options: argparse.Namespace) -> bool:
    use_float64()
    columns = {"fit": "<10", "right": "", "wrong successes": "", "evaluations": ",.0f"}
    table, passed = Table(columns | {"seconds": ".1f"}), []
    for name in options.fits:
        y, sigma = FITS[name].data(options.seed)
        result, elapsed = timed(
            lambda n=name, y=y, s=sigma: jax.device_get(solve(FITS[n], y, s, options))
        )
        is_right = result.fun <= FITS[name].goal(y, sigma)
        spent = np.median(result.nfev + result.ngev)
        table.row(name, is_right.sum(), np.sum(result.success & ~is_right), spent, elapsed)
        passed.append(30 * is_right.sum() >= 29 * options.trials)
    return holds(f"{sum(passed)} of {len(passed)} fits are right in 29 of 30 trials", all(passed))

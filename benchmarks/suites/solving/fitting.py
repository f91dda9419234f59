"""Fits from a box alone: NIST's certified sets, decades, coverage, and growth with rows.

    python -m benchmarks fitting nist --folder PATH [--numpy] [--beside-minimize]
    python -m benchmarks fitting solver --folder PATH [--solver esta] [--sets Misra1a,Rat42]
    python -m benchmarks fitting decades [--fits circuit cell] [--by minimize] [--seed 1]
    python -m benchmarks fitting coverage rows

PATH holds the `.dat` files of NIST's Statistical Reference Datasets for nonlinear regression.
`nist` has `curve_fit` find their parameters and errors, and `solver` has any solver minimize their
sums of squares. `decades` has fits whose parameters span decades, with no setting.

The times of `nist` leave out the solver's own programs, which every model of a size shares.
"""

import argparse
import functools
from statistics import geometric_mean
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import esta_jax as ej
from benchmarks.harness.arguments import UsageError, add_shared, add_subset
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64, watch_memory
from benchmarks.harness.processes import afresh
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed
from benchmarks.problems import nist
from benchmarks.problems.applied import PEAK_BOX, PEAK_TIMES, peak
from benchmarks.problems.decades import FITS, Fit
from benchmarks.problems.in_numpy import on_numpy

_TRUTH = np.array([3, 4, 0.6, 0.2])


def digits_of_errors(data: nist.Regression, fit: ej.Result) -> tuple[float, int]:
    """In the worst trial at the certified parameters; and how many reach the residual elsewhere.

    Like terms of a model may change places. ENSO's periods also have aliases, which fit exactly as
    well, and have other errors.
    """
    solved = data.solved(fit.fun)
    is_there = solved & np.isclose(np.sort(fit.x), np.sort(data.certified_x), 1e-3, 0).all(1)
    gaps = np.abs(np.sort(fit.stderr[is_there]) / np.sort(data.certified_errors) - 1)
    digits = -np.log10(np.max(gaps, initial=1e-16)) if is_there.any() else 0
    return digits, np.sum(solved & ~is_there)


def timed_after_the_solver(solve: Any, fun: Any, *rest: Any, **options: Any) -> tuple[Any, float]:
    # Another function, and a limit on the time, for which every program is compiled first.
    solve(functools.partial(fun), *rest, **options | {"max_evals": 1, "max_time": 1})
    return timed(lambda: jax.device_get(solve(fun, *rest, **options)))


def on_nist(options: argparse.Namespace) -> bool:
    columns = {"set": "<8", "solved": "", "of them elsewhere": "", "digits of errors": ".1f"}
    columns |= {"evaluations": "9,.0f", "seconds": ".2f"}
    table = Table(columns | {"minimize: solved": "", "its seconds": ".2f"})
    passed, leads, shared = [], [], {"trials": options.trials, "jit": not options.numpy}
    for data in sorted(nist.load_all(options.folder, options.sets), key=lambda d: d.lower.size):
        formula, x, y = data.args
        formula, box = on_numpy(formula) if options.numpy else formula, (data.lower, data.upper)

        def model(x: Any, p: Any, formula: Any = formula) -> Any:
            return formula(p, x)

        fit, elapsed = timed_after_the_solver(ej.curve_fit, model, x, y, *box, **shared)
        solved, (digits, elsewhere) = data.solved(fit.fun).sum(), digits_of_errors(data, fit)
        passed.append(
            30 * solved >= 29 * options.trials and digits >= 3 - (data.name == "Lanczos1")
        )
        beside = None, None
        if options.beside_minimize:
            plain, other = timed_after_the_solver(
                ej.minimize, data.fun, *box, args=data.args, **shared
            )
            beside = data.solved(plain.fun).sum(), other
            leads.append(other / elapsed)
        spent = np.median(fit.nfev + fit.ngev)
        table.row(data.name, solved, elsewhere, digits, spent, elapsed, *beside)
    verdict = holds(f"{sum(passed)} of {len(passed)} sets have their fit and errors", all(passed))
    if leads:
        lead = geometric_mean(leads)
        verdict &= holds(f"{lead:.1f} times as fast as minimize, as a geometric mean", lead > 1)
    return verdict


def minimize_residual(data: nist.Regression, options: argparse.Namespace) -> ej.Result:
    result = ej.minimize(
        data.fun,
        data.lower,
        data.upper,
        args=data.args,
        solver=options.solver,
        key=options.seed,
        trials=options.trials,
        max_evals=options.max_evals,
        history=False,
    )
    return jax.device_get(result)


def on_solver(options: argparse.Namespace) -> bool:
    """It has no bar: a published solver finds what it finds."""
    sets, total = nist.load_all(options.folder, options.sets), 0
    counts = {"n": "", "solved": "", "success": "", "median nfev": ",.0f"}
    table = Table({"set": "<8"} | counts | {"seconds": ".1f"})
    for data in sets:
        result, elapsed = timed(functools.partial(minimize_residual, data, options))
        solved = int(data.solved(result.fun).sum())
        total += solved
        successes, spent = np.sum(result.success), np.median(result.nfev)
        table.row(data.name, data.lower.size, solved, successes, spent, elapsed)
    print(f"\n{total} of {options.trials * len(sets)} trials reached the certified residual.")
    return True


def fit_decades(
    fit: Fit, y: np.ndarray, sigma: np.ndarray, options: argparse.Namespace
) -> ej.Result:
    box, shared = (fit.lower, fit.upper), {"trials": options.trials, "key": options.seed}
    shared["target"] = fit.goal(y, sigma) if options.stop_at_goal else None
    if options.by == "curve_fit":
        return ej.curve_fit(fit.model, fit.x, y, *box, sigma=sigma, **shared)

    def misfit(p: jax.Array) -> jax.Array:
        residuals = (fit.model(fit.x, p) - y) / sigma
        return jnp.sum(residuals.real**2 + residuals.imag**2)

    return ej.minimize(misfit, *box, **shared)


def on_decades(options: argparse.Namespace) -> bool:
    columns = {"fit": "<10", "right": "", "wrong successes": "", "evaluations": ",.0f"}
    table, passed = Table(columns | {"seconds": ".1f"}), []
    for name in options.fits:
        y, sigma = FITS[name].data(options.seed)
        result, elapsed = timed(
            lambda n=name, y=y, s=sigma: jax.device_get(fit_decades(FITS[n], y, s, options))
        )
        is_right = result.fun <= FITS[name].goal(y, sigma)
        spent = np.median(result.nfev + result.ngev)
        table.row(name, is_right.sum(), np.sum(result.success & ~is_right), spent, elapsed)
        passed.append(30 * is_right.sum() >= 29 * options.trials)
    return holds(f"{sum(passed)} of {len(passed)} fits are right in 29 of 30 trials", all(passed))


def on_coverage(_options: argparse.Namespace) -> bool:
    data = peak(PEAK_TIMES, _TRUTH) + 0.1 * np.random.default_rng(0).normal(size=(1000, 50))
    fits = jax.jit(jax.vmap(lambda y: ej.curve_fit(peak, PEAK_TIMES, y, *PEAK_BOX)))(data)
    reach = scipy.stats.t.ppf(0.975, fits.dof)[:, None] * fits.stderr
    shares = np.mean(np.abs(fits.x - _TRUTH) <= reach, axis=0)
    return holds(f"95% intervals cover the truth in {shares}", np.all(abs(shares - 0.95) <= 0.02))


def cost_of_rows(rows: int) -> tuple[float, float]:
    """The seconds, and the mebibytes above a process that has made a small fit."""

    def fit(rows: int, **options: Any) -> ej.Result:
        t = np.linspace(0, 10, rows)
        y = on_numpy(peak)(t, _TRUTH) + 0.1 * np.random.default_rng(0).normal(size=rows)
        return ej.curve_fit(peak, t, y, *PEAK_BOX, **options)

    fit(50, max_time=60)
    mebibytes = watch_memory()
    result, elapsed = timed(lambda: fit(rows))
    assert np.all(np.abs(result.x - _TRUTH) < 5 * result.stderr)
    return elapsed, mebibytes()


def on_rows(_options: argparse.Namespace) -> bool:
    few, many = (np.array(afresh(cost_of_rows, rows, cache="on")) for rows in (10**5, 10**6))
    claim = f"100,000 and a million rows: {few[0]:.1f} and {many[0]:.1f} s"
    return holds(f"{claim}, {few[1]:.0f} and {many[1]:.0f} MiB", np.all(many <= 12 * few))


PARTS = {
    "nist": on_nist,
    "solver": on_solver,
    "decades": on_decades,
    "coverage": on_coverage,
    "rows": on_rows,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="+", choices=PARTS)
    add_shared(parser, folder=None, trials=30, solver="esta", seed=0)
    add_subset(parser, "--sets", nist.MODELS)
    add_subset(parser, "--fits", FITS)
    parser.add_argument("--max-evals", type=float, help="a cap on each trial, for `solver`")
    parser.add_argument("--by", choices=("curve_fit", "minimize"), default="curve_fit")
    parser.add_argument("--stop-at-goal", action="store_true", help="for `decades`")
    parser.add_argument("--numpy", action="store_true", help="the models in NumPy, with jit=False")
    parser.add_argument("--beside-minimize", action="store_true", help="on the sum of squares")


def run(options: argparse.Namespace) -> bool:
    if options.folder is None and {"nist", "solver"} & set(options.parts):
        raise UsageError("NIST's sets need --folder.")
    use_float64()
    verdicts = [PARTS[name](options) for name in options.parts]
    return all(verdicts)

"""SciPy's solvers, as rivals and as auditors of our results."""

import functools
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize

import esta_jax as ej
from benchmarks.harness.timing import timed
from benchmarks.problems.cases import Case
from benchmarks.problems.designs import Design


def false_successes(case: Case, result: ej.Result) -> str:
    """Trials that report success where one of SciPy's local solvers still lowers f."""
    value, both = jax.jit(case.fun), jax.jit(jax.value_and_grad(case.fun))
    bounds, count = scipy.optimize.Bounds(case.lower, case.upper), 0
    for x, f in zip(result.x[result.success], result.fun[result.success], strict=True):
        lowest = min(
            scipy.optimize.minimize(both, x, jac=True, method="L-BFGS-B", bounds=bounds, tol=0).fun,
            scipy.optimize.minimize(value, x, method="Nelder-Mead", bounds=bounds).fun,
        )
        count += bool(f - lowest > 1e-4 * abs(f) + 1e-20)
    return f"false successes: {count}"


def basinhopping(case: Case, ours: ej.Result, trials: int = 5) -> str:
    """SciPy's, with the gradient, until it has as many gradients as our longest trial spent."""
    both, budget = jax.jit(jax.value_and_grad(case.fun)), np.max(ours.ngev)
    solved, began = 0, time.perf_counter()
    for seed in range(trials):
        calls, rng = itertools.count(), np.random.default_rng(seed)

        def counted(x: np.ndarray, calls: Iterator[int] = calls) -> tuple[float, np.ndarray]:
            next(calls)
            value, gradient = both(x)
            return float(value), np.asarray(gradient)

        found = scipy.optimize.basinhopping(
            counted,
            rng.uniform(case.lower, case.upper),
            niter=10**6,
            minimizer_kwargs={"jac": True, "method": "L-BFGS-B"},
            callback=lambda _x, f, _ok, calls=calls: f <= case.goal or next(calls) > budget,
            rng=rng,
        )
        solved += found.fun <= case.goal
    each = (time.perf_counter() - began) / trials
    return f"basinhopping, stopped at the minimum: {solved}/{trials}, {each:.1f} s a trial"


def differential_evolution(design: Design, trials: int) -> tuple[list[np.ndarray], float]:
    """Each trial's answer, and the seconds of all, compilation apart."""

    def compiled(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        program = jax.jit(lambda x: jax.numpy.asarray(function(x)))
        program(np.array(design.upper, float))
        return lambda x: np.asarray(program(x))

    limits = scipy.optimize.NonlinearConstraint(
        compiled(design.levels), design.floor, design.ceiling
    )
    fun, bounds = compiled(design.fun), list(zip(design.lower, design.upper, strict=True))

    def trial(seed: int) -> np.ndarray:
        return scipy.optimize.differential_evolution(
            fun, bounds, constraints=limits, integrality=design.whole, rng=seed
        ).x

    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: [trial(seed) for seed in range(trials)])


def slsqp(design: Design, has_derivatives: bool = True, **options: Any) -> Callable[..., Any]:
    """One run from a given start, on compiled functions."""

    def compiled(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        program = jax.jit(function)
        return lambda x: np.array(program(x))

    levels, jacobian = compiled(design.levels), compiled(jax.jacfwd(design.levels))
    limits = scipy.optimize.NonlinearConstraint(
        levels, design.floor, design.ceiling, jac=jacobian if has_derivatives else "2-point"
    )
    fun, jac = compiled(design.fun), compiled(jax.grad(design.fun)) if has_derivatives else None
    bounds = scipy.optimize.Bounds(design.lower, design.upper)
    given = {"jac": jac, "bounds": bounds, "constraints": limits, "options": options}
    return functools.partial(scipy.optimize.minimize, fun, method="SLSQP", **given)


def slsqp_calls(design: Design, has_derivatives: bool, starts: int = 20) -> int:
    """`nfev + njev` from `x0` and uniform starts. An open side lies `1 + |x0|` away for those."""
    lower, upper, x0 = map(np.array, (design.lower, design.upper, design.x0))
    low = np.where(np.isfinite(lower), lower, x0 - 1 - np.abs(x0))
    high = np.where(np.isfinite(upper), upper, x0 + 1 + np.abs(x0))
    points = [x0, *np.random.default_rng(0).uniform(low, high, (starts - 1, len(x0)))]
    with warnings.catch_warnings(action="ignore"):
        runs = list(map(slsqp(design, has_derivatives), points))
    # Without derivatives, `nfev` holds the differences that `njev` counts again.
    return sum(run.nfev + has_derivatives * run.njev for run in runs)

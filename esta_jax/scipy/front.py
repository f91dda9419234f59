"""`state_transition`: the default solver behind SciPy's arguments."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from esta_jax.core import checks, precision
from esta_jax.core.protocol import Solver
from esta_jax.inputs.controls import read_controls
from esta_jax.inputs.reading import python_call, read_setup
from esta_jax.inputs.space import is_staging
from esta_jax.runners.interrupts import as_interrupted
from esta_jax.runners.routes import run_trials
from esta_jax.scipy import arguments
from esta_jax.scipy.functions import ScipyFunction
from esta_jax.scipy.reports import Monitor, with_jac
from esta_jax.scipy.sparing import SparingObjective
from esta_jax.solvers import registry

# The defaults of `differential_evolution`.
_POPSIZE, _TOL = 15, 0.01


@arguments.in_any_form
def state_transition(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *positional: Any,
    constraints: Any = (),
    integrality: Any = None,
    x0: Any = None,
    rng: Any = None,
    seed: Any = None,
    callback: Callable[..., Any] | None = None,
    vectorized: bool = False,
    workers: int | Callable[..., Any] = 1,
    maxiter: int | None = None,
    maxfun: float | None = None,
    disp: bool = False,
    solver: str | Solver = registry.DEFAULT,
    **tuning: Any,
) -> OptimizeResult:
    """Find the global minimum of a NumPy function, in float64, with SciPy's arguments.

    It also serves as the `method` of `scipy.optimize.minimize`.

    Args:
        func: `func(x, *args)` returns one number.
        bounds: A `(min, max)` pair for each coordinate, or a `Bounds`.
        args: Further arguments of `func`. As in SciPy, constraints do not get them.
        *positional: The further arguments of either of SciPy's functions, in its order.
        constraints: One `LinearConstraint`, `NonlinearConstraint` or `Bounds`, or several.
            `func` is not called where an inequality is violated.
        integrality: Which coordinates are integers.
        x0: The starting point. One outside the bounds is moved onto them.
        rng: A seed, a `Generator` or a `RandomState`. `None` draws from NumPy's global state.
        seed: The older name of `rng`.
        callback: Called after each iteration as `callback(intermediate_result)`,
            `callback(x, convergence)` or `callback(x, f, context)`, whichever it takes. It stops
            the search by returning `True` or raising `StopIteration`.
        vectorized: `func` takes shape `(N, S)` and returns `(S,)`. A constraint returns `(M, S)`.
        workers: A count of processes, -1 for every core, or a function like `map`.
        maxiter: A cap on iterations. One iteration of the default solver is a whole local search.
        maxfun: A cap on the points tried, and so on the calls of `func`.
        disp: Whether to show a progress bar.
        solver: A name or a configured solver, as in `minimize`.
        **tuning: The settings of SciPy's own algorithms. An array `init` gives the start, and the
            `jac` of `minimizer_kwargs` the gradient. `popsize` and `tol` shape the `population`
            and `convergence` that are reported. One warning names those that the search ignores.

    Returns:
        `x`, `fun`, `success`, `status`, `message`, `nfev`, `njev`, `nit` and `jac`. The
        `population` is `x` and the latest points tried, with their `population_energies`. With
        constraints, there are `constr`, `maxcv` and `constr_violation`.

    Examples:
        >>> from scipy.optimize import rosen
        >>> state_transition(rosen, [(-5, 5), (-5, 5)], rng=0).x.round(4).tolist()
        [1.0, 1.0]
    """
    if not callable(func):
        raise TypeError(f"func must be a function of x, not {func!r}.")
    if is_staging():
        raise ValueError("state_transition calls func from Python, so it cannot run inside jit.")
    args = arguments.read_args(func, args)
    if vectorized and workers != 1:
        warnings.warn("workers overrides vectorized, as in SciPy.", stacklevel=3)
        vectorized = False
    lower, upper = arguments.read_bounds(bounds, x0)
    size = np.size(lower if x0 is None else x0)
    members = checks.positive("popsize", tuning.get("popsize") or _POPSIZE) * size
    if np.ndim(tuning.get("init", "")) == 2:
        start = np.clip(tuning.pop("init"), lower, upper)
        x0, members = start[0] if x0 is None else x0, len(start)
    jac = (tuning.get("minimizer_kwargs") or {}).get("jac")
    box, shape = (lower, upper), np.shape(lower if x0 is None else np.atleast_1d(x0))
    jac = ScipyFunction(jac, args, False, box, shape=shape) if callable(jac) else None
    jac = None if vectorized else jac
    tol = tuning.get("tol", _TOL)
    arguments.warn_of_unused(_unused(tuning, has_jac=jac is not None))

    with precision.mode(True):  # For the search alone: the user's code keeps its own settings.
        setup = read_setup(
            lower,
            upper,
            x0=arguments.read_start(x0, lower, upper),
            integrality=arguments.read_integrality(integrality),
            constraints=arguments.read_constraints(constraints, vectorized, box),
            solver=solver,
            key=arguments.read_seed(rng, seed),
            max_evals=arguments.read_maxfun(maxfun),
        )
    fun = ScipyFunction(func, args, vectorized, box)
    objective = SparingObjective(fun, jac, vectorized, setup, max(5, int(members)))
    cap = None if maxiter is None else checks.integer("maxiter", maxiter, minimum=0)
    monitor = Monitor(callback, cap, tol, objective)
    watches = callback is not None or cap is not None
    controls = read_controls(disp, monitor if watches else None, workers=workers)
    with as_interrupted():
        call: Any = python_call(objective, setup, controls)
        result = run_trials(call).best()
        found = monitor.converted(result)
        return with_jac(found, call, int(result.nfev + result.ngev))


def _unused(tuning: dict[str, Any], has_jac: bool) -> dict[str, Any]:
    """Without those that ask for what is done anyway."""
    done = {"polish": True, "no_local_search": False}
    rest = {name: value for name, value in tuning.items() if done.get(name, done) is not value}
    if set(rest.get("minimizer_kwargs") or ()) <= ({"jac"} if has_jac else set()):
        rest.pop("minimizer_kwargs", None)
    return rest

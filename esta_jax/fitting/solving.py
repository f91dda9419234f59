"""`least_squares` and `max_likelihood`, and the course of every fit: read, search and complete."""

import concurrent.futures
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from esta_jax.api.false_lows import past_false_lows
from esta_jax.api.minimize import carry_out, minimize
from esta_jax.api.warm_start import with_evaluated
from esta_jax.core.pytree import Record, static
from esta_jax.fitting.completing import completed, prepare
from esta_jax.fitting.losses import Loss, SummedLoss
from esta_jax.fitting.measurements import Measurements
from esta_jax.fitting.problem import FitProblem, Wanted, read_level
from esta_jax.fitting.python_residuals import PythonResiduals
from esta_jax.inputs.call import Call
from esta_jax.inputs.controls import read_controls
from esta_jax.inputs.functions import split_aux
from esta_jax.inputs.reading import check_call, python_call, read_call, read_setup
from esta_jax.inputs.space import is_number
from esta_jax.results.result import Result
from esta_jax.runners.routes import run_trials

_SEARCH = "x0 starts integrality constraints solver key max_evals target trials history minima log"
_CONTROLS = "progress callback max_time checkpoint devices workers"


def least_squares(
    fun: Callable[..., Any],
    lower: Any = None,
    upper: Any = None,
    *,
    loss: str = "linear",
    f_scale: float = 1.0,
    intervals: float | None = None,
    **options: Any,
) -> Result:
    """Find the least sum of squares in a box, with no starting guess, and the standard errors.

    It is the default solver with Levenberg-Marquardt descents. With constraints, integers or
    another solver, it minimizes the summed loss as `minimize` would.

    Args:
        fun: `fun(x, *args)` returns the residuals, real or complex, as an array or a pytree.
        lower: The lower bounds, as in `minimize`.
        upper: The upper bounds.
        loss: `"linear"`, or against outliers one of SciPy's: `"soft_l1"`, `"huber"`, `"cauchy"` or
            `"arctan"`.
        f_scale: The size from which a robust loss takes a residual for an outlier.
        intervals: A level such as 0.95, for profile-likelihood intervals in `result.interval`.
        **options: Those of `minimize`. `jac` returns a matrix with a row for each residual.

    Returns:
        A `Result` with `stderr` and `covariance`. Its `fun` is the summed loss, not half of it.

    Examples:
        >>> import numpy as np
        >>> result = least_squares(lambda p: p[0] - np.array([1.0, 2, 3]), [0], [9])
        >>> round(float(result.x[0]), 3), round(float(result.stderr[0]), 3)
        (2.0, 0.577)
    """
    wanted = Wanted(read_level(intervals, options), unit=None, is_estimated=True)
    return solve(fun, (lower, upper), Loss.read(loss, f_scale), wanted, options)


def max_likelihood(
    loglike: Callable[..., Any],
    lower: Any = None,
    upper: Any = None,
    *,
    intervals: float | None = None,
    **options: Any,
) -> Result:
    """Maximize a log-likelihood in a box, with no starting guess, and give the standard errors.

    Args:
        loglike: `loglike(x, *args)` returns the natural logarithm of the likelihood, as one number.
        lower: The lower bounds, as in `minimize`.
        upper: The upper bounds.
        intervals: A level such as 0.95, for profile-likelihood intervals in `result.interval`.
        **options: Those of `minimize`. `jac` is the gradient of `loglike`, and `target` is one for
            its negative.

    Returns:
        A `Result` whose `fun` is the negative of `loglike`. Its `covariance` is the inverse of the
        Hessian of that, and it has `stderr` and `held` as a fit has.

    Examples:
        >>> import jax.numpy as jnp
        >>> result = max_likelihood(lambda rate: 25 * jnp.log(rate) - 10 * rate, 0, 100)
        >>> round(float(result.x), 3), round(float(result.stderr), 3)
        (2.5, 0.5)
    """
    if not callable(loglike):
        raise TypeError(f"loglike must be a function of x, not {loglike!r}.")
    if callable(options.get("jac")):
        options["jac"] = _Negated(options["jac"], False)
    wanted = Wanted(read_level(intervals, options), unit=0.5, is_estimated=False)
    fun = _Negated(loglike, bool(options.get("has_aux")))
    return solve(fun, (lower, upper), None, wanted, options)


class _Negated(Record):
    fun: Any
    has_aux: bool = static()

    def __call__(self, *arguments: Any) -> Any:
        returned = self.fun(*arguments)
        value, *aux = split_aux(returned) if self.has_aux else [returned]
        # What is no number is left for `minimize` to refuse.
        value = jax.tree.map(
            lambda a: -(a if hasattr(a, "ndim") else np.asarray(a)) if is_number(a) else a, value
        )
        return (value, *aux) if aux else value


def solve(
    fun: Any,
    box: tuple[Any, Any],
    loss: Loss | None,
    wanted: Wanted,
    options: dict[str, Any],
    measured: Measurements | None = None,
) -> Result:
    """`fun` returns residuals, or without a `loss` the value itself."""

    def read(lower: Any, upper: Any, x0: Any, starts: Any) -> Call[Any]:
        call = _read(fun, lower, upper, loss, options | {"x0": x0, "starts": starts})
        call = _with_residuals(call) if loss else call
        call = dataclasses.replace(call, measurements=measured)
        return with_evaluated(call, options.get("evaluated"))

    def fitted(call: Call[Any]) -> Result:
        inputs, omitted = call.inputs, measured.omitted if measured else 0
        dtype = call.static.layout.dtype
        problem = FitProblem(inputs.space, inputs.limits, loss, omitted, wanted, dtype)
        prepared = prepare(call) if loss else []
        result = run_trials(call)
        result = result if loss else past_false_lows(result, call)
        concurrent.futures.wait(prepared)
        return completed(result, call, problem)

    data = dict(zip(("xdata", "ydata", "sigma"), measured or (), strict=False))
    data = (data or {"fun": fun}) | {"args": options.get("args")}
    where = *box, options.get("x0"), options.get("starts")
    return carry_out(read, fitted, where, data, bool(options.get("has_aux")))


def _read(fun: Any, lower: Any, upper: Any, loss: Loss | None, options: Any) -> Call[Any]:
    defaults: Any = minimize.__kwdefaults__
    for name in options.keys() - defaults.keys():
        hint = " A starting point is x0, and is not needed." * (name == "p0")
        raise TypeError(f"There is no keyword argument {name!r}.{hint}")
    given = defaults | options
    if given["stochastic"]:
        raise ValueError("A fit needs the same values each time. For stochastic, use minimize.")
    has_aux = bool(given["has_aux"])
    setup = read_setup(lower, upper, **{name: given[name] for name in _SEARCH.split()})
    controls = read_controls(**{name: given[name] for name in _CONTROLS.split()})
    jit, vectorized, jac = route = given["jit"], given["vectorized"], given["jac"]
    args = check_call(fun, given["args"], setup, controls, *route)
    if jit:
        return read_call(SummedLoss(fun, loss, has_aux), args, setup, controls, *route)
    if loss is None:
        return read_call(fun, args, setup, controls, *route, has_aux)
    objective = PythonResiduals(fun, jac, loss, args, bool(vectorized), setup, has_aux)
    return python_call(objective, setup, controls)


def _with_residuals(call: Call[Any]) -> Call[Any]:
    """It offers the Gauss-Newton matrix, if the residuals have a Jacobian."""
    has_jacobian = isinstance(call.objective, PythonResiduals) or call.objective.has_forward_mode
    return dataclasses.replace(call, static=call.static.with_features(has_residuals=has_jacobian))

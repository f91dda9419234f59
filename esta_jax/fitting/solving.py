"""`least_squares` and `max_likelihood`, and the course of every fit: read, search and complete."""

import concurrent.futures
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from esta_jax.api.false_lows import past_false_lows
from esta_jax.api.minimize import carry_out
from esta_jax.core.pytree import Record, static
from esta_jax.fitting.completing import completed
from esta_jax.fitting.losses import Loss
from esta_jax.fitting.pointwise import Pointwise, on_the_host
from esta_jax.fitting.problem import FitProblem, Wanted, read_level
from esta_jax.fitting.reading import Fit, Reader
from esta_jax.inputs.call import Call
from esta_jax.inputs.functions import split_aux
from esta_jax.inputs.space import is_number
from esta_jax.results.result import Result
from esta_jax.runners.routes import run_trials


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
    return solve(
        Fit(fun, Loss.read(loss, f_scale), options.get("jac")), (lower, upper), wanted, options
    )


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
    jac = _Negated(options["jac"], False) if callable(options.get("jac")) else options.get("jac")
    wanted = Wanted(read_level(intervals, options), unit=0.5, is_estimated=False)
    fun = _Negated(loglike, bool(options.get("has_aux")))
    return solve(Fit(fun, None, jac), (lower, upper), wanted, options)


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


def solve(fit: Fit, box: tuple[Any, Any], wanted: Wanted, options: dict[str, Any]) -> Result:
    reader = Reader(options, wanted)

    def run(call: Call[Any]) -> Result:
        result, message = fitted(call, reader.problem(call, fit))
        warn(message)
        return result

    read, has_aux = functools.partial(reader.read, fit), bool(options.get("has_aux"))
    return carry_out(read, run, reader.where(box), reader.data(fit), has_aux)


def fitted(call: Call[Any], problem: FitProblem) -> tuple[Result, str | None]:
    """All trials, and any warning."""
    function = on_the_host(call)
    prepared = function.prepare() if problem.loss and isinstance(function, Pointwise) else []
    result = run_trials(call)
    result = result if problem.loss else past_false_lows(result, call)
    concurrent.futures.wait(prepared)
    return completed(result, call, problem, function)


def warn(message: str | None) -> None:
    if message:
        warnings.warn(message, RuntimeWarning, stacklevel=2)

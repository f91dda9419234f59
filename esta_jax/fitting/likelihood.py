"""`max_likelihood`: `minimize` for a log-likelihood, with the errors of a fit."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from esta_jax.core.pytree import Record, static
from esta_jax.fitting.problem import Wanted, read_level
from esta_jax.fitting.solving import Data, solve
from esta_jax.inputs.functions import split_aux
from esta_jax.inputs.space import is_number
from esta_jax.results.result import Result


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
    return solve(fun, lower, upper, None, Data(wanted), options)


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

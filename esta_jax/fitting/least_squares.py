"""`least_squares`: `minimize` for a function that returns residuals."""

from collections.abc import Callable
from typing import Any

from esta_jax.fitting.losses import Loss
from esta_jax.fitting.problem import Wanted, read_level
from esta_jax.fitting.solving import Data, solve
from esta_jax.results.result import Result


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

    It is the default solver with Levenberg-Marquardt descents. With constraints, whole numbers or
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
    return solve(fun, lower, upper, Loss.read(loss, f_scale), Data(wanted), options)

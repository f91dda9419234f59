"""`curve_fit`: a model fitted to measurements, from a box alone."""

from collections.abc import Callable
from typing import Any

from esta_jax.fitting.groups.rows import read_table
from esta_jax.fitting.groups.solving import fit_groups
from esta_jax.fitting.losses import Loss
from esta_jax.fitting.measurements import read_gaps, read_measurements, read_types
from esta_jax.fitting.misfit import Curve
from esta_jax.fitting.problem import Wanted, read_level
from esta_jax.fitting.reading import Reader
from esta_jax.fitting.solving import solve
from esta_jax.inputs.functions import takes
from esta_jax.results.result import Result


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    lower: Any = None,
    upper: Any = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    loss: str = "linear",
    f_scale: float = 1.0,
    intervals: float | None = None,
    groups: Any = None,
    shared: Any = None,
    **options: Any,
) -> Result:
    """Fit `model(xdata, p)` to `ydata`, with no starting guess, and give the standard errors.

    It is `least_squares` of `(model(xdata, p) - ydata) / sigma`.

    Args:
        model: `model(xdata, p, *args)`, where `p` has the structure of the bounds. If it is written
            in NumPy, pass `jit=False`.
        xdata: The predictor: an array, a list or a pandas column. Several are the rows of an array,
            or a dict. A data frame reaches `model` as a dict of its columns.
        ydata: The measurements, real or complex. Several data sets of different lengths are a dict
            or a list, and `model` then returns the same structure.
        lower: The lower bounds of `p`, as in `minimize`. Equal bounds fix a parameter.
        upper: The upper bounds.
        sigma: The standard deviation of each measurement, or of all. `inf` masks a measurement.
            A matrix with a row and a column for each is their covariance.
        absolute_sigma: Whether `sigma` is in the units of `ydata`. If not, it only weighs the rows,
            and the errors follow from the scatter around the fit.
        nan_policy: `"raise"` refuses NaN in the data by its row, and `"omit"` leaves that row out.
        loss: As in `least_squares`. With `"poisson"`, `ydata` are counts, `model` gives their
            means, and `fun` is the deviance.
        f_scale: Likewise, in units of `sigma`.
        intervals: A level such as 0.95, for profile-likelihood intervals in `result.interval`.
        groups: A label for each row, such as its day or its compound. `model` is written for one
            group, and each gets a fit of its own. Every field of the result then has a leading
            axis of groups, before that of `trials`, and `result.groups` has their labels.
        shared: With `groups`: booleans in the structure of `p`, for the parameters that all groups
            have in common. It is then one fit, and only the other leaves of `x`, `stderr` and the
            like get the axis of groups, after that of `trials`.
        **options: Those of `minimize`. `jac(xdata, p, *args)` has a row for each measurement.

    Returns:
        A `Result` whose `x` is `p`, with `stderr` and `covariance`. It prints as a table.

    Examples:
        >>> result = curve_fit(lambda x, p: p[0] * x, [1, 2, 3], [2.1, 3.9, 6.0], [0], [9])
        >>> round(float(result.x[0]), 3), round(float(result.stderr[0]), 3)
        (1.993, 0.026)
    """
    measured = read_measurements(xdata, ydata, sigma, nan_policy)
    types, is_poisson = read_types(xdata, measured.x), isinstance(loss, str) and loss == "poisson"
    summed = Loss(1.0, None, "poisson") if is_poisson else Loss.read(loss, f_scale)
    is_known = is_poisson or (absolute_sigma and not summed.is_robust)
    wanted = Wanted(read_level(intervals, options), 1.0 if is_poisson else None, not is_known)
    if not callable(model):
        raise TypeError(f"model must be a function of xdata and the parameters, not {model!r}.")
    args = options.get("args", ())
    if not takes(model, 2 + (len(args) if isinstance(args, tuple) else 1), follow_wrapped=False):
        raise TypeError(
            "model must take (xdata, p, *args), with all the parameters in p. For one written for "
            "SciPy, pass lambda x, p: model(x, *p)."
        )
    flags = options.get("jit", True), options.get("vectorized"), options.get("has_aux")
    curve = Curve(model, options.get("jac"), summed, types, *map(bool, flags))
    if groups is None and shared is None:
        return solve(curve.through(measured), (lower, upper), wanted, options)
    table = read_table(measured, groups)
    if nan_policy == "omit":
        table = table.refilled(read_gaps(xdata))
    return fit_groups(curve, table, shared, (lower, upper), Reader(options, wanted))

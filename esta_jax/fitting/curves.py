"""`curve_fit`: a model fitted to measurements, from a box alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from esta_jax.core.pytree import Record, static
from esta_jax.fitting.least_squares import Data, solve
from esta_jax.fitting.losses import Loss
from esta_jax.fitting.measurements import Measurements, read_measurements, read_types
from esta_jax.fitting.predictors import Types
from esta_jax.inputs.functions import split_aux, takes
from esta_jax.results.result import Result
from esta_jax.xla.settings import library_settings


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
    **options: Any,
) -> Result:
    """Fit `model(xdata, p)` to `ydata`, with no starting guess, and give the standard errors.

    It is `least_squares` of `(model(xdata, p) - ydata) / sigma`.

    Args:
        model: `model(xdata, p, *args)`, where `p` has the structure of the bounds. If it is written
            in NumPy, pass `jit=False`.
        xdata: The predictor: an array, a list or a pandas column. Several are the rows of an array,
            or a dict. A data frame reaches `model` as a dict of its columns.
        ydata: The measurements, real or complex.
        lower: The lower bounds of `p`, as in `minimize`. Equal bounds fix a parameter.
        upper: The upper bounds.
        sigma: The standard deviation of each measurement, or of all. `inf` masks a measurement.
        absolute_sigma: Whether `sigma` is in the units of `ydata`. If not, it only weighs the rows,
            and the errors follow from the scatter around the fit.
        nan_policy: `"raise"` refuses NaN in the data by its row, and `"omit"` leaves that row out.
        loss: As in `least_squares`.
        f_scale: Likewise, in units of `sigma`.
        **options: Those of `minimize`. `jac(xdata, p, *args)` has a row for each measurement.

    Returns:
        A `Result` whose `x` is `p`, with `stderr` and `covariance`. It prints as a table.

    Examples:
        >>> result = curve_fit(lambda x, p: p[0] * x, [1, 2, 3], [2.1, 3.9, 6.0], [0], [9])
        >>> round(float(result.x[0]), 3), round(float(result.stderr[0]), 3)
        (1.993, 0.026)
    """
    measured = read_measurements(xdata, ydata, sigma, nan_policy)
    data = Data(measured, bool(absolute_sigma))
    return fit(model, read_types(xdata), lower, upper, Loss.read(loss, f_scale), data, options)


def fit(
    model: Any, types: Types, lower: Any, upper: Any, loss: Loss, data: Data, options: Any
) -> Result:
    """`curve_fit`, once its own arguments are read."""
    if not callable(model):
        raise TypeError(f"model must be a function of xdata and the parameters, not {model!r}.")
    args, measured = options.get("args", ()), data.measured
    assert measured is not None
    if not takes(model, 2 + (len(args) if isinstance(args, tuple) else 1), follow_wrapped=False):
        raise TypeError(
            "model must take (xdata, p, *args), with all the parameters in p. For one written for "
            "SciPy, pass lambda x, p: model(x, *p)."
        )
    is_jax = bool(options.get("jit", True))
    if callable(options.get("jac")):
        options = options | {
            "jac": functools.partial(_slopes, options["jac"], measured, Types(types.given))
        }
    misfit = _Misfit(
        model, measured, types, is_jax, *(bool(options.get(o)) for o in ("vectorized", "has_aux"))
    )
    return solve(misfit, lower, upper, loss, data, options)


class _Misfit(Record):
    """A pytree, so that new data of the same shapes compile nothing."""

    model: Any
    measured: Measurements
    types: Types = static()
    is_jax: bool = static()
    is_batched: bool = static()
    has_aux: bool = static()

    def __call__(self, p: Any, *args: Any) -> Any:
        if self.is_jax:
            predicted = self.types.call(self.model, self.measured.x, p, *args)
            with library_settings():
                return self._returned(jnp, predicted)
        with np.errstate(all="ignore"):  # Part of a wide box nearly always overflows.
            return self._returned(np, self.types.call(self.model, self.measured.x, p, *args))

    def _returned(self, xp: Any, returned: Any) -> Any:
        if not self.has_aux:
            return self._residuals(xp, returned)
        predicted, aux = split_aux(returned)
        return self._residuals(xp, predicted), aux

    def _residuals(self, xp: Any, predicted: Any) -> Any:
        _, y, sigma, kept = self.measured
        values = np.asarray(None) if predicted is None else xp.asarray(predicted)
        kinds, is_shaped = "iufV" + "c" * (y.dtype.kind == "c"), values.shape[self.is_batched :]
        if is_shaped not in ((), y.shape) or values.dtype.kind not in kinds:
            raise TypeError(
                f"The curve must return one {'real ' * ('c' not in kinds)}number for each of the "
                f"{y.size} rows, in shape {y.shape}, but it returned {values.dtype}"
                f"{list(values.shape)}."
            )
        residuals = values - y if sigma is None else (values - y) / sigma
        return residuals if kept is None else xp.where(kept, residuals, 0)


def _slopes(
    jac: Callable[..., Any], measured: Measurements, types: Types, p: Any, *args: Any
) -> np.ndarray:
    x, y, sigma, kept = measured
    weights = np.ones(y.shape) / (1 if sigma is None else sigma) * (1 if kept is None else kept)
    return np.asarray(types.call(jac, x, p, *args)) * weights.reshape(-1, 1)

"""`curve_fit`: a model fitted to measurements, from a box alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core.pytree import Record, static
from esta_jax.fitting.losses import Loss
from esta_jax.fitting.measurements import Measurements, Types, read_measurements, read_types
from esta_jax.fitting.problem import Wanted, read_level
from esta_jax.fitting.solving import solve
from esta_jax.inputs.functions import split_aux, takes
from esta_jax.inputs.layout import is_traced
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
    intervals: float | None = None,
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
    summed = Loss(1.0, _counts(measured), "poisson") if is_poisson else Loss.read(loss, f_scale)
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
    is_jax = bool(options.get("jit", True))
    if callable(options.get("jac")):
        options["jac"] = functools.partial(_jacobian, options["jac"], measured, Types(types.given))
    is_batched, has_aux = (bool(options.get(name)) for name in ("vectorized", "has_aux"))
    misfit = _Misfit(model, measured, types, is_jax, is_batched, has_aux, is_poisson)
    return solve(misfit, (lower, upper), summed, wanted, options, measured)


def _counts(measured: Measurements) -> Any:
    sets = measured.sets()
    if any(one.sigma is not None for one in sets):
        raise ValueError(
            'With loss="poisson" the mean of a count fixes its noise. Leave sigma out.'
        )
    xp: Any = jnp if is_traced(sets) else np
    counts = xp.concatenate(
        [xp.where(True if s.kept is None else s.kept, s.y, 1).ravel() for s in sets]
    )
    if counts.dtype.kind == "c" or (xp is np and np.any(counts < 0)):
        raise ValueError(
            f'With loss="poisson" ydata are counts, but it holds {counts.min()}. Fit the raw '
            "counts, with the background in the model."
        )
    return counts


class _Misfit(Record):
    """A pytree, so that new data of the same shapes compile nothing."""

    model: Any
    measured: Measurements
    types: Types = static()
    is_jax: bool = static()
    is_batched: bool = static()
    has_aux: bool = static()
    is_poisson: bool = static()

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
        sets = self.measured.sets()
        if sets[0] is self.measured:
            return self._of_set(xp, predicted, self.measured)
        structure: Any = jax.tree.structure(self.measured.y)
        is_list = isinstance(self.measured.y, list | tuple) and isinstance(predicted, list | tuple)
        try:
            parts = structure.flatten_up_to(
                type(self.measured.y)(predicted) if is_list else predicted
            )
        except ValueError:
            raise TypeError(f"The curve must return the structure of ydata, {structure}.") from None
        return [self._of_set(xp, *pair) for pair in zip(parts, sets, strict=True)]

    def _of_set(self, xp: Any, predicted: Any, measured: Measurements) -> Any:
        y, values = measured.y, np.asarray(None) if predicted is None else xp.asarray(predicted)
        kinds, is_shaped = "iufV" + "c" * (y.dtype.kind == "c"), values.shape[self.is_batched :]
        if is_shaped not in ((), y.shape) or values.dtype.kind not in kinds:
            raise TypeError(
                f"The curve must return one {'real ' * ('c' not in kinds)}number for each of the "
                f"{y.size} rows, in shape {y.shape}, but it returned {values.dtype}"
                f"{list(values.shape)}."
            )
        if not self.is_poisson:
            return measured.weighed(xp, values - y)
        means = values + xp.zeros_like(y)
        # A row that is left out has the count 1 in `_counts`.
        return means if measured.kept is None else xp.where(measured.kept, means, 1)


def _jacobian(
    jac: Callable[..., Any], measured: Measurements, types: Types, p: Any, *args: Any
) -> np.ndarray:
    """Its rows follow the data sets in turn."""
    matrix, sets = np.asarray(types.call(jac, measured.x, p, *args)), measured.sets()
    ends = np.cumsum([one.y.size for one in sets])
    if matrix.ndim < 2 or matrix.size != ends[-1] * matrix.shape[-1]:
        raise TypeError(
            f"jac must return a row for each of {ends[-1]} measurements, not {matrix.shape}."
        )
    blocks = zip(np.split(matrix.reshape(ends[-1], -1).T, ends[:-1], 1), sets, strict=True)
    weighed = [one.weighed(np, block.reshape(-1, *one.y.shape)) for block, one in blocks]
    return np.hstack([block.reshape(len(block), -1) for block in weighed]).T

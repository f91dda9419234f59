"""`xdata`, `ydata` and `sigma` as people have them, checked and turned into arrays."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import checks
from esta_jax.inputs.layout import is_traced
from esta_jax.xla.settings import library_settings


class Measurements(NamedTuple):
    """`kept` marks the entries of `y` that count, or is `None` if all do. No array holds NaN."""

    x: Any
    y: Any
    sigma: Any
    kept: Any

    @property
    def omitted(self) -> Any:
        """The residuals that are not kept."""
        return 0 if self.kept is None else (~self.kept).sum() * (1 + (self.y.dtype.kind == "c"))


@library_settings()
def read_measurements(xdata: Any, ydata: Any, sigma: Any, nan_policy: Any) -> Measurements:
    """Whatever is traced cannot be checked."""
    omits = checks.one_of("nan_policy", nan_policy, ("raise", "omit")) == "omit"
    x, y = _predictors(xdata), _numbers("ydata", ydata)
    if y.size == 0:
        raise ValueError("ydata is empty.")
    sigma = None if sigma is None else _sigma(sigma, y)
    named = {f"xdata{jax.tree_util.keystr(path)}": a for path, a in jax.tree.leaves_with_path(x)}
    named = {name: a for name, a in named.items() if _is_array(a)} | {"ydata": y, "sigma": sigma}
    for name, array in named.items():
        if array is not None and not is_traced(array):
            _refuse(name, np.isinf(array), y, "is infinite. Correct it, or remove the row.")
            remedy = 'is NaN. Fill it in, or pass nan_policy="omit" to leave its row out.'
            _refuse(name, np.isnan(array) & (not omits), y, remedy)
    if not omits:
        return Measurements(x, y, sigma, None)
    xp: Any = jnp if is_traced(named) else np
    gaps = (_by_row(name, xp.isnan(a), y) for name, a in named.items() if a is not None)
    kept = ~functools.reduce(xp.logical_or, gaps, np.zeros(y.shape, bool))
    if xp is np and not kept.any():
        raise ValueError("Every row of the data holds NaN.")

    def filled(array: Any) -> Any:
        """With another entry, so that the model and its derivatives are numbers there."""
        if not (_is_array(array) and array.ndim):
            return array
        axis = -1 if array.shape[-1:] == y.shape[-1:] else 0
        first = xp.argmin(xp.isnan(array), axis, keepdims=True)
        return xp.where(xp.isnan(array), xp.take_along_axis(array, first, axis), array)

    return jax.tree.map(filled, Measurements(x, y, sigma, None))._replace(kept=kept)


def _predictors(xdata: Any) -> Any:
    """An array, or a pytree of them. A data frame is a dict of its columns."""
    if hasattr(xdata, "columns"):
        return {name: _numbers(f"xdata[{name!r}]", xdata[name]) for name in xdata.columns}
    if type(xdata) is dict:
        return {name: _predictors(column) for name, column in xdata.items()}
    if type(xdata) in (list, tuple) and len({np.shape(one) for one in xdata}) > 1:
        return type(xdata)(map(_predictors, xdata))
    is_column = type(xdata) in (list, tuple, range) or hasattr(xdata, "__array__")
    return _numbers("xdata", xdata) if is_column or is_traced(xdata) else xdata


def _numbers(name: str, given: Any) -> Any:
    if is_traced(given):
        array = jnp.asarray(given)
        return array.astype(jnp.result_type(array, float))
    is_masked = isinstance(given, np.ma.MaskedArray)
    try:
        if hasattr(given, "isna") and np.any(given.isna()) and np.asarray(given).dtype == object:
            given = given.to_numpy(float, na_value=np.nan)  # pandas' own mark of a gap.
        plain = np.asarray(given)
        if plain.dtype.kind in "USMm":
            raise ValueError
        plain = plain if plain.dtype.kind in "fc" else plain.astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must hold numbers, in rows of one length. Convert any dates or text first. It "
            f"is {str(given)[:200]}"
        ) from None
    return np.where(np.ma.getmaskarray(given), np.nan, plain) if is_masked else plain


def _sigma(given: Any, y: Any) -> Any:
    sigma = _numbers("sigma", given)
    if sigma.shape not in ((), y.shape) or sigma.dtype.kind == "c":
        raise ValueError(
            f"sigma must be one real standard deviation, or one for each of ydata's {y.shape}. "
            f"It is {sigma.dtype}{list(sigma.shape)}."
        )
    if not is_traced(sigma):
        _refuse("sigma", sigma <= 0, y, "is not above 0, as a standard deviation must be.")
    return sigma


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array)


def _by_row(name: str, flags: Any, y: Any) -> Any:
    """Flags of a predictor, for each entry of `y`. Its rows are on its last axes, or its first."""
    if flags.shape[max(0, flags.ndim - y.ndim) :] in ((), y.shape):
        return flags.any(tuple(range(flags.ndim - y.ndim)))
    if flags.shape[0] == len(y):
        return flags.any(tuple(range(1, flags.ndim))).reshape(-1, *[1] * (y.ndim - 1))
    if flags.shape[-1] == y.shape[-1]:
        return flags.any(tuple(range(flags.ndim - 1)))
    if not is_traced(flags) and flags.any():
        raise ValueError(f"{name} holds NaN, and its shape {flags.shape} has no rows of ydata's.")
    return np.False_


def _refuse(name: str, faulty: np.ndarray, y: Any, reason: str) -> None:
    if faulty.any():
        place = np.unravel_index(np.argmax(faulty), faulty.shape)
        is_last = faulty.ndim > y.ndim and faulty.shape[-1:] == y.shape[-1:]
        row = f", in row {place[-is_last]} from 0," if place else ""
        raise ValueError(f"{name}{list(map(int, place)) or ''}{row} {reason}")

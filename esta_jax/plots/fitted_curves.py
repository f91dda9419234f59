"""Where a fitted curve is drawn, and its values and confidence band there."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from matplotlib.axes import Axes

from esta_jax.core import precision
from esta_jax.inputs.functions import Functions
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.space import is_number
from esta_jax.results.result import Result
from esta_jax.xla.compiling import compile_one
from esta_jax.xla.placement import Placement

_GRID = 400
# A predictor spans decades if its largest size is this many times its smallest.
_DECADES = 100
_MOST_TICKS = 8


def choose_scale(axes: Axes, x: np.ndarray) -> None:
    """Make a linear axis logarithmic if `x` spans decades, and is spread more evenly on that."""
    sizes = np.unique(np.abs(x[x != 0])).astype(float)
    if axes.get_xscale() != "linear" or len(sizes) < 3 or sizes[-1] < _DECADES * sizes[0]:
        return
    if _unevenness(np.log(sizes)) >= _unevenness(sizes):
        return
    if np.all(x > 0):
        axes.set_xscale("log")
        return
    # It is linear below the decade of the smallest size, so that a dose of 0 stays in sight.
    axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(sizes[0])))
    axes.locator_params("x", numticks=_MOST_TICKS)


def _unevenness(ordered: np.ndarray) -> float:
    shares = (ordered - ordered[0]) / np.ptp(ordered)
    return float(np.mean(np.abs(shares - np.linspace(0, 1, len(ordered)))))


def grid(axes: Axes, x: np.ndarray) -> np.ndarray:
    """Rising points. Half of their density is even along the axis, and half is that of `x`.

    Their number is fixed, so that one program serves all groups.
    """
    x = np.unique(x[x > 0] if axes.get_xscale() == "log" and x.max() > 0 else x).astype(float)
    if len(x) == 1:
        return np.full(_GRID, x[0])
    scale = axes.xaxis.get_transform()
    places = scale.transform(x)
    shares = (places - places[0]) / np.ptp(places) + np.linspace(0, 1, len(x))
    points = scale.inverted().transform(np.interp(np.linspace(0, 2, _GRID), shares, places))
    return np.concatenate([x[:1], points[1:-1], x[-1:]])


class FittedCurve:
    """`model(x, p, *args)` at the parameters of a fit."""

    def __init__(self, model: Callable[..., Any], args: tuple) -> None:
        self._model, self._args = model, args
        self._programs: dict[Any, Any] = {}

    def __call__(self, best: Result, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the band's half width. That is NaN if a parameter is not determined."""
        fitted, errors = (np.asarray(part, float) for part in self._quickest(best, x))
        quantile = scipy.special.stdtrit(1e9 if best.dof is None else max(int(best.dof), 1), 0.975)
        return fitted, np.where(np.isinf(errors).any(), np.nan, quantile * errors)

    def _quickest(self, best: Any, x: Any) -> Any:
        """One program compiles sooner than each of its operations by itself."""
        if best.covariance.dtype == np.float32 or precision.has_x64():
            with contextlib.suppress(Exception):  # The model is in NumPy, or reads x in Python.
                return self._compiled(best, x)
        return self._propagated(best, x)

    def _compiled(self, best: Result, x: Any) -> Any:
        rest, arrays = Functions.split((best, x), trace_floats=False)
        if (shapes := tuple(map(np.shape, arrays))) not in self._programs:
            lowered = jax.jit(lambda arrays: self._propagated(*rest.join(arrays))).lower(arrays)
            platform = Placement.in_trace().platform
            self._programs[shapes] = compile_one(lowered, platform, is_rare=True)
        return self._programs[shapes](arrays)

    def _propagated(self, best: Result, x: Any) -> Any:
        def values(p: Any) -> Any:
            given = x
            if is_traced(p):
                given = jax.tree.map(lambda a: jnp.asarray(a) if is_number(a) else a, x)
            returned = self._model(given, p, *self._args)
            return (returned if best.aux is None else returned[0]).real

        return best.propagate(values)

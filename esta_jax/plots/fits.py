"""A fitted curve over its data, with its confidence band and its residuals."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from matplotlib.axes import Axes

from esta_jax.fitting.measurements import read_measurements, read_types
from esta_jax.inputs.space import is_number, read_space
from esta_jax.plots import style
from esta_jax.results.result import Result

_GRID, _MOST_DOTS = 400, 5000
# The band follows from the curves at this share of a standard error to both sides.
_NUDGE = 0.1


def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: Result,
    *,
    sigma: Any = None,
    args: tuple = (),
    labels: tuple[str, str] = ("x", "y"),
    ax: Axes | None = None,
) -> Axes:
    """Draw the best trial of a `curve_fit`, its 95% confidence band, and the residuals below.

    With several predictors, the data are drawn against the fitted values. Of complex data, the real
    part is drawn.

    Args:
        model: As `curve_fit` took it.
        xdata: Likewise.
        ydata: Likewise. Rows with NaN are left out.
        result: What it returned.
        sigma: Error bars for the data.
        args: Further arguments of `model`.
        labels: The names of the predictor and the response.
        ax: Where to draw. The residuals take its lowest quarter.
    """
    if result.covariance is None:
        raise ValueError("result has no errors. It must come from curve_fit or least_squares.")
    x, y, sigma, kept = read_measurements(xdata, ydata, sigma, "omit")
    kept = kept if sigma is None else kept & np.isfinite(sigma)
    typed = functools.partial(read_types(xdata).call, model)
    curve = _Curve(typed, jax.device_get(result.best()), args)
    is_simple = isinstance(x, np.ndarray) and x.shape == y.shape == (y.size,)
    fitted, band = (np.broadcast_to(part, y.shape)[kept] for part in curve.at(x))
    across = x[kept] if is_simple else fitted
    order = np.argsort(across)
    line: tuple[Any, ...] = across[order], fitted[order], band[order]
    if is_simple:
        grid = np.linspace(across.min(), across.max(), _GRID)
        with contextlib.suppress(Exception):  # A curve may only work on the rows of its data.
            line = grid, *(np.broadcast_to(part, grid.shape) for part in curve.at(grid))

    top, bottom = _split(style.axes_or_new(ax))
    bars = None if sigma is None or y.size > _MOST_DOTS else np.broadcast_to(sigma, y.shape)[kept]
    dots: dict[str, Any] = {"fmt": "o", "color": style.BLUE, "markersize": 4, "elinewidth": 0.8}
    dots |= {"markersize": 1, "rasterized": True} if y.size > _MOST_DOTS else {}
    top.errorbar(across, y.real[kept], bars, label="data", **dots)
    top.plot(*line[:2], color=style.RED, label="fit", zorder=3)
    if np.isfinite(line[2]).any():
        edges = line[1] - line[2], line[1] + line[2]
        top.fill_between(line[0], *edges, color=style.RED, alpha=0.25, lw=0, label="95% band")
    top.set_ylabel(labels[1], parse_math=False)
    bottom.axhline(0, color=style.RED)
    bottom.errorbar(across, y.real[kept] - fitted, bars, **dots)
    bottom.set_xlabel(labels[0] if is_simple else f"fitted {labels[1]}", parse_math=False)
    bottom.set_ylabel("residual")
    return style.with_legend(top)


class _Curve:
    def __init__(self, model: Callable[..., Any], best: Result, args: tuple) -> None:
        self._model, self._best, self._args = model, best, args
        self._layout, space = read_space(None, None, best.x)
        self._centre = space.x0

    def at(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the band's half width. That is NaN if a parameter is not determined."""
        covariance, fitted = np.asarray(self._best.covariance, float), self._values(x, 0)
        if np.isinf(covariance).any() or np.isnan(covariance).all():
            return fitted, np.full_like(fitted, np.nan)
        covariance = np.nan_to_num(covariance)
        errors = np.sqrt(np.diagonal(covariance))
        units = np.where(errors > 0, errors, 1)
        sizes, directions = np.linalg.eigh(covariance / units / units[:, None])
        steps = _NUDGE * errors * (directions * np.sqrt(np.maximum(sizes, 0))).T
        changes = [self._values(x, step) - self._values(x, -step) for step in steps]
        quantile = scipy.special.stdtrit(max(int(self._best.dof or 0), 1), 0.975)
        return fitted, quantile * np.linalg.norm(changes, axis=0) / (2 * _NUDGE)

    def _values(self, x: Any, step: Any) -> np.ndarray:
        given = x, self._layout.arguments((self._centre + step).astype(self._layout.dtype))[0]
        try:
            values = self._model(*jax.tree.map(_copied, given), *self._args)
        except AttributeError:  # It uses `.at`, which only JAX's arrays have.
            values = self._model(
                *jax.tree.map(lambda a: jnp.asarray(a) if is_number(a) else a, given), *self._args
            )
        values = values if self._best.aux is None else values[0]
        return np.asarray(values).real.astype(float)


def _copied(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _split(axes: Any) -> tuple[Axes, Axes]:
    place = axes.get_subplotspec()
    if place is None:
        return axes, axes.inset_axes((0, -0.4, 1, 0.3), sharex=axes)
    upper, lower = place.subgridspec(2, 1, height_ratios=(3, 1))
    axes.set_subplotspec(upper)
    axes.tick_params(labelbottom=False)
    return axes, axes.figure.add_subplot(lower, sharex=axes)

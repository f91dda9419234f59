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
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.space import is_number
from esta_jax.plots import style
from esta_jax.results.result import Result

_GRID, _MOST_DOTS = 400, 5000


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
        raise ValueError("result has no errors. It must come from a fit.")
    x, y, sigma, kept, _ = read_measurements(xdata, ydata, sigma, "omit")
    if not isinstance(y, np.ndarray):
        raise TypeError("Draw one data set at a time, with a model that returns that set's curve.")
    kept = kept if sigma is None else kept & np.isfinite(sigma)
    typed = functools.partial(read_types(xdata, x).call, model)
    curve = functools.partial(_curve, typed, jax.device_get(result.best()), args)
    is_simple = isinstance(x, np.ndarray) and x.shape == y.shape == (y.size,)
    fitted, band = (np.broadcast_to(part, y.shape)[kept] for part in curve(x))
    across = x[kept] if is_simple else fitted
    order = np.argsort(across)
    line: tuple[Any, ...] = across[order], fitted[order], band[order]
    if is_simple:
        grid = np.linspace(across.min(), across.max(), _GRID)
        with contextlib.suppress(Exception):  # A curve may only work on the rows of its data.
            line = grid, *(np.broadcast_to(part, grid.shape) for part in curve(grid))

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


def _curve(model: Any, best: Result, args: tuple, x: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the band's half width. That is NaN if a parameter is not determined."""

    def values(p: Any) -> Any:
        given = (
            jax.tree.map(lambda a: jnp.asarray(a) if is_number(a) else a, x) if is_traced(p) else x
        )
        returned = model(given, p, *args)
        return (returned if best.aux is None else returned[0]).real

    fitted, errors = (np.asarray(part, float) for part in best.propagate(values))
    quantile = scipy.special.stdtrit(1e9 if best.dof is None else max(int(best.dof), 1), 0.975)
    return fitted, np.where(np.isinf(errors).any(), np.nan, quantile * errors)


def _split(axes: Any) -> tuple[Axes, Axes]:
    place = axes.get_subplotspec()
    if place is None:
        return axes, axes.inset_axes((0, -0.4, 1, 0.3), sharex=axes)
    upper, lower = place.subgridspec(2, 1, height_ratios=(3, 1))
    axes.set_subplotspec(upper)
    axes.tick_params(labelbottom=False)
    return axes, axes.figure.add_subplot(lower, sharex=axes)

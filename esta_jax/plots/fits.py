"""A fit: its curve over its data, with a band and the residuals; and its profiles."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator

from esta_jax.fitting.measurements import read_measurements, read_types
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.space import is_number
from esta_jax.plots import style
from esta_jax.results import fits
from esta_jax.results.result import Result, numbers_of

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


_COLUMNS, _HIGHEST = 3, 1.5


def profiles(result: Result) -> list[Axes]:
    """Draw the profile of each free parameter of the best trial, on a new figure of pyplot's.

    The height is the rise of `fun` as a share of the interval's threshold. The dots are computed,
    and the line joins them.

    Args:
        result: Of a fit with `intervals`.
    """
    import matplotlib.pyplot as plt

    if result.interval is None:
        raise ValueError("result has no intervals. Pass intervals=0.95 to the fit.")
    best = jax.device_get(numbers_of(result.best()))
    shown = np.flatnonzero(np.isfinite(best.interval.points).any(1))
    if not shown.size:
        raise ValueError("No parameter of result has a profile. Print result to see why.")
    columns = min(len(shown), _COLUMNS)
    rows = -(-len(shown) // columns)
    figure = plt.figure(figsize=(3.2 * columns + 0.6, 2.6 * rows), layout="constrained")
    for place, index in enumerate(shown, start=1):
        _draw(figure.add_subplot(rows, columns, place), best, index)
    figure.supylabel(f"rise of fun; 1 is the {100 * best.interval.level:.4g}% level", size="medium")
    return figure.axes


def _draw(axes: Axes, best: Any, index: Any) -> None:
    interval = best.interval
    centre, *ends = (fits.flat(tree)[index] for tree in (best.x, interval.lower, interval.upper))
    points, rises = np.append(interval.points[index], centre), np.append(interval.rises[index], 0)
    points, kept = np.unique(points[rises < 4 * _HIGHEST], return_index=True)
    rises = rises[rises < 4 * _HIGHEST][kept]
    if len(points) > 1:  # The signed root of the rise is nearly a straight line.
        root = PchipInterpolator(points, np.sign(points - centre) * np.sqrt(rises.clip(0)))
        grid = np.linspace(points[0], points[-1], 200)
        axes.plot(grid, root(grid) ** 2, color=style.BLUE)
    axes.plot(points, rises, "o", color=style.BLUE, markersize=3)
    axes.axhline(1, color=style.RED, lw=0.8)
    for end in filter(np.isfinite, ends):
        axes.axvline(end, color=style.RED, lw=0.8, ls=":")
    axes.set_ylim(0, _HIGHEST)
    axes.set_xlabel(fits.names(best)[index], parse_math=False)

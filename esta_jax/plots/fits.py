"""A fit: its curve over its data, with a band and the residuals; or a panel for each group."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from esta_jax.core.status import Status
from esta_jax.fitting.groups.rows import Table, one_of, read_table
from esta_jax.fitting.measurements import Measurements, read_measurements, read_types
from esta_jax.plots import fitted_curves, style
from esta_jax.plots.fitted_curves import FittedCurve
from esta_jax.results.group_table import label_text
from esta_jax.results.result import Result

_MOST_DOTS, _MOST_PANELS, _MOST_LETTERS = 5000, 64, 24
_PANEL_INCHES = 3.2, 2.5


def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: Result,
    *,
    sigma: Any = None,
    args: tuple = (),
    labels: tuple[str, str] = ("x", "y"),
    groups: Any = None,
    ax: Any = None,
) -> Any:
    """Draw the best trial of a `curve_fit`, its 95% confidence band, and the residuals below.

    A predictor that is spread over decades gets a logarithmic axis, on which 0 keeps a place. With
    several predictors, the data are drawn against the fitted values. Of complex data, the real
    part is drawn.

    Args:
        model: As `curve_fit` took it.
        xdata: Likewise.
        ydata: Likewise. Rows with NaN are left out.
        result: What it returned.
        sigma: Error bars for the data.
        args: Further arguments of `model`.
        labels: The names of the predictor and the response.
        groups: The label of each row, for a fit with groups. Each of the first 64 groups gets a
            panel, without residuals. To draw others, pass only their rows.
        ax: Where to draw. The residuals take its lowest quarter. With `groups`, a sequence with
            the axes of each panel.

    Returns:
        The axes of the curve. With `groups`, a flat array of the panels' axes.
    """
    if result.covariance is None:
        raise ValueError("result has no errors. It must come from a fit.")
    if groups is None and result.groups is not None:
        raise ValueError("result has groups. Pass groups=labels, or draw result.group(label).")
    if groups is not None and result.groups is None:
        raise ValueError("result has no groups. It must come from a fit with groups=.")
    measured = read_measurements(xdata, ydata, sigma, "omit")
    if not isinstance(measured.y, np.ndarray):
        raise TypeError("Draw one data set at a time, with a model that returns that set's curve.")
    curve = FittedCurve(functools.partial(read_types(xdata, measured.x).call, model), args)
    best = jax.device_get(result).best()
    if groups is not None:
        return _draw_groups(curve, read_table(measured, groups), best, labels, ax)

    top, bottom = _split(style.axes_or_new(ax))
    data, is_simple = _Data.of(measured), _is_simple(measured)
    if is_simple:
        fitted_curves.choose_scale(top, data.x)
    fitted = _at_rows(curve, measured, best)
    data = data if is_simple else data._replace(x=fitted[0])
    data.draw(top)
    _draw_curve(top, _line(curve, measured, best, top, lambda: fitted))
    top.set_ylabel(labels[1], parse_math=False)
    bottom.axhline(0, color=style.RED)
    data._replace(y=data.y - fitted[0]).draw(bottom)
    bottom.set_xlabel(_x_label(measured, labels), parse_math=False)
    bottom.set_ylabel("residual")
    return style.with_legend(top)


def group_panels(count: int, new: Callable[..., Figure] = Figure) -> list[Axes]:
    """The axes for so many groups, on a new figure."""
    count = min(count, _MOST_PANELS)
    columns = count if count <= 3 else math.ceil(count**0.5)
    return style.panels(count, columns, _PANEL_INCHES, new)[1]


class _Data(NamedTuple):
    """The rows that count. With several predictors, `x` has only their numbers."""

    x: np.ndarray
    y: np.ndarray
    bars: np.ndarray | None

    @classmethod
    def of(cls, measured: Measurements) -> "_Data":
        x, y, sigma, kept = *measured[:3], measured.counted
        bars = None if sigma is None or y.size > _MOST_DOTS else np.broadcast_to(sigma, y.shape)
        x = x[kept] if _is_simple(measured) else np.flatnonzero(kept)
        return cls(x, y.real[kept], None if bars is None else bars[kept])

    def draw(self, axes: Axes) -> None:
        dots: dict[str, Any] = {"color": style.BLUE, "markersize": 4, "elinewidth": 0.8}
        dots |= {"markersize": 1, "rasterized": True} if self.y.size > _MOST_DOTS else {}
        axes.errorbar(*self, fmt="o", label="data", **dots)


def _draw_groups(
    curve: FittedCurve, table: Table, best: Any, labels: tuple[str, str], ax: Any
) -> np.ndarray:
    count = min(len(table.labels), _MOST_PANELS)
    try:
        fits = [best.group(label) for label in table.labels[:count]]
    except KeyError as error:
        raise ValueError(*error.args) from None
    if ax is None:
        from matplotlib import pyplot

        ax = group_panels(count, pyplot.figure)
    panels = np.ravel(ax)[:count]
    if len(panels) < count:
        raise ValueError(f"ax must be a sequence of {count} axes, one for each group.")

    is_shared, every_x = best._groups.shared is not None, _Data.of(table.measured).x
    for place, (axes, own) in enumerate(zip(panels, fits, strict=True)):
        measured = one_of(table.stack([place]), 0)
        if not measured.counted.any():
            axes.set(xticks=[], yticks=[])
        elif _is_simple(table.measured):
            fitted_curves.choose_scale(axes, every_x)
        axes.tick_params(labelsize="small")
        _draw_panel(axes, curve, measured, own)
        axes.set_title(_title(table.labels[place], own, is_shared), parse_math=False, size="medium")
    figure = panels[0].figure
    figure.supxlabel(_x_label(table.measured, labels), parse_math=False, size="medium")
    figure.supylabel(labels[1], parse_math=False, size="medium")
    if count < len(table.labels):
        figure.suptitle(f"The first {count} of {len(table.labels):,} groups")
    return panels


def _draw_panel(axes: Axes, curve: FittedCurve, measured: Measurements, best: Result) -> None:
    data = _Data.of(measured)
    if not (np.isfinite(best.fun) and data.y.size):
        data.draw(axes)
        return
    at_rows = functools.cache(lambda: _at_rows(curve, measured, best))
    (data if _is_simple(measured) else data._replace(x=at_rows()[0])).draw(axes)
    _draw_curve(axes, _line(curve, measured, best, axes, at_rows), is_cropped=True)


def _title(label: Any, best: Any, is_shared: bool) -> str:
    name = label_text(label)
    name = name if len(name) <= _MOST_LETTERS else f"{name[: _MOST_LETTERS - 1]}…"
    remarks = [f"R² = {best.r_squared:z.3f}"] * (math.isfinite(best.r_squared) and not is_shared)
    remarks += [Status(int(best.status)).name] * (not best.success)
    return "\n".join(filter(None, [name, ", ".join(remarks)]))


def _is_simple(measured: Measurements) -> bool:
    """Whether there is one predictor, to draw the data against."""
    x, y = measured[:2]
    return isinstance(x, np.ndarray) and x.shape == y.shape == (y.size,)


def _x_label(measured: Measurements, labels: tuple[str, str]) -> str:
    return labels[0] if _is_simple(measured) else f"fitted {labels[1]}"


def _at_rows(curve: FittedCurve, measured: Measurements, best: Result) -> list[np.ndarray]:
    """The curve and its band, at the rows that count."""
    shape, kept = measured.y.shape, measured.counted
    return [np.broadcast_to(part, shape)[kept] for part in curve(best, measured.x)]


def _line(
    curve: FittedCurve, measured: Measurements, best: Result, axes: Axes, at_rows: Callable[[], Any]
) -> list[np.ndarray]:
    """The places along the axis, with the curve and its band there."""
    if _is_simple(measured):
        grid = fitted_curves.grid(axes, measured.x[measured.counted])
        with contextlib.suppress(Exception):  # A curve may only work on the rows of its data.
            return [grid, *(np.broadcast_to(part, grid.shape) for part in curve(best, grid))]
    across = measured.x[measured.counted] if _is_simple(measured) else at_rows()[0]
    return [part[np.argsort(across)] for part in (across, *at_rows())]


def _draw_curve(axes: Axes, line: list[np.ndarray], is_cropped: bool = False) -> None:
    across, values, band = line
    axes.plot(across, values, color=style.RED, label="fit", zorder=3)
    if is_cropped:  # The band of a poor fit would squash its data.
        axes.set_ylim(axes.get_ylim())
    if np.isfinite(band).any():
        edges = values - band, values + band
        axes.fill_between(across, *edges, color=style.RED, alpha=0.25, lw=0, label="95% band")


def _split(axes: Any) -> tuple[Axes, Axes]:
    place = axes.get_subplotspec()
    if place is None:
        return axes, axes.inset_axes((0, -0.4, 1, 0.3), sharex=axes)
    upper, lower = place.subgridspec(2, 1, height_ratios=(3, 1))
    axes.set_subplotspec(upper)
    axes.tick_params(labelbottom=False)
    return axes, axes.figure.add_subplot(lower, sharex=axes)

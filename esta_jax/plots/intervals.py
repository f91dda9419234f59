"""The profiles from which a fit's intervals come."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from esta_jax.plots import style
from esta_jax.results import fits
from esta_jax.results.result import Result, numbers_of

_COLUMNS, _HIGHEST = 3, 1.5


def profiles(result: Result) -> list[Axes]:
    """Draw the profile of each free parameter of the best trial, on a new figure of pyplot's.

    The height is the rise of `fun` as a share of the interval's threshold. The dots are computed,
    and the line joins them.

    Args:
        result: Of a fit with `intervals`. With groups, pass `result.group(label)`.
    """
    import matplotlib.pyplot as plt

    if result.groups is not None:
        raise ValueError("result has groups. Draw one at a time, from result.group(label).")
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
    from scipy.interpolate import PchipInterpolator  # It is slow to import.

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

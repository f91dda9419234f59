"""The distinct local minima that a search found."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from esta_jax.plots import style
from esta_jax.results.result import Result, numbers_of


def minima(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the best trial's `minima`, each with its rank and value.

    With two coordinates, they are points in the plane, and larger for more hits. Otherwise each is
    a line across the coordinates.

    Args:
        result: Of a call with `minima=`.
        ax: Where to draw.
    """
    if result.minima is None:
        raise ValueError("result holds no minima. Call minimize with minima=k.")
    found = jax.device_get(numbers_of(result).best()).minima
    count, axes = int(np.sum(~np.isnan(found.fun))), style.axes_or_new(ax)
    points = np.hstack([a.reshape(len(found.fun), -1) for a in jax.tree.leaves(found.x)])[:count]
    labels = [f"{rank + 1}: {value:.4g}" for rank, value in enumerate(found.fun[:count])]
    if points.shape[1] == 2:
        sizes = 30 + 170 * found.hits[:count] / found.hits.max(initial=1)
        axes.scatter(points[:, 0], points[:, 1], sizes, color=style.BLUE)
        for point, label in zip(points, labels, strict=True):
            axes.annotate(label, point, (0, 9), textcoords="offset points", ha="center")
        axes.set(xlabel="$x_1$", ylabel="$x_2$")
        axes.margins(0.15)
        return axes
    for point, label, pen in zip(points, labels, style.pens(), strict=False):
        axes.plot(point, marker="o", label=label, **pen)
    axes.set(xlabel="coordinate", ylabel="its value")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return style.with_legend(axes) if count else axes

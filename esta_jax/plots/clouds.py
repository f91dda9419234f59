"""Where each operator puts its candidates, in two dimensions."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from esta_jax import operators
from esta_jax.core import checks
from esta_jax.core.state import State
from esta_jax.plots import style

# Earlier incumbents, and last the present one.
_PATH = np.array([[1.0, 0.9], [1.3, 0.3], [1.8, 0.1], [2.0, 0.5]])
_REACH = 4.0
_OPERATORS: dict[str, Callable[..., jax.Array]] = {
    "rotation": operators.rotation,
    "expansion": operators.expansion,
    "axesion": operators.axesion,
    "first-order translation": functools.partial(operators.predictive_translation, order=1),
    "translation": operators.translation,
    "additive expansion": functools.partial(operators.expansion, additive=True),
    "additive axesion": functools.partial(operators.axesion, additive=True),
    "second-order translation": functools.partial(operators.predictive_translation, order=2),
}


def candidates(operator: str, *, samples: int = 600, ax: Axes | None = None) -> Axes:
    """An operator's candidates around one incumbent in the plane, with every factor at 1.

    Args:
        operator: `"rotation"`, `"expansion"`, `"axesion"` or `"translation"`;
            `"additive expansion"` or `"additive axesion"`; `"first-order translation"` or
            `"second-order translation"`.
        samples: How many to draw.
        ax: Where to draw.
    """
    name = checks.one_of("operator", operator, _OPERATORS)
    points, axes = _sample(name, checks.integer("samples", samples)), style.axes_or_new(ax)
    axes.plot(*points.T, ".", markersize=2, color=style.BLUE, label="candidates")
    if name.endswith("translation"):
        axes.plot(*_PATH[:-1].T, "s", color=style.ORANGE, markersize=4, label="archive")
    axes.plot(*_PATH[-1], "+", color="black", markersize=9, label="incumbent")
    axes.legend(loc="lower left", fontsize="small", frameon=False)
    return _framed(axes, name)


def scatter() -> Figure:
    """`candidates` for every operator."""
    figure, grid = style.panels(len(_OPERATORS), columns=4, size=(3.1, 3.2))
    for axes, name in zip(grid, _OPERATORS, strict=True):
        candidates(name, ax=axes)
    figure.suptitle("The candidates of each operator, with every factor at 1")
    return figure


def histogram(samples: int = 50_000) -> Figure:
    """How many of each operator's candidates fall in each square."""
    figure, grid = style.panels(len(_OPERATORS), columns=4, size=(3.1, 3.2))
    edges = [np.linspace(centre - _REACH, centre + _REACH, 62) for centre in _PATH[-1]]
    for axes, name in zip(grid, _OPERATORS, strict=True):
        x, y = _sample(name, samples).T
        mesh = axes.hist2d(x, y, edges, cmin=1, norm="log", vmin=1, vmax=samples / 5)[3]
        _framed(axes, name)
    figure.colorbar(mesh, ax=grid, label="candidates in a square", shrink=0.8)
    figure.suptitle(f"Histograms of {samples:,} candidates of each operator")
    return figure


def _sample(name: str, samples: int) -> np.ndarray:
    state = State.create(_PATH[0], 0.0, factor=1.0)
    for point in _PATH[1:]:
        state = operators.remember(state.replace(best=point))
    return np.asarray(
        jax.jit(_OPERATORS[name], static_argnums=2)(jax.random.key(0), state, samples)
    )


def _framed(axes: Axes, title: str) -> Axes:
    across, up = ((centre - _REACH, centre + _REACH) for centre in _PATH[-1])
    axes.set(title=title, xlabel="$x_1$", ylabel="$x_2$", xlim=across, ylim=up, aspect="equal")
    return axes

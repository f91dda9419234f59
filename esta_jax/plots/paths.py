"""One trial, iteration by iteration: where it went, and with what steps."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from esta_jax.core import checks, random
from esta_jax.core.box import Box
from esta_jax.core.protocol import Solver
from esta_jax.inputs import scalars
from esta_jax.inputs.space import read_space
from esta_jax.plots import style
from esta_jax.solvers import registry

_GRID = 241


def factors(
    fun: Callable[..., Any],
    lower: Any,
    upper: Any,
    *,
    solver: str | Solver = "esta",
    key: Any = 0,
    iterations: int = 5000,
    ax: Axes | None = None,
) -> Axes:
    """Run one trial of a state transition algorithm, and draw its factors alpha and gamma.

    Args:
        fun: The objective.
        lower: The lower bounds, as in `minimize`.
        upper: The upper bounds.
        solver: A solver that has those factors.
        key: A seed or a key.
        iterations: The most to run, if the solver does not stop before.
        ax: Where to draw.
    """
    alpha, gamma = _follow(*_flat(fun, lower, upper), solver, key, iterations, "alpha", "gamma")
    axes = style.axes_or_new(ax)
    axes.semilogy(alpha, color=style.BLUE, linewidth=2.5, label=r"$\alpha$, rotation")
    axes.semilogy(gamma, "--", color=style.ORANGE, linewidth=1.2, label=r"$\gamma$, expansion")
    axes.set(xlabel="iteration", ylabel="factor")
    return style.with_legend(axes)


def landscape(
    fun: Callable[..., Any],
    lower: Any,
    upper: Any,
    *,
    solver: str | Solver = "esta",
    key: Any = 0,
    iterations: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """Draw a function of two coordinates, and the best point of one trial after each iteration.

    The arguments are those of `factors`. Each shade covers an equal share of the box.
    """
    flat, box = _flat(fun, lower, upper)
    if box.size != 2 or not box.continuous.all():
        raise ValueError(f"A landscape needs two free coordinates, not {box.continuous.sum()}.")
    (path,) = _follow(flat, box, solver, key, iterations, "best")
    grid = np.meshgrid(*np.linspace(box.lower, box.upper, _GRID).T)
    heights = np.ma.masked_invalid(jax.jit(jax.vmap(jax.vmap(flat)))(np.stack(grid, axis=-1)))
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0, 1, 13)))
    axes = style.axes_or_new(ax)
    if len(levels) > 1:
        shades = [str(grey) for grey in np.linspace(1, 0.45, len(levels) - 1)]
        filled = axes.contourf(*grid, heights, levels, colors=shades)
        axes.figure.colorbar(filled, ax=axes, label="f", format="%.3g")
    axes.plot(*path.T, ".-", color=style.BLUE, label="best so far")
    axes.plot(*path[0], "s", color=style.ORANGE, mec="black", label="start")
    axes.plot(*path[-1], "*", color=style.RED, mec="black", markersize=13, label="end")
    axes.set(xlabel="$x_1$", ylabel="$x_2$")
    return style.with_legend(axes)


def _flat(fun: Callable[..., Any], lower: Any, upper: Any) -> tuple[Callable[..., Any], Box]:
    layout, space = read_space(lower, upper, None)
    return lambda x: jax.numpy.reshape(fun(layout.unflatten(x)), ()), space.box()


def _follow(
    fun: Callable[..., Any], box: Box, name: Any, seed: Any, iterations: int, *fields: str
) -> list[np.ndarray]:
    """Each field of the state, at the start and after each iteration."""
    solver, key = registry.resolve(name), scalars.read_key(seed)
    count = checks.integer("iterations", iterations)
    state = jax.jit(lambda: solver.init(key, fun, box))()
    if not all(hasattr(state, field) for field in fields):
        raise ValueError(f"{solver!r} has no {' and '.join(fields)}. Choose one such as 'esta'.")
    step = jax.jit(lambda s: solver.step(random.fold(key, s.nit), s, fun, box, s.nit / count))
    rows = [[getattr(state, field) for field in fields]]
    while len(rows) <= count and not solver.done(state):
        state = step(state)
        rows.append([getattr(state, field) for field in fields])
    return [np.array(column) for column in zip(*rows, strict=True)]

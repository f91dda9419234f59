"""Located sensors."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from esta_jax import problems
from esta_jax.plots import style
from esta_jax.problems import Localization
from esta_jax.studies import Study

if TYPE_CHECKING:  # They load scipy.stats, which takes longer than matplotlib.
    from esta_jax.surveys.locating import Located
    from esta_jax.surveys.survey import Survey


def sensors(problem: Localization, x: Any, *, ax: Axes | None = None) -> Axes:
    """A network from above: each estimate, joined to its true position where that is known.

    Args:
        problem: The network.
        x: The estimates, such as `result.best().x`.
        ax: Where to draw.
    """
    if np.ndim(x) != 1:
        raise ValueError(f"x must be of one trial, such as result.best().x, not {np.shape(x)}.")
    axes = _drawn(style.axes_or_new(ax), problem, x)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False)
    return axes


def surveyed(survey: "Survey", found: "Located") -> Axes:
    """The user's own network, with its measurements."""
    axes, points = style.lone_axes(), np.vstack([found.positions, survey.anchors])[:, :2]
    axes.add_collection(LineCollection(list(points[survey.edges]), colors="0.85", linewidths=0.6))
    for chosen, mark, colour, label in (
        (found.fixed, "o", style.BLUE, "fixed"),
        (~found.fixed, "x", style.RED, "not fixed"),
    ):
        axes.plot(*found.positions[chosen, :2].T, mark, color=colour, markersize=5, label=label)
    axes.plot(*survey.anchors[:, :2].T, "s", color="black", markersize=5, label="anchor")
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return axes


def _drawn(axes: Axes, problem: Localization, x: Any) -> Axes:
    estimates, truth = np.asarray(problem.positions(x))[:, :2], problem.true_positions
    if truth is not None:
        truth = truth[:, :2]
        errors = list(np.stack([truth, estimates], axis=1))
        axes.add_collection(LineCollection(errors, colors="0.7", linewidths=0.6, zorder=1))
        axes.plot(*truth.T, "o", color=style.GREEN, fillstyle="none", label="true position")
    axes.plot(
        *estimates.T, ls="", marker=(6, 2), color=style.RED, markersize=5, mew=0.7, label="estimate"
    )
    axes.plot(*problem.anchors[:, :2].T, "s", color="black", markersize=5, label="anchor")
    axes.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    return axes


def located(study: Study, dim: int) -> Figure:
    """A panel for each solver, with its median trial."""
    cells = [cell for cell in study.cells if cell.dim == dim]
    figure, grid = style.panels(len(cells), columns=5, size=(3.2, 3.4))
    for axes, cell in zip(grid, cells, strict=True):
        problem, trial = problems.get(cell.problem, dim), np.argsort(cell.fun)[len(cell.fun) // 2]
        assert isinstance(problem, Localization)
        x = cell.result().x[trial]
        figures = f"f = {cell.fun[trial]:.2g}, error = {problem.position_error(x):.2g}"
        _drawn(axes, problem, x).set_title(f"{cell.solver}\n{figures}", parse_math=False)
    figure.suptitle(f"{dim // 2} sensors: the median of {len(cells[0].fun)} trials")
    style.shared_legend(figure)
    return figure

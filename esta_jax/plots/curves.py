"""Progress against evaluations, across trials and solvers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from esta_jax import problems
from esta_jax.plots import style
from esta_jax.results.history import History
from esta_jax.results.result import Result
from esta_jax.studies import Study, runtimes

Results = Result | Mapping[str, Result]


def convergence(
    results: Results | Study, *, f_min: float | None = None, ax: Axes | None = None
) -> Any:
    """The median of the trials' best values, with a band between their quartiles.

    Args:
        results: A result, a dict of several by label, or a study. A study gets a new figure with a
            panel for each problem and dimension, and the array of their axes is returned.
        f_min: The known minimum. The distance from it is drawn, on a logarithmic scale.
        ax: Where to draw.
    """
    if isinstance(results, Study):
        if f_min is not None or ax is not None:
            raise TypeError("A study has its own minima and its own figure. Drop f_min and ax.")
        from matplotlib import pyplot

        return np.array(of_study(results, new=pyplot.figure).axes, object)
    curves = {label: _curves(result) for label, result in _labelled(results).items()}
    axes, known = style.axes_or_new(ax), np.concatenate([f.ravel() for _, f in curves.values()])
    gaps = known[np.isfinite(known)] - (f_min or 0)
    is_log = bool(np.any(gaps > 0)) and (f_min is not None or bool(np.all(gaps >= 0)))
    # A value that is exactly the minimum has no logarithm, and a far lower one tells no more.
    floor = max(gaps[gaps > 0].min(), min(gaps.max() * 1e-30, 1e-20)) if is_log else -np.inf
    for (label, (evals, values)), pen in zip(curves.items(), style.pens(), strict=False):
        steps, gap = evals.max(axis=0), np.maximum(values - (f_min or 0), floor)
        low, middle, high = np.quantile(gap, [0.25, 0.5, 0.75], axis=0, method="nearest")
        axes.plot(steps, middle, label=style.plain(label), **pen)
        axes.fill_between(steps, low, high, color=pen["color"], alpha=0.2, linewidth=0)
    axes.set(xlabel="evaluations", xscale="log", yscale="log" if is_log else "linear")
    axes.set_ylabel("best value" if f_min is None else r"$f - f_{\min}$")
    return style.with_legend(axes) if isinstance(results, Mapping) else axes


def solved(results: Results, target: float, *, ax: Axes | None = None) -> Axes:
    """The share of the trials that have reached `target`.

    Args:
        results: A result, or a dict of several by label.
        target: The value that counts as solved.
        ax: Where to draw.
    """
    curves = {label: _curves(result) for label, result in _labelled(results).items()}
    axes, last = style.axes_or_new(ax), max(evals.max() for evals, _ in curves.values())
    for (label, (evals, values)), pen in zip(curves.items(), style.pens(), strict=False):
        needed = np.sort(np.where(values <= target, evals, np.inf).min(axis=1))
        style.cumulative(axes, needed, last, label, pen)
    axes.set_ylabel(f"trials with f ≤ {target:g}")
    return style.with_legend(axes) if isinstance(results, Mapping) else axes


def of_study(
    study: Study, dims: Sequence[int] | None = None, new: Callable[..., Figure] = Figure
) -> Figure:
    """A panel of `convergence` for each problem and dimension."""
    cells = [cell for cell in study.cells if dims is None or cell.dim in dims]
    if not cells:
        raise ValueError("This study has no cell to draw. See its failures.")
    panels = list(dict.fromkeys((cell.problem, cell.dim) for cell in cells))
    figure, grid = style.panels(len(panels), columns=5, size=(3.2, 2.7), new=new)
    pens = dict(zip(map(style.plain, study.solvers), style.pens(), strict=False))
    for axes, (name, dim) in zip(grid, panels, strict=True):
        own = [cell for cell in cells if (cell.problem, cell.dim) == (name, dim)]
        results = {
            cell.solver: cell.result().replace(history=History(*runtimes.curves(cell)))
            for cell in own
        }
        convergence(results, f_min=None if own[0].f_min is None else 0, ax=axes)
        for line, band in zip(axes.lines, axes.collections, strict=True):  # A cell may be missing.
            line.set(**pens[str(line.get_label())])
            band.set_facecolor(line.get_color())
        axes.legend([], []).remove()
        title = f"{problems.paper.NUMBERS.get(name, '')} {name}, n = {dim}".strip()
        axes.set_title(title, parse_math=False, fontsize="medium")
    figure.suptitle(f"Median and quartiles of {len(cells[0].fun)} trials")
    style.shared_legend(figure)
    return figure


def _labelled(results: Any) -> Mapping[str, Result]:
    labelled = results if isinstance(results, Mapping) else {"": results}
    if not labelled or not all(isinstance(one, Result) for one in labelled.values()):
        raise TypeError(f"results must be a Result, or a dict of them by label, not {results!r}.")
    return labelled


def _curves(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Evaluations and best values, with a row for each trial."""
    if result.history is None:
        raise ValueError("This result has no history. Run minimize without history=False.")
    evals, values = np.asarray(result.history.evals), np.asarray(result.history.fun, float)
    return evals.reshape(-1, evals.shape[-1]), values.reshape(-1, values.shape[-1])

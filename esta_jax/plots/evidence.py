"""A whole study in one picture: the targets reached, and the mean ranks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from esta_jax.plots import style
from esta_jax.studies import Friedman, Study, statistics
from esta_jax.studies.study import needed_evals

# In the rank diagram: the distance between two labels, and that between two bars as a share of it.
_LABEL_INCHES, _BAR_GAP = 0.3, 0.4
_LETTER_INCHES = 0.08


def ecdf(
    study: Study, targets: Any = None, *, dim: int | None = None, ax: Axes | None = None
) -> Axes:
    """The share of all (problem, trial, target) triples reached, against evaluations.

    Args:
        study: Its problems count if their minimum is known and all solvers ran on them.
        targets: The errors `f - f_min` to be reached. The default is COCO's 51, from 1e2 to 1e-8.
        dim: Use only this dimension. By default all are pooled.
        ax: Where to draw.
    """
    needed, last = needed_evals(_checked(study), targets, dim)
    axes = style.axes_or_new(ax)
    for (solver, counts), pen in zip(needed.items(), style.pens(), strict=False):
        style.cumulative(axes, counts, last, solver, pen)
    axes.set_ylabel("share of targets reached")
    axes.grid(alpha=0.3)
    return style.with_legend(axes)


def ranks(
    study: Study, level: float = statistics.LEVEL, *, dim: int | None = None, ax: Axes | None = None
) -> Axes:
    """A critical-difference diagram of `study.friedman()`.

    Each solver stands at its mean rank, with the best on the left. A bar joins solvers that Holm's
    comparisons do not tell apart.

    Args:
        study: It needs two solvers or more.
        level: That of the test.
        dim: Use only this dimension. By default a problem counts once, by its mean ranks.
        ax: Where to draw.
    """
    test = _checked(study).friedman(level=level, dim=dim)
    k, bars, axes = len(test.ranks), _bars(test), style.axes_or_new(ax)
    first_label, on_left = 1 + _BAR_GAP * len(bars), (k + 1) // 2
    for place, (solver, rank) in enumerate(test.ranks.items()):
        is_left = place < on_left
        side, row = (1, place) if is_left else (k, k - 1 - place)
        end = side + (k - 1) * (-0.03 if is_left else 0.03), first_label + row
        axes.plot([rank, rank, end[0]], [0, end[1], end[1]], color="0.3", lw=1, clip_on=False)
        axes.annotate(
            f"{style.plain(solver)} ({rank:.2f})",
            end,
            xytext=(-4 if is_left else 4, 0),
            textcoords="offset points",
            ha="right" if is_left else "left",
            va="center",
            annotation_clip=False,
        )
    for row, ends in enumerate(bars, start=1):
        heights = [0.1 + _BAR_GAP * row] * 2
        axes.plot(ends, heights, color=style.BLUE, lw=4, solid_capstyle="round", clip_on=False)
    depth = first_label + on_left - 0.5
    axes.set(xlim=(1, k), ylim=(depth, 0), yticks=[])
    axes.spines[["left", "right", "bottom"]].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.xaxis.tick_top()
    axes.set_title(f"Mean rank over {test.problems} problems", fontsize="medium")
    verdict = f"critical difference {test.critical_difference:.2f} (Holm, at {level:g})"
    verdict = verdict if test.p < level else f"no difference at {level:g}"
    axes.set_xlabel(f"Friedman's p = {test.p:.2g}; {verdict}", fontsize="small")
    return fitted(axes) if ax is None else axes


def fitted(axes: Any) -> Axes:
    """A rank diagram, whose figure is given the size that its labels need."""
    letters = max(len(text.get_text()) for text in axes.texts)
    size = 4 + 2 * letters * _LETTER_INCHES, 1 + _LABEL_INCHES * axes.get_ylim()[0]
    axes.figure.set_size_inches(size)
    return axes


def _bars(test: Friedman) -> list[tuple[float, float]]:
    """The ends of each longest run of neighbours among which no pair differs."""
    reach = dict(test.ranks)
    for solver, other, *_, verdict in test.comparisons.rows:
        if verdict == "same":
            reach[str(solver)] = max(reach[str(solver)], test.ranks[str(other)])
    joined = {row[0] for row in test.comparisons.rows if row[-1] == "same"}
    bars, furthest = [], -np.inf
    for solver, rank in test.ranks.items():
        if solver in joined and reach[solver] > furthest:
            bars.append((rank, furthest := reach[solver]))
    return bars


def _checked(study: Any) -> Study:
    if not isinstance(study, Study):
        raise TypeError(
            f"study must be what ej.studies.compare returns, not {type(study).__name__}."
        )
    return study

"""What all figures share."""

import io
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from esta_jax.studies import store

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE)
_DASHES = ("-", "--", "-.", ":")


def pens() -> Iterator[dict[str, Any]]:
    """Twenty looks for lines. Neighbours differ in both colour and dashes."""
    for colour, dashes in zip(itertools.cycle(COLOURS), itertools.cycle(_DASHES)):
        yield {"color": colour, "linestyle": dashes}


def plain(label: Any) -> str:
    """A user's label, so that matplotlib neither reads it as mathematics nor hides it."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def axes_or_new(axes: Axes | None) -> Axes:
    if axes is not None:
        return axes
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def lone_axes() -> Axes:
    """Axes for a file. They need no display and leave pyplot alone."""
    return panels(1, 1, (6.4, 4))[1][0]


def with_legend(axes: Axes) -> Axes:
    axes.legend(framealpha=0.9)
    return axes


def cumulative(axes: Axes, needed: np.ndarray, last: int, label: str, pen: dict[str, Any]) -> None:
    """The share of the sorted running times in `needed` within each budget up to `last`."""
    steps = np.unique(np.concatenate([[1], needed[needed <= last], [last]]))
    shares = np.searchsorted(needed, steps, side="right") / len(needed)
    axes.step(steps, shares, where="post", label=plain(label), **pen)
    axes.set(xlabel="evaluations", xscale="log", ylim=(-0.03, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def panels(
    count: int, columns: int, size: tuple[float, float], new: Callable[..., Figure] = Figure
) -> tuple[Figure, list[Axes]]:
    """A grid of axes, each of `size` inches. A plain `Figure` needs no display and no pyplot."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    inches = max(size[0] * columns, 6), size[1] * rows + 0.8
    figure = new(figsize=inches, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def shared_legend(figure: Figure) -> None:
    """One legend under all panels."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=min(len(entries), 10),
        frameon=False,
    )


def save(figure: Any, path: Path) -> Path:
    """Write a file, in the format that its suffix names."""
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=120)
    store.save(path, image.getvalue())
    return path

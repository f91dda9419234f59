"""A fit at a glance: its values with their errors, the strong correlations, and the reduced χ²."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from esta_jax.core.pytree import Record

# The values of `Result.held`. They are stored in files, so they never change.
FREE, FIXED, ON_A_BOUND, WHOLE = range(4)

LIKE_X = ("lower", "upper", "open_below", "open_above")

_NOTES = {FIXED: "fixed", ON_A_BOUND: "on its bound", WHOLE: "a whole number"}
_STRONG, _MOST_PAIRS, _MOST_ROWS = 0.9, 5, 40


class Interval(Record):
    """Profile-likelihood intervals. The first four fields have the structure of `x`.

    Attributes:
        lower: The lower ends. Both ends are NaN for a parameter that is fixed or a whole number.
        upper: The upper ends.
        open_below: Whether the profile stays under its threshold all the way down. Then `lower` is
            the bound, or `-inf`, and the data alone set no limit there.
        open_above: Likewise.
        level: As it was asked for.
        points: A row for each parameter: where its profile was computed, and then NaN.
        rises: The rise of `fun` at those, as a share of the threshold.
    """

    lower: Any
    upper: Any
    open_below: Any
    open_above: Any
    level: Any
    points: Any
    rises: Any

    def mapped(self, change: Callable[[Any], Any]) -> "Interval":
        """With `change` made to each field that has the structure of `x`."""
        return self.replace(**{name: change(getattr(self, name)) for name in LIKE_X})


def notes(fit: Any) -> list[str]:
    """For each parameter: why it has no standard error, and where its interval does not close."""
    lines = [
        [_NOTES.get(held, "not determined by the data" * math.isinf(error))]
        for held, error in zip(flat(fit.held), flat(fit.stderr), strict=True)
    ]
    if (interval := fit.interval) is not None:
        sides = (
            ("lower", interval.lower, interval.open_below),
            ("upper", interval.upper, interval.open_above),
        )
        for side, ends, are_open in sides:
            for line, end, is_open in zip(lines, flat(ends), flat(are_open), strict=True):
                words = f"has no {side} end" if math.isinf(end) else f"reaches the {side} bound"
                line += [f"the interval {words}"] * bool(is_open)
    return ["; ".join(filter(None, line)) for line in lines]


def table(fit: Any, most: int | None = _MOST_ROWS) -> list[tuple[str, ...]]:
    """A header and a row for each parameter, from one trial's `Result` of NumPy arrays."""
    columns = {
        "parameter": names(fit),
        "value": [f"{value:.10g}" for value in flat(fit.x)],
        "standard error": [f"{error:.5g}" * math.isfinite(error) for error in flat(fit.stderr)],
    }
    if fit.interval is not None:
        columns[f"{100 * fit.interval.level:.4g}% interval"] = _spans(fit)
    rows = list(zip(*columns.values(), notes(fit), strict=True))
    if most and len(rows) > most:
        rows[most:] = [(f"... and {len(rows) - most} more", *[""] * len(columns))]
    return [(*columns, ""), *rows]


def _spans(fit: Any) -> list[str]:
    """Each interval as text, with the digits that tell its ends apart."""

    def span(lower: float, upper: float) -> str:
        share = (
            (upper - lower) / max(abs(lower), abs(upper))
            if -math.inf < lower < upper < math.inf
            else 1
        )
        digits = min(4 - int(math.log10(share)), 15)
        return "" if math.isnan(lower) else f"{lower:.{digits}g} to {upper:.{digits}g}"

    return list(map(span, flat(fit.interval.lower).tolist(), flat(fit.interval.upper).tolist()))


def remarks(fit: Any) -> list[str]:
    """The lines under the table."""
    labels, errors = names(fit), flat(fit.stderr)
    with np.errstate(all="ignore"):
        correlations = np.triu(np.nan_to_num(fit.covariance / errors / errors[:, None]), 1)
    strong = sorted(
        np.argwhere(np.abs(correlations) >= _STRONG), key=lambda pair: -abs(correlations[*pair])
    )
    lines = [
        f"correlation of {labels[i]} and {labels[j]}: {correlations[i, j]:+.4f}"
        for i, j in strong[:_MOST_PAIRS]
    ]
    if fit.dof is None:
        return lines
    return [*lines, f"reduced chi-square {fit.reduced_chi2:.6g}, with {fit.dof} degrees of freedom"]


def rivals(result: Any, best: Any) -> list[str]:
    """A line, if trials fit as well as `best` at parameters that its errors would rule out."""
    count, close = np.size(result.fun), np.finfo(best.fun.dtype).eps ** 0.5
    x, errors = (
        np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(tree)])
        for tree in (result.x, result.stderr)
    )
    own = flat(best.x)
    with np.errstate(invalid="ignore"):
        is_tied = np.ravel(np.abs(result.fun - best.fun) < close * abs(best.fun))
        reach = errors + flat(best.stderr) + close * np.abs(own)
        differs = is_tied[:, None] & (np.abs(x - own) > reach)
    if not differs.any():
        return []
    trial, place = np.argwhere(differs)[0]
    return [
        f"another fit is as good, in {differs.any(1).sum()} of {count} trials: "
        f"trial {trial} has {names(best)[place]} = {x[trial, place]:.6g}"
    ]


def flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def names(fit: Any) -> list[str]:
    def name(path: Any, index: tuple[int, ...]) -> str:
        is_named = path and not isinstance(path[0], jax.tree_util.SequenceKey)
        keys = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = keys if is_named else f"x{jax.tree_util.keystr(path)}"
        return stem + f"{list(index)}" * bool(index)

    leaves = jax.tree.leaves_with_path(fit.x)
    return [name(path, index) for path, leaf in leaves for index in np.ndindex(leaf.shape)]

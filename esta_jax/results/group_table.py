"""A fit with groups at a glance: a row for each group, and what they have in common."""

import collections
import itertools
import math
import operator
from typing import Any

import jax
import numpy as np

from esta_jax.core.status import Status
from esta_jax.results import fits
from esta_jax.results.groups import Groups

_MOST_PARAMETERS, _MOST_ROWS = 8, 60
# A longer table keeps so many of its first groups, of the failed ones, and of the poorest fits.
_FIRST, _FAILED, _POOREST = 10, 45, 5
_LEAST_DIGITS, _MOST_DIGITS = 4, 12


def has_groups(result: Any) -> bool:
    """Whether it can be shown as a table. Not if the user has indexed one of its axes away."""
    if result._groups is None or result.stderr is None:
        return False
    return np.ndim(result.fun) >= result._axes.has_trials and result._groups.match(result)


def apart(result: Any) -> Any:
    """A `Result` of NumPy arrays in the form of separate fits, with only what a table shows.

    With `shared`, each group repeats the shared parameters and the figures of the whole fit.
    """
    result = result.replace(history=None, minima=None, covariance=None, covariance_factor=None)
    if result.interval is not None:
        result = result.replace(interval=result.interval.replace(points=None, rises=None))
    if result._groups.shared is None:
        return result
    count, axes = len(result.groups), np.ndim(result.fun)
    axis = axes - result._axes.has_trials

    def spread(leaf: Any, is_shared: bool = True) -> np.ndarray:
        if is_shared:
            return np.repeat(np.expand_dims(leaf, axis), count, axis)
        return np.moveaxis(leaf, axes, axis)

    def like_x(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, map(spread, leaves, result._groups.shared))

    shapes = [leaf.shape for leaf in jax.tree.leaves(result.x)]
    ends = np.cumsum([math.prod(shape[axes:]) for shape in shapes])
    reasons = like_x(list(map(np.reshape, np.split(result.reasons, ends[:-1], -1), shapes)))
    trees = {name: like_x(getattr(result, name)) for name in ("x", "stderr", "held")}
    if (interval := result.interval) is not None:
        trees["interval"] = interval.mapped(like_x).replace(level=spread(interval.level))
    figures = jax.tree.map(spread, result.replace(reasons=None, **dict.fromkeys(trees)))
    reasons = fits.flat(reasons, axes + 1)
    return figures.replace(**trees, reasons=reasons, _groups=Groups(result.groups))


class GroupTable:
    """`trials` is what `apart` returns, without axes of the user's own.

    Attributes:
        best: The best trial of each group.
    """

    def __init__(self, trials: Any, is_shared: bool) -> None:
        self._trials, self._is_shared = trials, is_shared
        self.best = trials.best()
        self._is_fitted = self.best.fun < np.inf
        self._fitted = np.flatnonzero(self._is_fitted)
        self._first = self.fit(self._fitted[0] if self._fitted.size else 0)
        self._names = fits.names(self._first)
        self._is_common = self._common()

    def fit(self, place: int) -> Any:
        """The best trial of one group."""
        return _at(self.best, place)

    def notes(self, place: int) -> list[str]:
        """One for each parameter. Of a group that has no fit, the status says all."""
        return fits.notes(self.fit(place)) if self._is_fitted[place] else [""] * len(self._names)

    def rivals(self, place: int) -> list[str]:
        return fits.rivals(_at(self._trials, place), self.fit(place))

    def note(self, place: int, columns: Any = None) -> str:
        """The notes on these parameters, or on all. Each is said once."""
        notes, names = self.notes(place), collections.defaultdict(list)
        for column in range(len(notes)) if columns is None else columns:
            for words in filter(None, notes[column].split("; ")):
                names[words].append(self._names[column])
        parts = [f"{words}: {', '.join(own)}" for words, own in names.items()]
        return "; ".join(parts + ["another fit is as good"] * bool(self.rivals(place)))

    def shown(self, is_whole: bool = False) -> tuple[list[tuple[str, ...]], list[str]]:
        """A header and the rows; and the lines under them."""
        own, count = np.flatnonzero(~self._is_common), len(self.best.groups)
        columns, places = own, np.arange(count)
        if not is_whole:
            columns = np.flatnonzero(
                fits.shortened(self._first, _MOST_PARAMETERS, ~self._is_common)
            )
            places = places if count <= _MOST_ROWS else self._telling()
        cells = [self._cells(place, columns) for place in places.tolist()]
        rows = [tuple(text for _, text in row) for row in cells]

        lines = [self._line(column) for column in np.flatnonzero(self._is_common).tolist()]
        if self._is_shared:
            lines += fits.goodness(self._first)
        if len(columns) < len(own):
            lines.append(f"... and {len(own) - len(columns)} more parameters, in to_frame()")
        if len(places) < count:
            failed = np.sum(~np.delete(self.best.success, places)) * (not self._is_shared)
            share = f", of which {failed:,} had no success" * bool(failed)
            lines.append(f"... and {count - len(places):,} more groups{share}, in to_frame()")
        return [tuple(title for title, _ in cells[0]), *rows], lines

    def _cells(self, place: int, columns: np.ndarray) -> list[tuple[str, str]]:
        """One row, with the title of each cell."""
        fit, is_fitted = self.fit(place), bool(self._is_fitted[place])
        values, errors = fits.flat(fit.x), fits.flat(fit.stderr)
        spans = fit.interval and fits.spans(fit)
        cells = [("group", label_text(self.best.groups[place]))]
        for i in columns:
            cells.append((self._names[i], _with_error(values[i], errors[i]) * is_fitted))
            cells += [(fits.interval_title(fit), spans[i])] if spans else []
        if not self._is_shared:
            cells.append(("r_squared", f"{fit.r_squared:z.4f}" * math.isfinite(fit.r_squared)))
            cells.append(("status", Status(int(fit.status)).name))
        return [*cells, ("", self.note(place, columns))]

    def _line(self, column: int) -> str:
        fit = self._first
        estimate = _with_error(fits.flat(fit.x)[column], fits.flat(fit.stderr)[column])
        span = fit.interval and fits.spans(fit)[column]
        parts = estimate, span and f"{fits.interval_title(fit)} {span}", fits.notes(fit)[column]
        return f"in all groups, {self._names[column]} = {'; '.join(filter(None, parts))}"

    def _common(self) -> np.ndarray:
        """The parameters that are shared or fixed. Part of an array is known so by its values."""
        if self._fitted.size < 2:
            return np.zeros(len(self._names), bool)
        best = self.best
        x, errors, held = (fits.flat(t, 1)[self._fitted] for t in (best.x, best.stderr, best.held))
        is_same = (x == x[0]) & ((errors == errors[0]) | np.isnan(errors))
        return np.all(is_same & (self._is_shared | (held == fits.FIXED)), 0)

    def _telling(self) -> np.ndarray:
        """The places of the groups that a shortened table shows. No status crowds out another."""
        best, first = self.best, np.arange(_FIRST)
        if self._is_shared:
            return np.arange(_MOST_ROWS)
        kinds = [np.flatnonzero(best.status == s) for s in np.unique(best.status[~best.success])]
        in_turn = itertools.chain.from_iterable(itertools.zip_longest(*kinds))
        failed = [place for place in in_turn if place is not None][:_FAILED]
        poorest = np.argsort(np.where(best.success, best.r_squared, np.nan))[:_POOREST]
        return np.unique([*first, *failed, *poorest])


def label_text(label: Any) -> str:
    """A line break or a control character is spelt out."""
    text = str(label)
    return text if text.isprintable() else repr(text)[1:-1]


def _at(result: Any, place: int) -> Any:
    return jax.tree.map(operator.itemgetter(place), result.replace(_groups=None))


def _with_error(value: float, error: float) -> str:
    """The value has the digits that reach the second of its error."""
    if not math.isfinite(error):
        return f"{value:.{_LEAST_DIGITS + 2}g}"
    digits = _MOST_DIGITS
    if error and value and math.isfinite(value):
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:.{min(max(digits, _LEAST_DIGITS), _MOST_DIGITS)}g} ± {error:.2g}"

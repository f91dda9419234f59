"""A fit at a glance: its values with their errors, the strong correlations, and its goodness."""

import enum
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from esta_jax.core.pytree import Record
from esta_jax.results.propagation import factor_of

# The values of `Result.held`. They are stored in files, so they never change.
FREE, FIXED, ON_A_BOUND, INTEGER, AT_A_WALL = range(5)

LIKE_X = ("lower", "upper", "open_below", "open_above")

_NOTES = {
    FIXED: "fixed",
    ON_A_BOUND: "on its bound",
    INTEGER: "a whole number",
    AT_A_WALL: "at a wall, where the function jumps or ends",
}
_STRONG, _MOST_PAIRS, _MOST_ROWS = 0.9, 5, 40
MEASURES = ("r_squared", "aic", "bic")
# The errors of an exact fit are at most so many roundings of its largest parameter.
_EXACT = 100


class Reason(enum.IntFlag):
    """The flags of `Result.reasons`. They are stored in files, so they never change."""

    NO_FIT = 1
    NOT_A_MINIMUM = 2
    NO_BUDGET = 4
    RAISED = 8
    NO_NOISE = 16
    NO_DERIVATIVE = 32
    ON_A_KINK = 64
    LOWER_VALUE = 128
    ROUNDING = 256
    UNSETTLED = 512

    def where(self, xp: Any, flags: Any) -> Any:
        return xp.where(flags, np.int32(self), np.int32(0))


_REASONS = {
    Reason.NO_FIT: "no error, as the run found no valid point",
    Reason.NOT_A_MINIMUM: "the run ended short of the minimum, so there is no error or interval",
    Reason.NO_BUDGET: "max_evals left too few calls for the rest",
    Reason.RAISED: "the function raised an error near the minimum",
    Reason.NO_NOISE: "too few residuals are left to measure the noise",
    Reason.NO_DERIVATIVE: "no error, as the function has no derivative here",
    Reason.ON_A_KINK: "on a kink or a flat floor, where the Hessian gives no error",
    Reason.LOWER_VALUE: "no interval, as a profile found a lower value than this fit's",
    Reason.ROUNDING: "no interval, as rounding hides the profile: use float64",
    Reason.UNSETTLED: "a profile did not settle, so that end of the interval is missing",
}


class Interval(Record):
    """Profile-likelihood intervals. The first four fields have the structure of `x`.

    Attributes:
        lower: The lower ends. Both ends are NaN for a parameter that is fixed or an integer.
            For any other NaN, the printed table gives the reason.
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
    """For each parameter: why an error or an interval is missing, and where one stays open."""
    lines = [
        [_NOTES.get(held, "not determined by the data" * math.isinf(error))]
        for held, error in zip(flat(fit.held), flat(fit.stderr), strict=True)
    ]
    if fit.reasons is not None:
        for line, flags in zip(lines, fit.reasons.tolist(), strict=True):
            line += [words for reason, words in _REASONS.items() if reason & flags]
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


def table(fit: Any, is_whole: bool = False) -> list[tuple[str, ...]]:
    """A header and a row for each parameter, from one trial's `Result` of NumPy arrays."""
    columns = {
        "parameter": names(fit),
        "value": [f"{value:.10g}" for value in flat(fit.x)],
        "standard error": [f"{error:.5g}" * math.isfinite(error) for error in flat(fit.stderr)],
    }
    if fit.interval is not None:
        columns[interval_title(fit)] = spans(fit)
    every = zip(shortened(fit, _MOST_ROWS) | is_whole, *columns.values(), notes(fit), strict=True)
    rows = [(*columns, "")]
    for is_shown, run in itertools.groupby(every, operator.itemgetter(0)):
        own = [row[1:] for row in run]
        noted = sum(bool(row[-1]) for row in own)
        gap = f"... and {len(own)} more", *[""] * (len(columns) - 1)
        rows += own if is_shown else [(*gap, f"{noted} with a note" * bool(noted))]
    return rows


def shortened(fit: Any, most: int, among: Any = True) -> np.ndarray:
    """Flags for about the `most` parameters. Only the longest arrays lose any, and none all."""
    ranks = np.concatenate([np.arange(leaf.size) for leaf in jax.tree.leaves(fit.x)])
    ordered = np.sort(ranks[np.broadcast_to(among, ranks.shape)])
    return among & (ranks < (max(ordered[most], 1) if len(ordered) > most else np.inf))


def interval_title(fit: Any) -> str:
    return f"{100 * fit.interval.level:.4g}% interval"


def spans(fit: Any) -> list[str]:
    """Each interval as text, with the digits that tell its ends apart."""

    def span(lower: float, upper: float) -> str:
        share = (
            (upper - lower) / max(abs(lower), abs(upper))
            if -math.inf < lower < upper < math.inf
            else 1
        )
        digits = min(4 - int(math.log10(share)), 15)
        is_missing = math.isnan(lower) and math.isnan(upper)
        return "" if is_missing else f"{lower:.{digits}g} to {upper:.{digits}g}"

    return list(map(span, flat(fit.interval.lower).tolist(), flat(fit.interval.upper).tolist()))


def remarks(fit: Any) -> list[str]:
    """The lines under the table."""
    labels = names(fit)
    with np.errstate(all="ignore"):
        directions = factor_of(fit.covariance, fit.covariance_factor) / flat(fit.stderr)[:, None]
        correlations = np.triu(np.nan_to_num(directions @ directions.T), 1)
    strong = sorted(
        np.argwhere(np.abs(correlations) >= _STRONG), key=lambda pair: -abs(correlations[*pair])
    )
    lines = [
        f"correlation of {labels[i]} and {labels[j]}: {correlations[i, j]:+.4f}"
        for i, j in strong[:_MOST_PAIRS]
    ]
    return lines + goodness(fit)


def goodness(fit: Any) -> list[str]:
    """The lines that say how well it fits."""
    if fit.dof is None:
        return measures(fit)
    line = f"reduced chi-square {fit.reduced_chi2:.6g}, with {fit.dof} degrees of freedom"
    return [line, *measures(fit)]


def measures(fit: Any) -> list[str]:
    """A line, unless the fit has none of them."""
    values = {name: value for name in MEASURES if (value := getattr(fit, name)) is not None}
    # The criteria are compared by their differences, so their decimals count at any size.
    known = [
        f"{name} {value:z.{6 if name == 'r_squared' else 2}f}"
        for name, value in values.items()
        if np.isfinite(value)
    ]
    return [", ".join(known)] * bool(known)


def rivals(result: Any, best: Any) -> list[str]:
    """A line, if trials fit as well as `best` at parameters that its errors would rule out."""
    count, eps = np.size(result.fun), np.finfo(best.fun.dtype).eps
    x, errors = (flat(t, np.ndim(result.fun)).reshape(count, -1) for t in (result.x, result.stderr))
    own, close = flat(best.x), eps**0.5
    with np.errstate(invalid="ignore"):
        is_tied = np.ravel(np.abs(result.fun - best.fun) < close * abs(best.fun))
        # The values of exact fits are only rounding, and so are their errors.
        is_exact = np.fmax.reduce(errors, 1) <= _EXACT * eps * np.max(np.abs(x), 1)
        is_tied |= (
            is_exact
            & (result.dof is not None)
            & np.any(is_exact & (np.ravel(result.fun) == best.fun))
        )
        reach = errors + flat(best.stderr) + close * np.abs(own)
        differs = is_tied[:, None] & (np.abs(x - own) > reach)
    if not differs.any():
        return []
    trial, place = np.argwhere(differs)[0]
    return [
        f"another fit is as good, in {differs.any(1).sum()} of {count} trials: "
        f"trial {trial} has {names(best)[place]} = {x[trial, place]:.6g}"
    ]


def flat(tree: Any, axes: int = 0) -> np.ndarray:
    """The leaves side by side. So many leading `axes` stay."""
    leaves = jax.tree.leaves(tree)
    return np.concatenate([np.reshape(leaf, (*np.shape(leaf)[:axes], -1)) for leaf in leaves], -1)


def names(fit: Any) -> list[str]:
    def name(path: Any, index: tuple[int, ...]) -> str:
        is_named = path and not isinstance(path[0], jax.tree_util.SequenceKey)
        keys = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = keys if is_named else f"x{jax.tree_util.keystr(path)}"
        return stem + f"{list(index)}" * bool(index)

    leaves = jax.tree.leaves_with_path(fit.x)
    return [name(path, index) for path, leaf in leaves for index in np.ndindex(leaf.shape)]

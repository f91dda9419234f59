"""The values of a warm start, which are trusted until a call of `fun` disproves one."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from esta_jax.inputs.call import Call, Evaluated
from esta_jax.inputs.layout import Layout

# Once so many have been disproved, the rest are dropped too.
_MOST_DISPROVED = 3
# The best one is in doubt if values as near as a finite difference jump by this many times what
# their own scatter explains, or a slope of the largest value over the box.
_JUMP = 10
# One is disproved if it is off by this many times the difference between two new values.
_NOISES = 100
# A value that was printed with six digits is replaced without a warning.
_PRINTED = 1e-5


def is_rounding(given: Any, measured: Any, values: np.ndarray) -> Any:
    """Whether the two agree but for rounding. Near 0, that is a share of the usual `values`."""
    eps = np.finfo(values.dtype).eps
    sizes = np.abs(values[np.isfinite(values)])
    usual = np.median(sizes) if len(sizes) else 0
    with np.errstate(invalid="ignore"):
        return np.isclose(measured, given, rtol=eps**0.75, atol=eps * usual)


def warn_of_disproof(layout: Layout, x: np.ndarray, given: float, measured: float) -> None:
    if not abs(given - measured) <= _PRINTED * abs(given) < np.inf:
        warnings.warn(
            f"evaluated has the value {given:.9g} at x = {layout.unflatten(x)!r}, but fun gives "
            f"{measured:.9g} there. That value is dropped. Are the others of this function?",
            RuntimeWarning,
            stacklevel=2,
        )


class Checks(NamedTuple):
    """What a trial has learnt of them.

    Attributes:
        values: For each, the value that has stood a check or has replaced it; or else NaN.
        lowest: The best point that the trial has paid for, and its answer.
    """

    values: np.ndarray
    lowest: np.ndarray


class Claims:
    """A call's `evaluated`, for a Python function, which is not called there without a reason."""

    def __init__(self, call: Call[Any]) -> None:
        assert call.evaluated is not None
        self._limits, space = call.inputs.limits, call.inputs.space
        order = call.evaluated.ranking(self._limits)
        self._points, self._answers = (part[order] for part in call.evaluated)
        self._half = np.nan_to_num(space.upper / 2 - space.lower / 2, posinf=1)
        self._values, self._layout = self._answers[:, 0], call.static.layout
        self._largest = np.max(abs(self._values), initial=0, where=np.isfinite(self._values))

    def unchecked(self) -> Checks:
        first = np.hstack([self._points[0], self._answers[0]])
        first[self._points.shape[1] :] = np.nan
        return Checks(np.full_like(self._values, np.nan), first)

    def trusted(self, checks: Checks) -> Evaluated:
        """With the true values in place of those that are disproved."""
        answers, is_checked = self._answers.copy(), ~np.isnan(checks.values)
        answers[is_checked, 0] = checks.values[is_checked]
        is_kept = is_checked | self._is_open(checks)
        return Evaluated(self._points[is_kept], answers[is_kept])

    def with_lowest(self, checks: Checks) -> Evaluated:
        """All that a new start is to know."""
        paid = np.split(checks.lowest[None], [self._points.shape[1]], axis=1)
        return Evaluated(*map(np.vstack, zip(self.trusted(checks), paid, strict=True)))

    def paid(self, checks: Checks, points: np.ndarray, answers: np.ndarray) -> Checks:
        rows = np.hstack([points, answers[:, : self._answers.shape[1]]])
        return checks._replace(lowest=self._best(np.vstack([checks.lowest, rows])))

    def suspect(self, checks: Checks, points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        """The trial's best point, if it is a given one that these new values put in doubt."""
        row = np.argmin(self._is_disproved(checks))
        x, given, eps = self._points[row], self._values[row], np.finfo(points.dtype).eps
        if not (self._is_open(checks)[row] and np.isfinite(given)):
            return None
        with np.errstate(all="ignore"):
            gaps = np.fmax.reduce(abs(points - x) / np.maximum(abs(x), self._half), 1, initial=0)
            is_near = (gaps < 10 * eps**0.5) & np.isfinite(values)
            near, gaps = values[is_near], gaps[is_near]
            if not len(near):
                return None
            explained = np.maximum(gaps * np.maximum(self._largest, abs(near)), np.ptp(near))
            jumps = abs(near - given) > _JUMP * explained
        if not np.any(jumps & ~is_rounding(given, near, self._values)):
            return None
        claim = np.hstack([x, self._answers[row]])
        return x if np.array_equal(self._best(np.vstack([checks.lowest, claim])), claim) else None

    def checked(self, checks: Checks, x: np.ndarray, repeats: Any) -> tuple[Checks, bool]:
        """With two new values at `x`; and whether they disprove a given one there."""
        is_here = np.all(self._points == x, 1) & self._is_open(checks)
        if not is_here.any():
            return checks, False
        given = self._values[np.argmax(is_here)]
        low, high = np.sort(np.where(np.isnan(repeats), np.inf, repeats)).astype(x.dtype)
        is_noise = low < np.inf and abs(low - given) <= _NOISES * (high - low)
        if is_noise or is_rounding(given, low, self._values):
            return checks._replace(values=np.where(is_here, self._values, checks.values)), False
        warn_of_disproof(self._layout, x, given, low)
        return checks._replace(values=np.where(is_here, low, checks.values)), True

    def _is_open(self, checks: Checks) -> np.ndarray:
        """Which are still taken on trust."""
        return np.isnan(checks.values) & (self._is_disproved(checks).sum() < _MOST_DISPROVED)

    def _is_disproved(self, checks: Checks) -> np.ndarray:
        return ~np.isnan(checks.values) & (checks.values != self._values)

    def _best(self, rows: np.ndarray) -> np.ndarray:
        n = self._points.shape[1]
        return rows[Evaluated(rows[:, :n], rows[:, n:]).ranking(self._limits)[0]]

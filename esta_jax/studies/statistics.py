"""Figures across trials, and Wilcoxon's rank-sum test."""

from collections.abc import Iterable

import numpy as np

VERDICTS = ("better", "same", "worse")
LEVEL = 0.05
# Up to this many values in both samples together, p is exact.
_MOST_FOR_EXACT = 50


def mean(values: np.ndarray) -> float:
    """The mean, in float64."""
    with np.errstate(all="ignore"):
        return float(np.mean(values, dtype=np.float64))


def median(values: np.ndarray) -> float:
    """The median, in which NaN counts as the highest value."""
    with np.errstate(all="ignore"):
        return float(np.median(_ranked(values)))


def deviation(values: np.ndarray) -> float | None:
    """The sample standard deviation, which one trial does not have."""
    with np.errstate(all="ignore"):
        return float(np.std(values, ddof=1, dtype=np.float64)) if len(values) > 1 else None


def verdict(values: np.ndarray, reference: np.ndarray, level: float = LEVEL) -> str:
    """Whether `values` are significantly lower than `reference`, higher, or neither."""
    difference, p = rank_sum(values, reference)
    if not p < level:
        return "same"
    return "better" if difference < 0 else "worse"


def rank_sum(values: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """How far the rank sum of `values` is above its expectation, and the two-sided p."""
    from scipy.stats import mannwhitneyu, rankdata  # Slow to import.

    values, reference = _ranked(values), _ranked(reference)
    # The form of the test that corrects for ties: many trials end on exactly the same value.
    test = mannwhitneyu(values, reference, alternative="two-sided", method="asymptotic")
    difference = float(test.statistic - len(values) * len(reference) / 2)
    if len(values) + len(reference) > _MOST_FOR_EXACT:
        return difference, float(test.pvalue)
    return difference, _exact_p(rankdata(np.concatenate([values, reference])), len(values))


def holm(p: np.ndarray) -> np.ndarray:
    """The p-values of a family of tests, adjusted by Holm's step-down method."""
    order, adjusted = np.argsort(p, kind="stable"), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def tally(verdicts: Iterable[str]) -> tuple[int, ...]:
    """How many are better, the same and worse."""
    return tuple(map(list(verdicts).count, VERDICTS))


def _exact_p(ranks: np.ndarray, size: int) -> float:
    """The share of all choices of `size` ranks with a sum as extreme as that of the first ones.

    SciPy's exact method ignores ties, and its permutations list every choice: 1e14 for 25 of 50.
    """
    doubled = np.rint(2 * ranks).astype(int)  # Tied values share ranks that may end in a half.
    ways = np.zeros((size + 1, doubled.sum() + 1), np.int64)  # By the count chosen, and their sum.
    ways[0, 0] = 1
    for rank in doubled:
        ways[1:, rank:] += ways[:-1, :-rank].copy()
    seen = doubled[:size].sum()
    tail = min(ways[size, : seen + 1].sum(), ways[size, seen:].sum())
    return min(1.0, float(2 * tail / ways[size].sum()))


def _ranked(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.inf, values).astype(np.float64)

"""Figures across trials, Wilcoxon's rank-sum test, and Friedman's as Demšar (2006) lays it out."""

import dataclasses
import itertools
from collections.abc import Iterable

import numpy as np

from esta_jax.studies.table import Table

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


@dataclasses.dataclass(frozen=True)
class Friedman:
    """What `Study.friedman` returns.

    Attributes:
        p: The chance of mean ranks this far apart if all solvers were equally good.
        statistic: Friedman's chi-squared, corrected for ties.
        problems: How many were ranked.
        ranks: Each solver's mean rank, from the best. The best possible is 1.
        comparisons: For each pair, `z` of the difference in mean rank, its two-sided `p`, that p
            after Holm's correction, and the verdict on `solver`. All are `same` unless Friedman's
            test itself rejects.
        critical_difference: The difference in mean rank at which Holm's procedure stopped
            rejecting: the compared pairs that are further apart differ significantly.
        level: That of the verdicts.
    """

    p: float
    statistic: float
    problems: int
    ranks: dict[str, float]
    comparisons: Table = dataclasses.field(repr=False)
    critical_difference: float
    level: float

    @classmethod
    def of(
        cls,
        problems: list[list[list[float]]],
        solvers: list[str],
        reference: str | None,
        level: float,
    ) -> "Friedman":
        """Each problem has a row of values for each dimension, with a column for each solver."""
        from scipy.stats import chi2, norm, rankdata  # Slow to import.

        mean_ranks = np.array([rankdata(values, axis=1).mean(axis=0) for values in problems])
        count, k = mean_ranks.shape
        # A lone problem has no test to be ranked for, and keeps its mean ranks.
        centred = (rankdata(mean_ranks, axis=1) if count > 1 else mean_ranks) - (k + 1) / 2
        # SciPy's `friedmanchisquare` takes neither two solvers nor a table of nothing but ties.
        spread = np.sum(centred**2)
        statistic = float((k - 1) * np.sum(centred.sum(axis=0) ** 2) / spread) if spread else 0.0
        p = float(chi2.sf(statistic, k - 1))
        means = (centred.mean(axis=0) + (k + 1) / 2).tolist()
        ranks = dict(sorted(zip(solvers, means, strict=True), key=lambda item: item[1]))

        compared = list(itertools.combinations(ranks, 2))
        if reference is not None:
            compared = [(solver, reference) for solver in ranks if solver != reference]
        error = np.sqrt(k * (k + 1) / (6 * count))
        z = np.array([ranks[solver] - ranks[other] for solver, other in compared]) / error
        alone = 2 * norm.sf(np.abs(z))
        adjusted = holm(alone)
        verdicts = np.where(
            (adjusted < level) & (p < level), np.where(z < 0, "better", "worse"), "same"
        )
        columns = (column.tolist() for column in (z, alone, adjusted, verdicts))
        rows = [(*pair, *figures) for pair, *figures in zip(compared, *columns, strict=True)]
        table = Table(("solver", "against", "z", "p", "p_holm", "verdict"), rows)
        critical = error * norm.isf(level / 2 / max(int(np.sum(adjusted >= level)), 1))
        return cls(p, statistic, count, ranks, table, float(critical), level)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(one._repr_html_() for one in self._tables())

    def _tables(self) -> list[Table]:
        test = ("Friedman", self.problems, self.statistic, self.p)
        return [
            Table(("test", "problems", "chi_squared", "p"), [test]),
            Table(("solver", "mean_rank"), list(self.ranks.items())),
            self.comparisons,
        ]

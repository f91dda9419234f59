"""Friedman's test of several solvers over several problems, as Demšar (2006) lays it out."""

import dataclasses
import itertools

import numpy as np

from esta_jax.studies import statistics
from esta_jax.studies.table import Table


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
        adjusted = statistics.holm(alone)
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

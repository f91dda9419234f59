"""The cells of a study, and its tables."""

import dataclasses
import os
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from esta_jax.core import checks
from esta_jax.results.summary import frame, html_table
from esta_jax.studies import ioh, runtimes, statistics
from esta_jax.studies.cell import Cell, Key
from esta_jax.studies.inputs import listed
from esta_jax.studies.statistics import Friedman
from esta_jax.studies.store import Store
from esta_jax.studies.table import Row, Score, Table, printable, with_best


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """What `compare` returns. `study[solver, problem, dim]` is one `Cell`.

    Attributes:
        cells: The cells that ended, in the order of the tables.
        failures: The error of each that did not, by `(solver, problem, dim)`.
    """

    cells: Sequence[Cell]
    failures: dict[Key, str] = dataclasses.field(default_factory=dict)

    @property
    def solvers(self) -> list[str]:
        """The labels of the solvers that have a cell."""
        return list(dict.fromkeys(cell.solver for cell in self.cells))

    def __getitem__(self, key: tuple[str, str, int]) -> Cell:
        for cell in self.cells:
            if cell.key == key:
                return cell
        known = f", such as {tuple(self.cells[0].key)}" if self.cells else ""
        reason = self.failures.get(key, f"A key is (solver, problem, dim){known}.")  # type: ignore[call-overload]
        raise KeyError(f"No cell {key!r}. {reason}")

    def summary(self, reference: str | None = None, level: float = statistics.LEVEL) -> Table:
        """One row for each cell.

        `mean`, `sd` and `median` are of the final values. `grad_norm`, `evals` and `seconds` are
        means for a trial. `ranksum` is the verdict against `reference`, or the first solver.
        `error` is the median of `f - f_min`, where the minimum is known.
        """
        verdicts = self._verdicts(self._reference(reference), level)
        rows = [
            (
                cell.problem,
                cell.dim,
                cell.solver,
                statistics.mean(cell.fun),
                statistics.deviation(cell.fun),
                statistics.median(cell.fun),
                statistics.mean(cell.grad_norm),
                round(statistics.mean(cell.evals)),
                cell.seconds / len(cell.fun),
                verdicts.get(cell.key, ""),
                None if cell.error is None else statistics.median(cell.error),
            )
            for cell in self.cells
        ]
        figures = ("mean", "sd", "median", "grad_norm", "evals", "seconds", "ranksum", "error")
        return Table(("problem", "dim", "solver", *figures), rows)

    def ranksum(self, reference: str | None = None, level: float = statistics.LEVEL) -> Table:
        """On how many problems each solver is better than `reference`, the same, and worse.

        The test is Wilcoxon's two-sided rank-sum test on the final values, at `level`. Trials that
        reached the study's `target` count as tied.
        """
        reference = self._reference(reference)
        rows: list[Row] = [
            (solver, reference, dim, *counts)
            for (solver, dim), counts in tallies(self, [reference], level).items()
        ]
        return Table(("solver", "against", "dim", *statistics.VERDICTS), rows)

    def table(
        self, reference: str | None = None, level: float = statistics.LEVEL, *, tol: float = 0.0
    ) -> Table:
        """The table that papers print, with a row for each problem and a column for each solver.

        An entry is the mean ± the standard deviation of the errors `f - f_min`, or of the values
        where no minimum is known. The lowest mean of a row is bold, or starred in plain text. The
        marks (+), (=) and (-) say whether the rank-sum test finds the solver better than
        `reference`, the same or worse, and the last row counts them.

        Args:
            reference: The default is the first solver.
            level: That of the test.
            tol: Errors smaller than this count as 0. The CEC competitions use 1e-8.
        """
        reference, solvers = self._reference(reference), self.solvers
        tol = checks.nonnegative_setting("tol", tol)
        rounded = Study([_rounded_to_minimum(cell, tol) for cell in self.cells])
        verdicts = rounded._verdicts(reference, level)
        scores: dict[tuple[str, int], dict[str, Score]] = {}
        for cell in rounded.cells:
            values = cell.fun if cell.error is None else cell.error
            scores.setdefault((cell.problem, cell.dim), {})[cell.solver] = Score(
                statistics.mean(values), statistics.deviation(values), verdicts.get(cell.key)
            )
        rows: list[Row] = [
            (*problem, *with_best([row.get(solver) for solver in solvers]))
            for problem, row in scores.items()
        ]

        def total(solver: str) -> str:
            counts = statistics.tally(one for key, one in verdicts.items() if key.solver == solver)
            return "reference" if solver == reference else "/".join(map(str, counts))

        totals = [("wins/ties/losses", None, *map(total, solvers))] if verdicts else []
        return Table(("problem", "dim", *solvers), [*rows, *totals], bool(totals))

    def friedman(
        self,
        reference: str | None = None,
        level: float = statistics.LEVEL,
        *,
        dim: int | None = None,
    ) -> Friedman:
        """Friedman's test over the problems' medians, the mean ranks, and Holm's comparisons.

        Args:
            reference: Compare the other solvers with this one. By default all pairs are compared.
            level: The chance of any false verdict among the comparisons.
            dim: Use only this dimension. By default a problem counts once, by the solvers' mean
                ranks over its dimensions, since those are not independent of one another.
        """
        level = checks.probability("level", level)
        reference = None if reference is None else self._reference(reference)
        medians: dict[str, list[list[float]]] = {}
        for block in self._blocks(dim):
            row = [statistics.median(_compared(cell)) for cell in block]
            medians.setdefault(block[0].problem, []).append(row)
        if len(self.solvers) < 2 or not medians:
            raise ValueError(
                "Friedman's test needs two solvers or more, and a problem on which all of them "
                f"ran. This study has {len(self.solvers)} and {len(medians)}."
            )
        if len(medians) == 1:
            warnings.warn(
                "This study has one problem, so Friedman's test gives the ranks but can find no "
                "difference. Add problems, or use ranksum() to compare the solvers on this one.",
                stacklevel=2,
            )
        return Friedman.of(list(medians.values()), self.solvers, reference, level)

    def ecdf(self, evals: Any = None, targets: Any = None, *, dim: int | None = None) -> Table:
        """The share of all (problem, trial, target) triples that each solver has reached.

        Problems count if their minimum is known and all solvers ran on them.

        Args:
            evals: The budgets at which to count. The default is each power of 10, and the end.
            targets: The errors `f - f_min` to be reached. By default COCO's 51, 1e2 to 1e-8.
            dim: Use only this dimension.
        """
        needed, last = needed_evals(self, targets, dim)
        if evals is None:
            evals = [*(10**power for power in range(1, len(str(last - 1)))), last]
        budgets = [checks.integer("evals", one) for one in listed("evals", evals)]
        rows = [
            (solver, budget, float(np.mean(counts <= budget)))
            for solver, counts in needed.items()
            for budget in budgets
        ]
        return Table(("solver", "evals", "share"), rows)

    def ert(self, targets: Any = 1e-8) -> Table:
        """The expected running time to each error in `targets`, for each cell with an `f_min`.

        It is what all trials spent until they reached the target or ended, divided by the number
        that `reached` it, and infinite if none did.
        """
        targets = runtimes.read_targets(targets)
        rows: list[Row] = []
        for (cell,) in _with_minimum([[cell] for cell in self.cells]):
            for target, needed in zip(targets, runtimes.of(cell, targets).T, strict=True):
                figures = runtimes.expected(needed, cell.evals), int(np.isfinite(needed).sum())
                rows.append((cell.problem, cell.dim, cell.solver, float(target), *figures))
        return Table(("problem", "dim", "solver", "target", "ert", "reached"), rows)

    def to_ioh(self, folder: str | os.PathLike[str]) -> None:
        """Write the trials' convergence curves in IOHprofiler's format, for IOHanalyzer.

        The values are errors `f - f_min` where the minimum is known.
        """
        ioh.write(self.cells, folder)

    def __str__(self) -> str:
        tables = [table for table in (self.summary(), self.ranksum()) if table.rows]
        failed = "\n".join(printable(f"Failed: {key}: {why}") for key, why in self.failures.items())
        return "\n\n".join(filter(None, [*map(str, tables), failed]))

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each trial. `summary().to_frame()` has each cell."""
        rows = [
            (*cell.key, trial, *figures)
            for cell in self.cells
            for trial, figures in enumerate(
                zip(cell.fun, cell.grad_norm, cell.evals, _errors(cell), strict=True)
            )
        ]
        return frame(rows, (*Key._fields, "trial", "fun", "grad_norm", "evals", "error"))

    def _repr_html_(self) -> str:
        tables = [table._repr_html_() for table in (self.summary(), self.ranksum()) if table.rows]
        failed = [(str(key), why) for key, why in self.failures.items()]
        return "".join(tables) + html_table([("failed", "error"), *failed]) * bool(failed)

    def __repr__(self) -> str:
        return f"<Study of {len(self.cells)} cells, {len(self.failures)} failed>"

    def _reference(self, label: str | None) -> str:
        if label is None:
            return self.cells[0].solver if self.cells else ""
        return label if label in self.solvers else checks.one_of("reference", label, self.solvers)

    def _verdicts(self, reference: str, level: float) -> dict[Key, str]:
        level = checks.probability("level", level)
        rivals = {cell.key[1:]: cell for cell in self.cells if cell.solver == reference}
        return {
            cell.key: statistics.verdict(_compared(cell), _compared(rivals[cell.key[1:]]), level)
            for cell in self.cells
            if cell.solver != reference and cell.key[1:] in rivals
        }

    def _blocks(self, dim: int | None) -> list[list[Cell]]:
        """The cells of each problem on which all solvers ran, in the order of `solvers`."""
        dims, solvers = sorted({cell.dim for cell in self.cells}), self.solvers
        if dim is not None and dim not in dims:
            raise ValueError(f"This study has no cell with dim={dim!r}. It has {dims}.")
        blocks: dict[tuple[str, int], list[Cell]] = {}
        for cell in sorted(self.cells, key=lambda cell: solvers.index(cell.solver)):
            if dim in (None, cell.dim):
                blocks.setdefault((cell.problem, cell.dim), []).append(cell)
        return [block for block in blocks.values() if len(block) == len(solvers)]


def needed_evals(study: Study, targets: Any, dim: int | None) -> tuple[dict[str, np.ndarray], int]:
    """Each solver's sorted running times over all triples, and the most that any trial spent."""
    targets = runtimes.read_targets(runtimes.TARGETS if targets is None else targets)
    blocks = _with_minimum(study._blocks(dim))
    needed = {
        cells[0].solver: np.sort(np.vstack([runtimes.of(one, targets) for one in cells]), None)
        for cells in zip(*blocks, strict=True)
    }
    return needed, max(int(cell.evals.max()) for block in blocks for cell in block)


def _with_minimum(blocks: list[list[Cell]]) -> list[list[Cell]]:
    known = [block for block in blocks if all(cell.f_min is not None for cell in block)]
    if not known:
        raise ValueError(
            "Targets are errors f - f_min, but no problem on which the solvers ran has a known "
            "minimum. Give one with Problem(..., f_min=)."
        )
    return known


def _errors(cell: Cell) -> np.ndarray:
    return np.full(len(cell.fun), np.nan) if cell.error is None else cell.error


def _rounded_to_minimum(cell: Cell, tol: float) -> Cell:
    if cell.error is None or cell.f_min is None:
        return cell
    fun = np.where(np.abs(cell.error) < tol, cell.f_min.astype(cell.fun.dtype), cell.fun)
    return dataclasses.replace(cell, fun=fun)


def _compared(cell: Cell) -> np.ndarray:
    """What the tests rank. Instances differ in their minima, and trials at the target tie."""
    values = cell.fun.astype(np.float64) if cell.instances is None else _errors(cell)
    target = cell.settings.get("target")
    return values if target is None else np.maximum(values, target)


def tallies(
    study: Study, references: Collection[str], level: float = statistics.LEVEL
) -> dict[tuple[str, int], tuple[int, ...]]:
    """Better, same and worse for each solver and dimension, against all of `references`."""
    groups: dict[tuple[str, int], list[str]] = {}
    for reference in references:
        for key, verdict in study._verdicts(reference, level).items():
            groups.setdefault((key.solver, key.dim), []).append(verdict)
    solvers = study.solvers
    order = sorted(groups, key=lambda group: (solvers.index(group[0]), group[1]))
    return {group: statistics.tally(groups[group]) for group in order}


def load(folder: str | os.PathLike[str]) -> Study:
    """Every cell stored in `folder`, in the order in which they ended. Nothing is run."""
    cells = Store(folder).cells.values()
    if not cells:
        raise ValueError(f"{folder} holds no study: it has no cells/*.npz.")
    return Study(sorted(cells, key=lambda cell: cell.finished))

"""The cells of a study, and its tables."""

import dataclasses
import os
from collections.abc import Collection, Sequence
from typing import Any

from esta_jax.core import checks
from esta_jax.results.summary import frame, html_table
from esta_jax.studies import statistics
from esta_jax.studies.cell import Cell, Key
from esta_jax.studies.store import Store
from esta_jax.studies.table import Row, Table, printable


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
            )
            for cell in self.cells
        ]
        figures = ("mean", "sd", "median", "grad_norm", "evals", "seconds", "ranksum")
        return Table(("problem", "dim", "solver", *figures), rows)

    def ranksum(self, reference: str | None = None, level: float = statistics.LEVEL) -> Table:
        """On how many problems each solver is better than `reference`, the same, and worse.

        The test is Wilcoxon's two-sided rank-sum test on the final values, at `level`.
        """
        reference = self._reference(reference)
        rows: list[Row] = [
            (solver, reference, dim, *counts)
            for (solver, dim), counts in tallies(self, [reference], level).items()
        ]
        return Table(("solver", "against", "dim", *statistics.VERDICTS), rows)

    def __str__(self) -> str:
        tables = [table for table in (self.summary(), self.ranksum()) if table.rows]
        failed = "\n".join(printable(f"Failed: {key}: {why}") for key, why in self.failures.items())
        return "\n\n".join(filter(None, [*map(str, tables), failed]))

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each trial. `summary().to_frame()` has each cell."""
        rows = [
            (*cell.key, trial, *figures)
            for cell in self.cells
            for trial, figures in enumerate(zip(cell.fun, cell.grad_norm, cell.evals, strict=True))
        ]
        return frame(rows, (*Key._fields, "trial", "fun", "grad_norm", "evals"))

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
            cell.key: statistics.verdict(cell.fun, rivals[cell.key[1:]].fun, level)
            for cell in self.cells
            if cell.solver != reference and cell.key[1:] in rivals
        }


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

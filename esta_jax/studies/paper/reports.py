"""The paper's tables, each with our figures beside the authors'. The last column is the mark."""

import csv
import functools
from collections.abc import Collection, Sequence
from importlib import resources

import numpy as np

from esta_jax import problems
from esta_jax.studies.cell import Cell
from esta_jax.studies.statistics import VERDICTS, deviation, mean, median
from esta_jax.studies.study import Study, tallies
from esta_jax.studies.table import Row, Table

NETWORK_DIM = 200

_PLACE = ("function", "dim", "method")
_VALUES = ("median", "mean", "paper_mean", "sd", "paper_sd")
_GRADIENTS = ("grad_norm", "paper_grad_norm")
_NAMES = (*_PLACE, "model")

Published = dict[str, float]


def predictive_models(study: Study) -> Table:
    """The final values and gradient norms of each model."""

    def row(cell: Cell, paper: Published) -> Row:
        marks = filter(None, (_value_mark(cell, paper), _gradient_mark(cell, paper)))
        return *_values(cell, paper), *_gradients(cell, paper), ", ".join(marks)

    rows = [
        (*_place(c), *row(c, published_row("predictive_models", *_place(c)))) for c in study.cells
    ]
    return Table((*_PLACE, *_VALUES, *_GRADIENTS, "differs"), rows)


def predictive_models_ranksum(study: Study) -> Table:
    """Each model against the other two."""
    return _ranksum("predictive_models_ranksum", study, study.solvers)


def sta_variants(study: Study) -> Table:
    """The final values of each algorithm."""
    paired = [(cell, published_row("sta_variants", *_place(cell))) for cell in study.cells]
    rows = [(*_place(c), *_values(c, paper), _value_mark(c, paper)) for c, paper in paired]
    return Table((*_PLACE, *_VALUES, "differs"), rows)


def sta_variants_ranksum(study: Study) -> Table:
    """Each algorithm against ESTA."""
    return _ranksum("sta_variants_ranksum", study, ["esta"])


def grad_norm_at_stall(study: Study) -> Table:
    """Where each method stops, and after how many evaluations."""
    rows = []
    for cell in study.cells:
        paper = published_row("grad_norm_at_stall", *_place(cell))
        ours = median(cell.grad_norm), median(cell.fun), round(mean(cell.evals))
        rows.append((*_place(cell), *_gradients(cell, paper), *ours, _gradient_mark(cell, paper)))
    return Table((*_PLACE, *_GRADIENTS, "median_grad_norm", "median_f", "evals", "differs"), rows)


def snl(study: Study) -> Table:
    """The final values on localization, and the median error of the positions."""
    rows = []
    for cell in study.cells:
        paper = published_row("snl", cell.solver) if cell.dim == NETWORK_DIM else {}
        network = problems.get(cell.problem, cell.dim)
        assert isinstance(network, problems.Localization)
        rows.append(
            (
                *(cell.solver, cell.dim, median(cell.fun)),
                *(float(cell.fun.min()), paper.get("best")),
                *(mean(cell.fun), paper.get("mean")),
                *(float(cell.fun.max()), paper.get("worst")),
                *(cell.seconds / len(cell.fun), paper.get("seconds")),
                *(median(network.position_error(cell.result().x)), _value_mark(cell, paper)),
            )
        )
    paired = [
        side + name for name in ("best", "mean", "worst", "seconds") for side in ("", "paper_")
    ]
    return Table(("method", "dim", "median", *paired, "position_error", "differs"), rows)


def _ranksum(name: str, study: Study, references: Collection[str]) -> Table:
    rows: list[Row] = []
    for (solver, dim), counts in tallies(study, references).items():
        theirs = [int(count) for count in published_row(name, solver, dim).values()]
        comparable = sum(theirs) == sum(counts)  # A narrowed run has fewer comparisons.
        beside: Row = theirs if comparable else [None] * len(counts)
        mark = of_counts(counts, theirs) if comparable else ""
        rows.append((solver, dim, *counts, *beside, mark))
    return Table(("method", "dim", *VERDICTS, *(f"paper_{v}" for v in VERDICTS), "differs"), rows)


def _place(cell: Cell) -> tuple[str, int, str]:
    return problems.paper.NUMBERS[cell.problem], cell.dim, cell.solver


def _values(cell: Cell, paper: Published) -> Row:
    return median(cell.fun), mean(cell.fun), paper.get("mean"), deviation(cell.fun), paper.get("sd")


def _gradients(cell: Cell, paper: Published) -> Row:
    return mean(cell.grad_norm), paper.get("grad_norm")


def _value_mark(cell: Cell, paper: Published) -> str:
    return of_values(median(cell.fun), paper["mean"], paper.get("sd", 0)) if paper else ""


def _gradient_mark(cell: Cell, paper: Published) -> str:
    return of_gradients(cell, paper["grad_norm"]) if paper else ""


def published_row(table: str, *place: str | int) -> Published:
    """The paper's figures there; none for a dimension that it did not run."""
    return _published(table).get(frozenset(map(str, place)), {})


@functools.cache
def _published(table: str) -> dict[frozenset[str], Published]:
    text = (resources.files(__package__) / f"{table}.csv").read_text()
    return {
        frozenset(row[name].removesuffix("-order") for name in _NAMES if name in row): {
            name: float(figure) for name, figure in row.items() if name not in _NAMES
        }
        for row in csv.DictReader(text.splitlines())
    }


# When our figure disagrees with the paper's, each of these judges returns its mark, and else "".
_FACTOR = 100
_NEGLIGIBLE = 1e-12
_STATIONARY = 0.1
# Ackley's minimum is the tip of a cone, where the gradient does not vanish.
_ACKLEY_SOLVED = 1e-6
# The paper prints F7's values, from -19.6 to -99.6, to one decimal.
_PRINTED_TO = 0.05
_SHARE_OF_COUNTS = 0.2


def of_values(median: float, paper_mean: float, paper_sd: float = 0.0) -> str:
    """Our median against the paper's mean: one trapped trial would decide a mean of ours."""
    if paper_mean < 0:  # A ratio says nothing where the minimum is not 0.
        reach = 2 * paper_sd + _PRINTED_TO
        low, high = paper_mean - reach, paper_mean + reach
    else:
        low = paper_mean / _FACTOR if paper_mean >= _NEGLIGIBLE else -np.inf
        high = max(paper_mean * _FACTOR, _NEGLIGIBLE)
    return "lower" if median < low else "" if median <= high else "higher"


def of_gradients(cell: Cell, paper_norm: float) -> str:
    """Whether the mean gradient norm is on the same side of 0.1 as the paper's."""
    at_the_tip = (cell.problem == "ackley") & (cell.fun < _ACKLEY_SOLVED)
    stationary = mean(np.where(at_the_tip, 0, cell.grad_norm)) <= _STATIONARY
    if stationary == (paper_norm <= _STATIONARY):
        return ""
    return "stationary" if stationary else "not stationary"


def of_counts(counts: Sequence[int], paper_counts: Sequence[int]) -> str:
    """Whether better, same or worse is off by more than a fifth of the comparisons."""
    gap = np.abs(np.subtract(counts, paper_counts)).max()
    return "counts" if gap > _SHARE_OF_COUNTS * sum(paper_counts) else ""

"""When our figure disagrees with the paper's. Each judge returns its mark, or `""`."""

from collections.abc import Sequence

import numpy as np

from esta_jax.studies import statistics
from esta_jax.studies.cell import Cell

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
    stationary = statistics.mean(np.where(at_the_tip, 0, cell.grad_norm)) <= _STATIONARY
    if stationary == (paper_norm <= _STATIONARY):
        return ""
    return "stationary" if stationary else "not stationary"


def of_counts(counts: Sequence[int], paper_counts: Sequence[int]) -> str:
    """Whether better, same or worse is off by more than a fifth of the comparisons."""
    gap = np.abs(np.subtract(counts, paper_counts)).max()
    return "counts" if gap > _SHARE_OF_COUNTS * sum(paper_counts) else ""

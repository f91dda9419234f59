"""How much a fit explains: R², and the information criteria of Akaike and of Schwarz.

Where the noise is estimated they are lmfit's. Where it is known, the criteria have the whole
likelihood, with its constants, so that they agree with those of `max_likelihood`.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax.fitting.measurements import Measurements
from esta_jax.fitting.problem import FitProblem


class Sums(NamedTuple):
    """Of the squared residuals, and of the curve's squared distances from the data, unweighted."""

    count: Any
    squares: Any
    unexplained: Any


def sums(xp: Any, residuals: Any, problem: FitProblem) -> Sums:
    count = xp.asarray(len(residuals) - problem.omitted, residuals.dtype)
    unexplained, first = xp.zeros_like(count), 0
    for one in problem.measured.sets() if problem.measured else ():
        parts = 1 + (one.y.dtype.kind == "c")
        own = residuals[first : first + parts * one.y.size].reshape(parts, *one.y.shape)
        gaps = own - one.y if problem.loss.name == "poisson" else _unweighed(xp, own, one)
        unexplained += xp.sum(xp.where(_counted(xp, one), gaps, 0) ** 2).astype(count.dtype)
        first += own.size
    return Sums(count, xp.sum(residuals**2), unexplained)


def measures(xp: Any, fun: Any, found: Sums | None, problem: FitProblem) -> dict[str, Any]:
    """As fields of a result. Without the sums of a fit's residuals they are NaN."""
    free = xp.sum(problem.space.lower < problem.space.upper).astype(fun.dtype)
    if problem.loss is None:
        return {"aic": 2 * fun + 2 * free}
    count, squares, unexplained = found or [xp.full_like(fun, xp.nan)] * 3
    sets = problem.measured.sets() if problem.measured else []
    if problem.wanted.is_estimated:
        deviance = count * xp.log(xp.maximum(squares / count, xp.finfo(count.dtype).tiny))
    else:
        deviance = fun + sum(_at_the_data(xp, one, problem.loss.name) for one in sets)
    fields = {"aic": deviance + 2 * free, "bic": deviance + xp.log(count) * free}
    if sets:
        total = _variation(xp, sets)
        fields["r_squared"] = xp.where(total > 0, 1 - unexplained / total, xp.nan)
    return fields


def _counted(xp: Any, one: Measurements) -> Any:
    return xp.broadcast_to(True if one.counted is None else one.counted, one.y.shape)


def _unweighed(xp: Any, residuals: Any, one: Measurements) -> Any:
    """The inverse of `Measurements.weighed`, for the real and any imaginary part."""
    if one.whitening is None:
        return residuals if one.sigma is None else residuals * one.sigma
    columns = residuals.reshape(len(residuals), -1).T
    return xp.linalg.solve(one.whitening, columns).T.reshape(residuals.shape)


def _variation(xp: Any, sets: list[Measurements]) -> Any:
    """The sum of the squared distances of all data from their mean."""
    y = xp.concatenate([one.y.ravel() for one in sets])
    counted = xp.concatenate([_counted(xp, one).ravel() for one in sets])
    return xp.sum(xp.abs(y - xp.mean(y, where=counted)) ** 2, where=counted)


def _at_the_data(xp: Any, one: Measurements, loss: str) -> Any:
    """-2 times the log-likelihood of a curve that passes through every measurement."""
    if loss == "poisson":
        log_gamma = np.vectorize(math.lgamma) if xp is np else jax.lax.lgamma
        y = xp.where(_counted(xp, one), one.y, 0)
        return -2 * xp.sum(y * xp.log(xp.where(y > 0, y, 1)) - y - log_gamma(y + 1))
    sigma = 1.0 if one.sigma is None else one.sigma
    if one.whitening is not None:
        sigma = 1 / xp.diagonal(one.whitening).reshape(one.y.shape)
    terms = xp.where(_counted(xp, one), math.log(2 * math.pi) + 2 * xp.log(sigma), 0)
    return (1 + (one.y.dtype.kind == "c")) * xp.sum(terms)

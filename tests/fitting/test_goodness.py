"""R² and the information criteria."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import esta_jax as ej
from tests.fitting.tables import LABELS, SIGMA, X, Y, fit, in_numpy

X, Y, SIGMA = (column[LABELS == "b"] for column in (X, Y, SIGMA))


@pytest.mark.parametrize("route", [{}, {"model": in_numpy, "jit": False}], ids=["jax", "numpy"])
def test_with_estimated_noise_they_are_lmfits(route):
    y = np.where(np.arange(40) == 3, np.nan, Y)
    box = {"lower": [0, 0.2, 0], "upper": [10, 0.2, 9]}
    result = fit(X, y, None, sigma=SIGMA, nan_policy="omit", **box, **route)
    gaps = in_numpy(X, result.x) - y
    deviance = 39 * np.log(np.nansum((gaps / SIGMA) ** 2) / 39)
    np.testing.assert_allclose(result.r_squared, 1 - np.nanmean(gaps**2) / np.nanvar(y))
    np.testing.assert_allclose([result.aic, result.bic], deviance + 2 * np.array([2, np.log(39)]))


@pytest.mark.parametrize("correlated", [0, 0.002])
def test_with_known_noise_they_come_from_the_likelihood(correlated):
    covariance = np.diag(SIGMA**2) + correlated
    result = fit(X, Y, None, sigma=covariance if correlated else SIGMA, absolute_sigma=True)
    curve = in_numpy(X, result.x)
    deviance = -2 * scipy.stats.multivariate_normal.logpdf(Y, curve, covariance)
    np.testing.assert_allclose([result.aic, result.bic], deviance + 3 * np.array([2, np.log(40)]))
    np.testing.assert_allclose(result.r_squared, 1 - np.mean((curve - Y) ** 2) / Y.var())


def test_counts_have_the_poisson_likelihood():
    counts = np.random.default_rng(0).poisson(9 * np.exp(-X))
    result = fit(X, counts, None, lambda x, p: p[0] * jnp.exp(-p[1] * x) + p[2], loss="poisson")
    means = result.x[0] * np.exp(-result.x[1] * X) + result.x[2]
    np.testing.assert_allclose(result.aic, 6 - 2 * scipy.stats.poisson.logpmf(counts, means).sum())
    np.testing.assert_allclose(result.r_squared, 1 - np.mean((means - counts) ** 2) / counts.var())


def test_without_ydata_there_is_no_r_squared():
    squares = ej.least_squares(lambda p: p[0] - np.array([1.0, 2, 3]), [0], [9])
    assert squares.r_squared is None and squares.aic == pytest.approx(3 * np.log(2 / 3) + 2)
    likely = ej.max_likelihood(lambda rate: 25 * jnp.log(rate) - 10 * rate, 0, 100)
    assert likely.aic == pytest.approx(2 - 2 * (25 * np.log(2.5) - 25))
    assert likely.r_squared is None and likely.bic is None

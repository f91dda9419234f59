"""Likelihoods, intervals and derived errors, against what the mathematics gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import esta_jax as ej
from tests.fitting.test_curve_fit import NOISE, SIGMA, X, Y, fit, in_numpy, ringing

CHI2 = scipy.stats.chi2.ppf(0.95, 1)
COUNTS = np.random.default_rng(1).poisson(9 * np.exp(-0.5 * X) + 1.5).astype(float)
SAMPLE = 3 + 2 * NOISE


def decay(x, p, xp=jnp):
    return p[0] * xp.exp(-p[1] * x) + p[2]


def deviance(p):
    mean = decay(X, p, np)
    return 2 * np.sum(mean - COUNTS + scipy.special.xlogy(COUNTS, COUNTS / mean))


def rises_at_the_ends(value, result):
    """By another optimizer, with one parameter held at each end of its interval."""
    for ends in (result.interval.lower, result.interval.upper):
        for i, end in enumerate(ends):
            held = lambda rest, i=i, end=end: value(np.insert(rest, i, end))  # noqa: E731
            options = {"method": "Nelder-Mead", "options": {"xatol": 1e-8, "fatol": 1e-10}}
            yield scipy.optimize.minimize(held, np.delete(result.x, i), **options).fun - result.fun


@pytest.mark.thorough
@pytest.mark.parametrize("jit", [True, False])
def test_a_poisson_fit_has_the_deviance_its_hessian_and_its_profiles(jit):
    model = decay if jit else lambda x, p: decay(x, p, np)
    result = fit(y=COUNTS, model=model, upper=[1e3, 9, 50], loss="poisson", intervals=0.95, jit=jit)

    def log_likelihood(p):
        return jnp.sum(jax.scipy.stats.poisson.logpmf(COUNTS, decay(X, p)))

    np.testing.assert_allclose(result.fun, deviance(result.x))
    np.testing.assert_allclose(jax.grad(log_likelihood)(result.x), 0, atol=1e-5)
    hessian = -jax.hessian(log_likelihood)(result.x)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(hessian), 1e-3)
    np.testing.assert_allclose(list(rises_at_the_ends(deviance, result)), CHI2, 1e-3)


@pytest.mark.parametrize("is_absolute", [False, True])
def test_the_threshold_is_fishers_unless_the_noise_is_known(is_absolute):
    result = fit(sigma=SIGMA, absolute_sigma=is_absolute, intervals=0.95)
    rises = rises_at_the_ends(lambda p: np.sum(((in_numpy(X, p) - Y) / SIGMA) ** 2), result)
    threshold = CHI2 if is_absolute else result.fun / 37 * scipy.stats.f.ppf(0.95, 1, 37)
    np.testing.assert_allclose(list(rises), threshold, 1e-3)


@pytest.mark.parametrize("jit", [True, False])
def test_a_normal_sample_has_its_known_estimates_errors_and_interval(jit, tmp_path):
    logpdf = (jax.scipy if jit else scipy).stats.norm.logpdf
    calls = []

    def loglike(p):
        calls.append(None)
        return logpdf(SAMPLE, p["mean"], p["width"]).sum()

    box = {"mean": -50, "width": 0.01}, 50
    result = ej.max_likelihood(loglike, *box, intervals=0.95, jit=jit, trials=2)
    assert jit or result.nfev.sum() == len(calls)
    result.save(tmp_path / "fit.npz")
    best, mean, width = (
        ej.Result.load(tmp_path / "fit.npz", box[0]).best(),
        SAMPLE.mean(),
        SAMPLE.std(),
    )
    np.testing.assert_allclose([best.x["mean"], best.x["width"]], [mean, width], 1e-6)
    np.testing.assert_allclose(best.fun, -scipy.stats.norm.logpdf(SAMPLE, mean, width).sum())
    np.testing.assert_allclose(list(best.stderr.values()), width / np.sqrt([40, 80]), 1e-4)
    half = width * np.sqrt(np.exp(CHI2 / 40) - 1)
    np.testing.assert_allclose(best.interval.upper["mean"] - mean, half, 1e-3)
    assert "95% interval" in str(result) and "upper['mean']" in result.to_frame()


@pytest.mark.thorough
def test_a_likelihood_says_what_is_on_a_bound_or_not_determined():
    def loglike(p):
        return -((p[0] * p[1] - 2) ** 2) / 2 - (p[2] + 1) ** 2 / 2 - (p[3] - 1) ** 2 * 2

    upper = [np.inf, np.inf, 9, 9]
    result = ej.max_likelihood(loglike, 0, upper, x0=np.ones(4), intervals=0.95)
    np.testing.assert_allclose(result.stderr, [np.inf, np.inf, np.nan, 0.5])
    assert result.held.tolist() == [0, 0, 2, 0]
    assert result.interval.open_below.tolist()[2:] == [True, False]
    ends = [np.inf, np.inf, np.sqrt(CHI2 + 1) - 1, 1 + np.sqrt(CHI2) / 2]
    np.testing.assert_allclose(result.interval.upper, ends, 1e-4)
    assert "has no upper end" in str(result) and "reaches the lower bound" in str(result)


@pytest.mark.thorough
def test_intervals_under_jit_and_vmap_are_those_of_the_plain_call():
    def solve(y):
        return ej.curve_fit(decay, X, y, 0, [1e3, 9, 50], loss="poisson", intervals=0.9)

    many, one = jax.jit(jax.vmap(solve))(np.stack([COUNTS, 2 * COUNTS])), solve(2 * COUNTS)
    for field in (lambda r: r.interval.lower, lambda r: r.interval.upper, lambda r: r.stderr):
        np.testing.assert_allclose(field(many)[1], field(one), 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("xp", [jnp, np])
def test_propagation_is_the_delta_method(xp):
    result = ej.curve_fit(ringing, X, Y, 0, [10, 2, 9], trials=2)
    (value, both), (error, _) = result.propagate(lambda p: (xp.exp(p[0] * p[1]), p[:2]))
    a, b, _ = result.x[1]
    slopes = np.exp(a * b) * np.array([b, a, 0])
    expected = np.exp(a * b), np.sqrt(slopes @ result.covariance[1] @ slopes)
    np.testing.assert_allclose((value[1], error[1]), expected, 1e-5)
    assert both.shape == (2, 2)


def test_a_covariance_matrix_gives_generalized_least_squares():
    covariance = np.exp(-np.abs(X - X[:, None])) * SIGMA * SIGMA[:, None]
    design, kept = np.column_stack([X**0, X, X**2]), np.arange(40) != 7
    options = {"sigma": covariance, "absolute_sigma": True, "nan_policy": "omit", "lower": -9}
    result = fit(
        y=np.where(kept, Y, np.nan), model=lambda x, p: p[0] + p[1] * x + p[2] * x**2, **options
    )
    weighed = design[kept].T @ np.linalg.inv(covariance[kept][:, kept])
    expected = np.linalg.inv(weighed @ design[kept])
    np.testing.assert_allclose(result.x, expected @ weighed @ Y[kept], 1e-7)
    np.testing.assert_allclose(result.covariance, expected, 1e-7)
    with pytest.raises(ValueError, match="positive definite"):
        fit(sigma=np.ones((40, 40)))


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("pack", [lambda a, b: {"a": a, "b": b}, lambda a, b: [a, b]])
def test_data_sets_of_different_lengths_share_their_parameters(pack, jit):
    def model(x, p):
        return jax.tree.map(lambda own: (ringing if jit else in_numpy)(own, p), x)

    y = np.where(np.arange(40) == 30, np.nan, Y)
    x, split, sigma = (pack(a[:15], list(a[15:])) for a in (X, y, SIGMA))
    result = fit(x, split, model, sigma=sigma, nan_policy="omit", jit=jit)
    whole = fit(y=y, sigma=SIGMA, nan_policy="omit")
    np.testing.assert_allclose((result.x, result.stderr), (whole.x, whole.stderr), 1e-6)
    assert result.dof == 36


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intervals": 95}, "between 0 and 1"),
        ({"intervals": 0.9, "constraints": [ej.Constraint(jnp.sum, upper=1)]}, "no constraints"),
        ({"loss": "poisson"}, "raw counts"),
        ({"loss": "poisson", "y": COUNTS, "sigma": 1}, "Leave sigma out"),
        ({"y": {"a": Y, "b": Y[:3]}, "sigma": SIGMA}, "structure of ydata"),
    ],
)
def test_what_cannot_be_inferred_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)

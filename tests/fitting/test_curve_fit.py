"""`curve_fit` and `least_squares` in every route. Most share one shape, and so their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.optimize

import esta_jax as ej

X = np.linspace(0, 10, 40)
SIGMA = np.linspace(0.05, 0.2, 40)
NOISE = np.random.default_rng(0).normal(size=40)
TRUTH, LOWER, UPPER = np.array([3, 0.2, 4.0]), np.zeros(3), np.array([10.0, 2, 9])


def ringing(x, p, xp=jnp):
    return p[0] * xp.exp(-p[1] * x) * xp.cos(p[2] * x)


def in_numpy(x, p):
    return ringing(x, p, np)


Y = in_numpy(X, TRUTH) + SIGMA * NOISE


def fit(x=X, y=Y, model=ringing, lower=LOWER, upper=UPPER, **options):
    return jax.device_get(ej.curve_fit(model, x, y, lower, upper, **options))


def by_scipy(x=X, y=Y, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14}
    return scipy.optimize.curve_fit(lambda x, *p: in_numpy(x, p), x, y, TRUTH, **tight, **options)


@pytest.mark.parametrize("route", [{}, {"model": in_numpy, "jit": False}], ids=["jax", "numpy"])
@pytest.mark.parametrize(
    "weights", [{}, {"sigma": SIGMA}, {"sigma": SIGMA, "absolute_sigma": True}], ids=len
)
def test_it_agrees_with_scipy_started_at_the_truth(route, weights):
    result, (values, covariance) = fit(**route, **weights), by_scipy(**weights)
    assert result.success and result.dof == 37
    np.testing.assert_allclose(result.x, values, rtol=1e-7)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(result.stderr, np.sqrt(np.diag(covariance)), rtol=1e-5)
    squares = np.sum(((in_numpy(X, values) - Y) / weights.get("sigma", 1)) ** 2)
    assert (result.fun, result.reduced_chi2) == pytest.approx((squares, squares / 37))


@pytest.mark.parametrize("max_evals", [None, 1, 50, 333])
def test_every_call_of_a_python_model_is_counted_and_within_the_budget(max_evals):
    seen = []
    result = fit(
        model=lambda x, p: seen.append(p) or in_numpy(x, p), jit=False, max_evals=max_evals
    )
    assert result.nfev + result.ngev == len(seen) <= (max_evals or np.inf)
    assert np.all((np.array(seen) >= LOWER) & (np.array(seen) <= UPPER))


@pytest.mark.thorough
def test_residuals_may_be_written_into_one_buffer():
    buffer, y = np.empty(3), np.array([1.0, 2, 6])
    fit = ej.least_squares(lambda p: np.subtract(p[0], y, out=buffer), [0], [9], jit=False)
    np.testing.assert_allclose([fit.x[0], fit.stderr[0]], [3, np.sqrt(7 / 3)], rtol=1e-6)


def test_a_batched_model_and_a_given_jacobian_change_nothing():
    jacobian, plain = jax.jit(jax.jacfwd(ringing, 1)), fit()
    batched = fit(model=lambda x, p: in_numpy(x, p.T[..., None]), jit=False, vectorized=True)
    for result in (batched, fit(model=in_numpy, jit=False, jac=jacobian)):
        np.testing.assert_allclose([result.x, result.stderr], [plain.x, plain.stderr], rtol=1e-6)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
def test_a_robust_loss_is_scipys_and_outliers_barely_widen_its_errors(loss):
    y, options = Y + 5 * (np.arange(40) % 13 == 5), {"loss": loss, "f_scale": 0.2}
    result, tight = fit(y=y, **options), dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    known = scipy.optimize.least_squares(lambda p: in_numpy(X, p) - y, TRUTH, **options, **tight)
    np.testing.assert_allclose(result.x, known.x, rtol=1e-6)
    assert result.fun == pytest.approx(2 * known.cost)
    np.testing.assert_allclose(result.stderr, fit().stderr, rtol=0.5)


def test_a_parameter_that_is_fixed_or_on_a_bound_says_so_and_spoils_no_other():
    result = fit(lower=[0, 0.2, 0], upper=[2.5, 0.2, 9])
    _, covariance = scipy.optimize.curve_fit(lambda x, w: in_numpy(x, [2.5, 0.2, w]), X, Y, [4])
    np.testing.assert_allclose(result.stderr, [np.nan, np.nan, covariance[0, 0] ** 0.5], rtol=1e-4)
    assert result.held.tolist() == [2, 1, 0] and result.dof == 39
    assert "on its bound" in str(result) and "fixed" in result._repr_html_()


def test_a_pytree_prints_as_a_table_and_is_stored_whole(tmp_path):
    def model(x, p):
        return ringing(x, [p["size"], *p["rates"]])

    upper = {"size": 10, "rates": [2, 9]}
    result = fit(model=model, lower=0, upper=upper, trials=2)
    np.testing.assert_allclose(result.stderr["size"], fit().stderr[0], rtol=1e-6)
    assert all(word in str(result) for word in ("rates[1]", "standard error", "37 degrees"))
    assert "stderr['size']" in result.to_frame()
    result.save(tmp_path / "fit")
    assert str(ej.Result.load(tmp_path / "fit", like=upper)) == str(result)
    top = ej.plots.fit(model, X, Y, result, sigma=SIGMA, ax=ej.plots.style.lone_axes())
    edges = top.collections[-1].get_paths()[0].vertices
    at_0 = np.ptp(edges[edges[:, 0] == 0, 1]) / 2
    assert at_0 == pytest.approx(2.026 * result.best().stderr["size"], rel=1e-3)


def test_strong_correlations_are_printed():
    result = fit(X + 100, model=lambda x, p: p[0] + p[1] * x + p[2] * jnp.cos(x), lower=-UPPER)
    assert "correlation of x[0] and x[1]: -0.99" in str(result)


def test_an_alias_that_fits_as_well_is_printed():
    alias = 2 * np.pi / (X[1] - X[0]) - TRUTH[2]
    result = fit(upper=np.array([10, 2, alias + 4]), trials=16)
    others = np.flatnonzero(np.abs(result.x[:, 2] - result.best().x[2]) > 1)
    line = (
        f"in {len(others)} of 16 trials: trial {others[0]} has x[2] = {result.x[others[0], 2]:.6g}"
    )
    assert line in str(result) and line in result._repr_html_()
    assert "another fit" not in str(fit(trials=16))


def test_data_as_people_have_it():
    frame, plain = pandas.DataFrame({"t": X, "v": Y}, index=np.arange(40) * 3), fit()
    for result in (
        fit(X.tolist(), Y.tolist()),
        fit(frame.t, frame.v.astype("Float64")),
        fit(frame[["t"]], frame.v, lambda x, p: ringing(x["t"], p)),
        fit([X / 2, X / 2], Y, lambda x, p: ringing(x[0] + x[1], p)),
    ):
        np.testing.assert_allclose(result.x, plain.x, rtol=1e-9)


def test_complex_residuals_count_twice():
    def misfit(p):
        return {"spiral": p[0] * jnp.exp((1j * p[2] - p[1]) * X) - seen}

    seen = 3 * np.exp((4j - 0.2) * X) + 0.1 * (NOISE + 1j * NOISE[::-1])
    result = ej.least_squares(misfit, LOWER, UPPER)
    assert result.dof == 77 and np.all(np.abs(result.x - TRUTH) < 3 * result.stderr)
    assert result.fun == pytest.approx(np.sum(np.abs(misfit(result.x)["spiral"]) ** 2))


def test_nan_is_refused_by_its_row_or_left_out():
    x, y = np.where(np.arange(40) == 7, np.nan, X), np.ma.masked_array(Y, np.arange(40) == 30)
    with pytest.raises(ValueError, match=r"xdata\[7\], in row 7 .* NaN.*nan_policy"):
        fit(x, Y)
    with pytest.raises(ValueError, match=r"ydata\[30\]"):
        fit(X, y)
    result = fit(x, y, nan_policy="omit")
    values, covariance = by_scipy(np.delete(X, [7, 30]), np.delete(Y, [7, 30]))
    np.testing.assert_allclose(
        [*result.x, *result.stderr**2], [*values, *np.diag(covariance)], 1e-4
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": Y[:, None]}, "one real number for each of the 40 rows"),
        ({"y": Y + np.inf}, r"ydata\[0\].* infinite"),
        ({"x": X.astype(str)}, "xdata must hold numbers"),
        ({"sigma": X}, r"sigma\[0\].* not above 0"),
        ({"sigma": np.eye(4)}, "sigma must be one real standard deviation"),
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"f_scale": 0}, "f_scale"),
        ({"p0": TRUTH}, "'p0'.*x0"),
        ({"model": in_numpy}, "jit=False"),
        ({"model": lambda x, a, b, c: a * x}, "written for SciPy"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)


@pytest.mark.thorough
def test_the_answer_has_derivatives_and_a_checkpoint_goes_on(tmp_path):
    plain = fit()
    influence = jax.jacfwd(lambda y: ej.curve_fit(ringing, X, y, LOWER, UPPER).x)(Y)
    # They differ by the residuals' own curvature.
    spread = np.linalg.norm(influence, axis=1) * plain.reduced_chi2**0.5
    np.testing.assert_allclose(spread, plain.stderr, rtol=0.05)
    assert fit(checkpoint=tmp_path / "fit", max_evals=200).status == ej.Status.MAX_EVALS
    np.testing.assert_array_equal(fit(checkpoint=tmp_path / "fit").stderr, plain.stderr)


@pytest.mark.thorough
def test_another_solver_and_a_constraint_minimize_the_summed_loss():
    def misfit(p):
        return p - jnp.array([[1.0, 2], [2, 4], [3, 3]])

    level = ej.Constraint(lambda p: p[0] - p[1], 0, 0)
    result = ej.least_squares(misfit, [0, 0], 9, solver="esta", constraints=level)
    np.testing.assert_allclose(result.x, 2.5, atol=1e-4)
    # One mean of six numbers, whose squared deviations sum to 5.5.
    assert result.dof == 5
    np.testing.assert_allclose(result.stderr, np.sqrt(5.5 / 5 / 6), 1e-4)


@pytest.mark.thorough
def test_under_vmap_the_intervals_cover_the_truth():
    def one(y):
        return ej.curve_fit(ringing, X, y, LOWER, UPPER, nan_policy="omit", history=False)

    data = in_numpy(X, TRUTH) + 0.1 * np.random.default_rng(1).normal(size=(400, 40))
    data[::2, 3] = np.nan
    result = jax.jit(jax.vmap(one))(data)
    assert result.dof[:2].tolist() == [36, 37]
    np.testing.assert_allclose(result.stderr[1], fit(y=data[1]).stderr, rtol=1e-6)
    assert 0.93 < np.mean(np.abs(result.x - TRUTH) < 2.027 * result.stderr) < 0.97

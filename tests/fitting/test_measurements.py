"""Data as people have them: with types, gaps, masks and dates."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.optimize

import esta_jax as ej
from tests.fitting.test_curve_fit import LOWER, NOISE, SIGMA, TRUTH, UPPER, X, Y, fit, in_numpy

FRAME = pandas.DataFrame(
    {"t": np.arange(1, 41), "run": np.arange(40) % 2, "treated": np.arange(40) % 4 < 2}
)


@pytest.mark.parametrize("jit", [True, False])
def test_a_column_keeps_its_type_where_the_model_needs_it(jit):
    def model(d, p):
        return p[:2][d["run"]] * d["t"] ** -1 + p[2] * ~d["treated"]

    y = model(FRAME.astype({"t": float}).to_dict("series"), TRUTH).to_numpy()
    for xdata in (FRAME, {name: FRAME[name].tolist() for name in FRAME}):
        np.testing.assert_allclose(fit(xdata, y, model, jit=jit).x, TRUTH, 1e-7)


def test_an_error_that_no_type_mends_is_the_first_one():
    with pytest.raises(TypeError, match="float64"):
        fit(FRAME, Y, lambda d, p: ~d["run"] + ~(d["t"] / 2))


@pytest.mark.parametrize("wrapped", [lambda c: c, lambda c: {"t": c}, lambda c: c.to_frame()])
@pytest.mark.parametrize("form", ["zone", "period", "category", "objects"])
def test_dates_with_a_gap_are_refused(form, wrapped):
    dates = pandas.Series(pandas.date_range("2024-01-01", periods=40)).mask(X == 0)
    column = {
        "zone": dates.dt.tz_localize("UTC"),
        "period": dates.dt.to_period("D"),
        "category": dates.dt.tz_localize("UTC").astype("category"),
        "objects": pandas.Series([None, *dates.to_numpy("M8[ns]")[1:]], dtype=object),
    }[form]
    with pytest.raises(TypeError, match="dates"):
        fit(wrapped(column), nan_policy="omit")


def scipys(y, sigma, **options):
    x, covariance = scipy.optimize.curve_fit(
        lambda x, *p: in_numpy(x, p), X, y, TRUTH, sigma, **options
    )
    return x, np.sqrt(np.diag(covariance))


def test_sigma_may_be_zero_on_a_dropped_row_and_infinite_as_a_mask():
    is_odd = np.arange(40) == 3
    for y, sigma, policy in [(np.nan, 0, "omit"), (99, np.inf, "raise"), (99, np.inf, "omit")]:
        y, sigma = np.where(is_odd, y, Y), np.where(is_odd, sigma, SIGMA)
        result = fit(y=y, sigma=sigma, nan_policy=policy)
        without = scipys(np.where(is_odd, np.nan, Y), SIGMA, nan_policy="omit")
        np.testing.assert_allclose((result.x, result.stderr), without, 1e-4)
        assert result.dof == 36
    with pytest.raises(ValueError, match=r"sigma\[5\]"):
        fit(
            y=np.where(is_odd, np.nan, Y),
            sigma=1.0 * (np.arange(40) % 2 == 0) + (X < 0.5),
            nan_policy="omit",
        )
    with pytest.raises(ValueError, match="so is every other"):
        fit(sigma=np.inf)


def test_the_arctan_loss_is_scipys():
    y = Y + 5 * (np.arange(40) % 9 == 4)
    result = fit(y=y, loss="arctan", f_scale=0.3)
    theirs = scipy.optimize.least_squares(
        lambda p: in_numpy(X, p) - y, TRUTH, loss="arctan", f_scale=0.3, ftol=1e-14, xtol=1e-14
    )
    np.testing.assert_allclose([*result.x, result.fun], [*theirs.x, 2 * theirs.cost], 1e-5)


def test_a_scale_far_below_the_noise_gets_a_warning_and_a_good_value():
    with pytest.warns(RuntimeWarning, match=r"about f_scale=0\.(09|1)"):
        result = fit(y=in_numpy(X, TRUTH) + 0.1 * NOISE, loss="huber", f_scale=0.001)
    assert np.isnan(result.stderr).all()


def test_nfev_is_the_true_count_of_a_numpy_model():
    calls = []
    result = fit(model=lambda x, p: calls.append(1) or in_numpy(x, p), jit=False)
    assert (result.nfev, result.ngev) == (len(calls), 0)


def test_pixels_are_printed_as_results():
    fits = jax.tree.map(lambda *leaves: jnp.stack(leaves), *[fit(y=k * Y) for k in (1, 2, 3)])
    assert str(fits).startswith("3 results") and "stderr" in str(fits)
    assert "reduced chi-square" not in str(fits)


def growing(t, p):
    return p[0] * jnp.exp(p[1] * t) * jnp.cos(p[2] * t)


@pytest.mark.parametrize("call", ["curve_fit", "least_squares"])
def test_a_checkpoint_of_other_data_is_refused_where_the_model_dwarfs_them(call, tmp_path):
    def solve(y):
        options = {"checkpoint": tmp_path / "fit.npz", "lower": LOWER - 1, "upper": UPPER + 3}
        if call == "curve_fit":
            return ej.curve_fit(growing, 3 * X, y, **options)
        return ej.least_squares(lambda p: growing(3 * X, p) - y, **options)

    y = np.asarray(growing(3 * X, [2, -0.1, 1.5]))
    assert solve(y).fun == solve(y).fun
    with pytest.raises(ValueError, match=r"another (run|problem)"):
        solve(2 * y)

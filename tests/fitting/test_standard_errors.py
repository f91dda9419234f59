"""The polish and the standard errors of a fit, from a given point in place of a search."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import esta_jax as ej
from benchmarks.problems import nist
from esta_jax.fitting import solving

NOW = 1.75e9
NOISE = np.random.default_rng(0).normal(size=30)
X = np.linspace(0.5, 5, 30)


@pytest.fixture
def fit_from(monkeypatch):
    def fit(start, curve, x, y, bounds, xp):
        def run_trials(_call):
            count = np.zeros(1, int)
            search = np.array([start], float), np.full(1, 1e99), np.zeros(1)
            return ej.Result(*search, count, count == 0, count, count, count)

        monkeypatch.setattr(solving, "run_trials", run_trials)

        def within_bounds(x, p):
            if xp is np:
                assert all(low <= p[i] <= high for i, (low, high) in enumerate(bounds))
            return curve(xp, x, *p)

        result = ej.curve_fit(within_bounds, x, y, *np.transpose(bounds), jit=xp is jnp)
        return np.asarray(result.x), np.asarray(result.stderr)

    return fit


def peak(xp, x, height, centre, width):
    return height * xp.exp(-0.5 * ((x - centre) / width) ** 2)


def decay(xp, x, height, rate):
    return height * xp.exp(-rate * x)


@pytest.mark.parametrize(
    ("curve", "x", "truth", "bounds"),
    [
        (peak, NOW + 120 * (X - 3), (5, NOW, 90), [(0, 9), (NOW - 1e4, NOW + 1e4), (1, 1e3)]),
        (peak, 5.2e9 + 1200 * (X - 3), (5, 5.2e9, 900), [(0, 9), (0, 1e10), (1, 1e9)]),
        (peak, NOW + (X - 3) / 100, (5, NOW, 0.01), [(0, 1e12), (0, 1e10), (1e-9, 1e9)]),
        (decay, X * 1e12, (5, 1e-12), [(0, 9), (0, 1e6)]),
        (lambda xp, x, w, c: xp.sin(w * x) + c, X, (3, 0), [(0, 1e9), (-1e9, 1e9)]),
        (lambda xp, x, a: a * x + 0.2 * xp.sin(a * x), X, (1,), [(-1e15, 1e15)]),
        (lambda xp, x, a, b: a * xp.sqrt(x - b), X, (3, 0.49), [(0, 9), (-9, 9)]),
    ],
    ids=["Unix time", "wide box", "narrow peak", "tiny rate", "period", "asymptote", "NaN nearby"],
)
def test_a_numpy_curve_gets_the_errors_of_the_jax_curve(curve, x, truth, bounds, fit_from):
    y = curve(np, x, *truth) + 0.02 * NOISE
    _, errors = fit_from(truth, curve, x, y, bounds, np)
    _, exact = fit_from(truth, curve, x, y, bounds, jnp)
    assert np.isfinite(exact).all()
    np.testing.assert_allclose(errors, exact, rtol=1e-3)


def test_hahn1_in_a_wide_box_gets_the_certified_errors(nist_folder, fit_from):
    data = nist.load(nist_folder, "Hahn1")
    model, x, y = data.args
    text = (nist_folder / "Hahn1.dat").read_text()
    certified = np.array(re.findall(r"^ *b\d+ *=.* (\S+) *$", text, re.M), float)
    bounds = [(-1e6, 1e6)] * 7
    _, errors = fit_from(data.certified_x, lambda _, x, *b: model(b, x), x, y, bounds, np)
    np.testing.assert_allclose(errors, certified, rtol=1e-4)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
@pytest.mark.parametrize("span", [60, 1])
@pytest.mark.parametrize("start", [(0.4, 20 - 0.4 * NOW), (0, 20)], ids=["near", "on a bound"])
def test_a_line_through_unix_times_gets_the_slope_of_linregress(start, span, xp, fit_from):
    x = NOW + np.linspace(0, span, 30)
    y = 0.5 * (x - NOW) + 3 + 0.1 * NOISE
    bounds = [(0, 10), (-1e11, 1e11)]
    values, errors = fit_from(start, lambda _, x, a, b: a * x + b, x, y, bounds, xp)
    line = scipy.stats.linregress(x, y)
    assert values[0] == pytest.approx(line.slope, abs=0.02 * line.stderr)
    np.testing.assert_allclose(errors, [line.stderr, line.intercept_stderr], rtol=1e-3)


@pytest.mark.parametrize(
    "coarse", [np.float32, lambda values: np.round(values, 5)], ids=["float32", "rounded"]
)
def test_a_curve_with_few_digits_still_tells_what_is_determined(coarse, fit_from):
    y, bounds = decay(np, X, 6, 0.7) + 0.02 * NOISE, [(0, 9), (0, 9)]
    _, exact = fit_from((6, 0.7), decay, X, y, bounds, np)
    _, errors = fit_from((6, 0.7), lambda *given: coarse(decay(*given)), X, y, bounds, np)
    np.testing.assert_allclose(errors, exact, rtol=0.01)

    def product(xp, x, a, b, rate):
        return coarse(a * decay(xp, x, b, rate))

    _, errors = fit_from((2, 3, 0.7), product, X, y, [(0, 9)] * 3, np)
    np.testing.assert_allclose(errors, [np.inf, np.inf, exact[1]], rtol=0.01)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
@pytest.mark.parametrize(
    ("height", "start", "undetermined"),
    [
        (lambda xp, a, b: a * b, (2, 3), [0, 1]),
        (lambda xp, a, b: a + b, (2, 4), [0, 1]),
        (lambda xp, a, b: a + b, (0, 6), [1]),
        (lambda xp, a, b: a * xp.exp(b), (2, 1), [0, 1]),
        (lambda xp, a, b: a, (6, 1), [1]),
        (lambda xp, a, b: (a + b) - b, (6, 0.3), [1]),
    ],
    ids=["product", "sum", "valley to a bound", "shift", "unused", "only rounding"],
)
def test_what_the_data_do_not_determine_is_infinite(height, start, undetermined, xp, fit_from):
    def curve(xp, x, a, b, rate):
        return decay(xp, x, height(xp, a, b), rate)

    y = decay(np, X, 6, 0.7) + 0.02 * NOISE
    _, exact = fit_from((6, 0.7), decay, X, y, [(0, 9)] * 2, np)
    _, errors = fit_from((*start, 0.7), curve, X, y, [(0, 9)] * 3, xp)
    assert np.isinf(errors[undetermined]).all()
    assert errors[2] == pytest.approx(exact[1], rel=1e-4)


def test_a_minimum_just_inside_a_bound_or_in_a_narrow_box_keeps_its_errors(fit_from):
    y = decay(np, X, 6, 0.7) + 0.02 * NOISE
    (height, rate), exact = fit_from((6, 0.7), decay, X, y, [(0, 9)] * 2, np)
    bounds = [(height - 1e-6, height + 1e-6), (rate - 1e-9, 9)]
    _, errors = fit_from((height, rate), decay, X, y, bounds, np)
    np.testing.assert_allclose(errors, exact, rtol=1e-4)

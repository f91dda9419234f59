"""What a fit spends: compilations, and evaluations where it is linear or its box spans decades."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from benchmarks.problems import everyday
from tests.fitting.tables import LABELS, X, Y, by_scipy, fit, ringing


def test_a_new_model_is_compiled_into_two_programs(compilations):
    rows = LABELS == "b"
    fit(X[rows], Y[rows], None)
    compilations.clear()
    fit(X[rows], Y[rows], None, lambda x, p: ringing(x, p) + 0.001, intervals=0.9)
    assert len(compilations) == 2


def test_a_linear_height_spares_the_crawl_along_its_valley():
    x = np.linspace(7, 12, 40)
    y = 2500 * (46 + x) ** -1.07 * (1 + 1e-5 * np.random.default_rng(0).normal(size=40))

    def spent(height):
        model = lambda x, p: height(p[0]) * (p[1] + x) ** (-1 / p[2])  # noqa: E731
        return fit(x, y, None, model, upper=[25_000, 500, 10], trials=2, max_evals=40_000)

    linear, hidden = spent(lambda height: height), spent(jnp.abs)
    assert linear.success.all() and np.all(linear.fun <= 1.001 * hidden.fun)
    assert np.sum(linear.nfev + linear.ngev) < np.sum(hidden.nfev + hidden.ngev) / 3


@pytest.mark.thorough
def test_every_day_of_a_yield_curve_is_as_low_as_a_grid_finds():
    from benchmarks.suites.costs.everyday_fits import all_days, days_by_grid

    assert np.sum(all_days(5)[0] <= 1.001 * days_by_grid(5)) >= 248


def test_a_numpy_model_needs_no_log_in_a_box_of_decades():
    model, t, y = everyday.two_compartments, everyday.HOURS, everyday.concentrations(5)
    goal = 1.001 * np.sum((model(t, by_scipy(model, t, y, everyday.DRUG)[0]) - y) ** 2)
    result = ej.curve_fit(model, t, y, *everyday.DRUG_BOX, jit=False, trials=7, target=goal)
    first = np.where(result.history.fun <= goal, result.history.evals, np.inf).min(1)
    assert jax.device_get(result.success).all() and np.median(first) < 400


@pytest.mark.thorough
def test_a_curve_that_explains_nothing_is_not_searched_for_long():
    """These wells rise with the dose, which the box cannot follow, so a constant fits best."""
    dose = np.tile([0, *np.logspace(-10, -5, 10)], 3)
    y = 100 + np.tile(np.linspace(-2, 2, 11), 3) + np.repeat([-3, 0, 3], 11)
    result = ej.curve_fit(everyday.response, dose, y, *everyday.PLATE_BOX, trials=4)
    assert np.all(np.abs(result.r_squared) < 1e-6) and np.max(result.nfev + result.ngev) < 100_000

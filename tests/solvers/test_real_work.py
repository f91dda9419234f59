"""The default stops when the job is done and not before, and uses what the user knows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import esta_jax as ej
from benchmarks.problems import real_work
from benchmarks.problems.real_work import ORBIT_BOX, VELOCITY_NOISE, radial_velocity

BOX, ALONE = (np.full(2, -6.0), 6), ej.Auto(patience=0)
WELLS = np.array([[-4.0, -4.0], [-4.0, 4.0], [4.0, -4.0], [4.0, 4.0], [0.5, 1.5]])


def wells(x):
    """Four wide ones of rising depth, and one that is deeper but far too narrow to be found."""
    squares = jnp.sum((x - WELLS) ** 2, 1) * np.array([0.2, 0.2, 0.2, 0.2, 1e6])
    return -jnp.sum(np.arange(1, 6) * jnp.exp(-squares))


def test_with_no_patience_it_descends_from_each_start_and_nowhere_else():
    result = ej.minimize(wells, *BOX, starts=WELLS[:3] + np.c_[[0, 0.3, 2]], solver=ALONE)
    assert result.success and result.is_local_minimum and result.nfev < 300
    np.testing.assert_allclose(result.x, WELLS[2], atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("jit", [True, False])
def test_with_no_patience_and_no_starts_it_descends_once(jit):
    result = ej.minimize(wells, *BOX, x0=WELLS[0] + 0.5, solver=ALONE, jit=jit)
    assert result.success and result.nfev < 300
    np.testing.assert_allclose(result.x, WELLS[0], atol=1e-3)


@pytest.mark.thorough
def test_with_no_patience_minima_lists_the_ends():
    result = ej.minimize(wells, *BOX, starts=WELLS[:3] + 0.3, solver=ALONE, minima=4)
    np.testing.assert_allclose(result.minima.x[:3], WELLS[2::-1], atol=1e-3)
    assert np.isnan(result.minima.x[3]).all()


@pytest.mark.thorough
def test_no_patience_may_be_traced():
    def depth(patience):
        return ej.minimize(wells, *BOX, x0=WELLS[0] + 0.5, solver=ej.Auto(patience=patience)).fun

    np.testing.assert_allclose(jax.vmap(depth)(jnp.array([0.0, 1.0])), [-1, -4], atol=1e-3)


@pytest.mark.thorough
def test_it_descends_from_the_last_of_many_starts_before_it_stops():
    crowd = WELLS[3] + np.random.default_rng(0).uniform(-1, 1, (200, 2))
    starts = np.vstack([crowd, WELLS[4] + 1.2e-3])  # It is higher than all of the crowd.
    result = ej.minimize(wells, *BOX, starts=starts, trials=3)
    np.testing.assert_allclose(result.x, np.tile(WELLS[4], (3, 1)), atol=1e-4)


def orbit_of(star, **options):
    """The fit, and whether it is as good as a local one from the truth."""

    def residuals(orbit):
        return (jax.jit(radial_velocity)(star.times, orbit) - star.velocities) / VELOCITY_NOISE

    least = 2 * scipy.optimize.least_squares(residuals, star.truth, bounds=ORBIT_BOX).cost
    data = radial_velocity, star.times, star.velocities, *ORBIT_BOX
    fit = ej.curve_fit(*data, sigma=VELOCITY_NOISE, **options)
    return fit, fit.fun <= 1.001 * least


@pytest.mark.thorough
def test_a_short_period_is_found_beside_a_wide_false_basin():
    fit, is_right = orbit_of(real_work.star(3), trials=3)
    assert is_right.sum() >= 2 and np.all(fit.unseen > 0.2)
    assert np.all(fit.nfev + fit.ngev > 20_000)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [2, 4])
def test_a_periodogram_leads_to_the_orbit(seed):
    star = real_work.star(seed)
    fit, is_right = orbit_of(star, starts=star.starts(), solver=ALONE)
    assert is_right and fit.success and fit.nfev < 1000


@pytest.mark.thorough
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("make", "answer", "most"),
    [(real_work.phase_retrieval, 1e-8, 12_000), (real_work.network, 1e-5, 60_000)],
)
def test_hundreds_of_coordinates_are_solved_by_descents_and_then_it_stops(make, answer, most):
    work = make()
    x0 = work.draw(np.random.default_rng(0)) if work.lower is None else None
    result = ej.minimize(work.fun, work.lower, work.upper, x0=x0, trials=5)
    assert result.success.all() and np.median(result.fun) < answer
    assert np.median(result.nfev + result.ngev) < most
    assert np.all(result.ngev > 0.4 * result.nfev)

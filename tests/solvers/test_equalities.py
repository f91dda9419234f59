"""Integers under equalities, against enumeration and `scipy.optimize.milp`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import esta_jax as ej
from esta_jax.solvers.auto.equalities import reduction
from esta_jax.xla.settings import library_settings

COSTS, SIZES = np.array([188.0, 268, 362, 487]), np.array([215.0, 335, 479, 655])


def pack(total=20001, **options):
    exactly = ej.Constraint(lambda x: SIZES @ x, total, total)
    options |= {"constraints": exactly, "integrality": True}
    return ej.minimize(lambda x: COSTS @ x, np.zeros(4), 30, **options)


def grid(size, most):
    return np.indices([most + 1] * size).reshape(size, -1).T


def test_the_cheapest_way_to_an_exact_total():
    result = pack(trials=4)
    assert result.success.all() and result.nfev.max() < 10_000
    assert result.x.tolist() == [[1, 0, 29, 9]] * 4


def test_rounded_steps_are_integer_meet_the_equalities_and_stay_near():
    rng = np.random.default_rng(0)
    matrix = rng.integers(100, 700, (2, 10)).astype(float)
    steps = rng.uniform(-15, 15, (50, 10))
    changes = np.round(steps @ matrix.T)

    @jax.jit
    @library_settings()
    def rounded(steps, changes):
        basis = reduction.init(jnp.ones(10), 1e6 * jnp.asarray(matrix), jnp.ones(10, bool))
        return reduction.rounded(reduction.reduce(basis), steps, 1e6 * changes)

    found = np.array(rounded(steps, changes))
    np.testing.assert_array_equal(found, np.round(found))
    np.testing.assert_array_equal(found @ matrix.T, changes)
    # Such points lie about det(A Aᵀ)^(1/16) apart, which is 6.
    assert np.linalg.norm(found - steps, axis=1).max() < 12


@pytest.mark.thorough
def test_in_float32(float32):
    assert pack(trials=4).fun.tolist() == [15069] * 4


@pytest.mark.thorough
def test_from_python():
    assert pack(jit=False).fun == 15069


@pytest.mark.thorough
def test_a_total_that_is_traced():
    assert jax.jit(pack)(20001.0).fun == 15069


@pytest.mark.thorough
def test_a_total_that_no_integers_make_is_infeasible():
    assert np.all(pack(216, trials=4).status == ej.Status.INFEASIBLE)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_ten_numbers_under_two_random_equalities(seed):
    rng = np.random.default_rng(seed)
    matrix, costs = rng.integers(100, 700, (2, 10)), rng.integers(100, 500, 10)
    totals, halves = matrix @ rng.integers(0, 11, 10), grid(5, 10)
    # Each second half is matched with the cheapest first half that makes up the totals.
    firsts = halves[np.argsort(-halves @ costs[:5])]
    cheapest = dict(zip(map(tuple, firsts @ matrix[:, :5].T), firsts @ costs[:5], strict=True))
    seconds = zip(map(tuple, totals - halves @ matrix[:, 5:].T), halves @ costs[5:], strict=True)
    least = min(cheapest.get(rest, np.inf) + cost for rest, cost in seconds)

    matrix, costs = matrix.astype(float), costs.astype(float)
    options = {"constraints": ej.Constraint(lambda x: matrix @ x, totals, totals), "trials": 4}
    result = ej.minimize(lambda x: costs @ x, np.zeros(10), 10, integrality=True, **options)
    assert result.fun.tolist() == [least] * 4


@pytest.mark.thorough
def test_real_coordinates_and_an_inequality_beside_them():
    rng = np.random.default_rng(5)
    is_integer, costs, matrix = np.arange(9) < 6, rng.uniform(-5, 9, 9), rng.uniform(1, 9, (4, 9))
    matrix[:2] = np.round(10 * matrix[:2]) * is_integer
    upper = matrix @ rng.integers(0, 15, 9)
    lower = np.append(upper[:3], -np.inf)
    peer = scipy.optimize.milp(
        costs, integrality=is_integer, bounds=(0, 15), constraints=(matrix, lower, upper)
    )
    options = {"constraints": ej.Constraint(lambda x: matrix @ x, lower, upper), "trials": 2}
    result = ej.minimize(lambda x: costs @ x, np.zeros(9), 15, integrality=is_integer, **options)
    np.testing.assert_allclose(result.fun, peer.fun, rtol=1e-6)


@pytest.mark.thorough
def test_prices_in_cents_with_a_rugged_cost_and_a_curved_limit():
    def cost(x):
        return jnp.sum((x - 8.3) ** 2 + 20 * jnp.cos(2 * x), -1)

    prices, total, points = np.array([1.99, 3.49, 5.25, 7.10, 12.35]), 264.63, grid(5, 15)
    points = points[(abs(points @ prices - total) < 1e-9) & (points[:, 0] * points[:, 1] <= 40)]
    limits = [
        ej.Constraint(lambda x: prices @ x, total, total),
        ej.Constraint(lambda x: x[0] * x[1], upper=40),
    ]
    result = ej.minimize(cost, np.zeros(5), 15, constraints=limits, integrality=True, trials=4)
    np.testing.assert_allclose(result.fun, cost(points.astype(float)).min())

"""The default solver under constraints: right answers for few evaluations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import esta_jax as ej
from esta_jax.scipy import state_transition

INF = np.inf


def solve(fun, levels, floor, ceiling, lower=-INF, upper=INF, x0=(0.7, 0.6, 0.9, 0.5), **options):
    """Four coordinates and three levels, so that all share the solver's programs."""
    limits = ej.Constraint(lambda x: jnp.stack(levels(*x)), floor, ceiling)
    options |= {"x0": np.array(x0, float), "constraints": limits, "trials": 4}
    return jax.device_get(ej.minimize(lambda x: fun(*x), lower, upper, **options))


def circle(a, b):
    return a**2 + b**2 - 2


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("fun", "levels", "least"),
    [
        (lambda a, b, c, d: -a * b * c * d, lambda a, b, c, d: [circle(a, b), c - a * b, d - a],
         -0.8 * 1.2**1.5),
        (lambda a, b, c, d: -jnp.exp(a * b) - c * d,
         lambda a, b, c, d: [circle(a, b), c - a, d - b**2], -3.7493901),
    ],
    ids=["product", "exponential"],
)  # fmt: skip
def test_an_objective_that_falls_without_end_off_its_equalities(fun, levels, least):
    result = solve(fun, levels, 0, 0)
    assert result.success.all() and result.nfev.max() < 10_000
    np.testing.assert_allclose(result.fun, least, rtol=1e-6)
    assert result.grad_norm.max() < 1e-3


def test_redundant_equalities_and_hits():
    def bowl(*x):
        return sum((one - place) ** 2 for place, one in enumerate(x))

    result = solve(bowl, lambda a, b, c, d: [a + b, c + d, a + b + c + d], [1, 1, 2], [1, 1, 2])
    np.testing.assert_allclose(result.x, np.tile([0, 1, 0, 1], (4, 1)), atol=1e-4)
    assert result.success.all() and result.nfev.max() < 1000
    assert result.hits.min() >= 10  # A convex problem, so every start reaches it.


def test_a_level_that_is_huge_elsewhere_does_not_loosen_the_tolerance():
    def levels(a, b, c, d):
        return [b - jnp.exp(a), c - jnp.exp(b), d]

    result = solve(lambda a, b, c, d: 0.2 * c - 0.8 * a + d, levels, 0, INF, 0, [100, 100, 10, 1])
    assert result.success.all() and result.violation.max() <= 1e-7
    np.testing.assert_allclose(result.fun, 0.5181632741, rtol=1e-6)  # Hock and Schittkowski's 66th.


def test_an_equality_that_rounding_cannot_meet_is_feasible():
    def levels(a, b, c, d):
        return [1e12 * (a**2 - 2), b, c]

    result = solve(lambda a, b, c, d: -a + (d - 1) ** 2, levels, 0, 0)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, -(2**0.5), rtol=1e-12)


def test_a_degenerate_vertex_at_zero_is_a_smooth_minimum():
    def levels(a, b, c, d):
        return [d - 10 * (b - a**2), d + 10 * (b - a**2), d + a - 1]

    result = solve(lambda a, b, c, d: d + c**2, levels, 0, INF, upper=[1, INF, INF, INF])
    assert result.success.all() and np.abs(result.fun).max() < 1e-7
    assert result.nfev.max() < 3000


def test_a_kink_and_many_minima():
    def fun(a, b, c, d):
        return jnp.abs(a - 1) + jnp.abs(b - 2) + 0.1 * (c**2 + d**2) - jnp.cos(6 * c) * jnp.cos(d)

    result = solve(fun, lambda a, b, c, d: [a**2 + b**2, c + d, c], -9, [4, 9, 9], -5, 5)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, 2 - 3**0.5 - 1, atol=1e-6)


def test_an_objective_that_runs_off_along_its_constraints_is_unbounded():
    result = solve(lambda a, b, c, d: -a, lambda a, b, c, d: [a - b, c, d], 0, [INF, 1, 1])
    assert np.all(result.status == ej.Status.UNBOUNDED)


@pytest.mark.thorough
def test_the_scipy_front_on_a_convex_quadratic():
    def bowl(x):
        return np.sum([1, 2, 3] * (x - [1, 2, 3]) ** 2)

    limits = scipy.optimize.LinearConstraint([[1, 1, 1], [1, -1, 0]], [1, 0], [1, INF])
    found = state_transition(bowl, [(-5, 5)] * 3, constraints=limits, rng=0)
    assert found.success and found.nfev < 1000
    np.testing.assert_allclose(found.x, np.array([-7, -7, 29]) / 15, atol=1e-4)

    spent = state_transition(bowl, [(-5, 5)] * 3, constraints=limits, rng=0, maxfun=5)
    assert spent.status == ej.Status.MAX_EVALS and not spent.success and spent.maxcv > 0
    assert "Raise maxfun" in spent.message


@pytest.mark.thorough
def test_a_thousand_constraints():
    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    polygon = ej.Constraint(lambda x: x[0] * np.cos(angles) + x[1] * np.sin(angles), upper=1)
    result = ej.minimize(lambda x: -jnp.sum(x), [-3, -3], 3, constraints=polygon)
    assert result.success and result.nfev < 3000
    assert result.fun == pytest.approx(-(2**0.5), rel=1e-6)


@pytest.mark.thorough
def test_more_coordinates_than_a_dense_step_takes():
    centre = np.linspace(0, 2, 101)
    on_average = ej.Constraint(jnp.mean, 0, 0)
    result = ej.minimize(
        lambda x: jnp.sum((x - centre) ** 2), -5, np.full(101, 5), constraints=on_average
    )
    assert result.success
    np.testing.assert_allclose(result.x, centre - 1, atol=1e-4)


@pytest.mark.thorough
def test_no_difference_is_taken_along_a_whole_number_and_logarithms_are_chained():
    seen = []

    def cost(x):
        seen.append(x)
        return (x[0] - 2.6) ** 2 + x[1] + x[2]

    product = ej.Constraint(lambda x: x[1] * x[2] / x[0], lower=1e-4)
    options = {"integrality": [True, False, False], "log": [False, True, False], "jit": False}
    result = ej.minimize(cost, [1, 1e-8, 0], [9, 1e3, 1], constraints=product, **options)
    assert result.success and np.all(np.array(seen)[:, 0] % 1 == 0)
    np.testing.assert_allclose(result.x, [3, 3e-4**0.5, 3e-4**0.5], rtol=1e-3)


@pytest.mark.thorough
def test_jacobians_are_chained_through_declared_logarithms():
    product = ej.Constraint(jnp.prod, lower=1e-8)
    result = ej.minimize(jnp.sum, [1e-12, 1e-12], 1e3, constraints=product, log=True)
    assert result.success and result.nfev < 5000
    np.testing.assert_allclose(result.x, 1e-4, rtol=1e-3)

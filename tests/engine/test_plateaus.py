"""Where the values show no way: a plateau, or NaN wherever a constraint is violated."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import esta_jax as ej
from tests.landscapes import assert_status

CENTRE = np.array([0.5, 1.5, 2, 4, 7, 8.5, 9])
RISES = np.diff(np.eye(9), axis=0)


def if_rising(x, centre):
    return jnp.where(jnp.all(jnp.diff(x - (centre - CENTRE)) > 0), jnp.sum((x - centre) ** 2), 1e10)


@pytest.mark.parametrize("name", ["auto", "esta"])
@pytest.mark.thorough
def test_a_search_looks_on_from_a_plateau_and_never_calls_it_a_minimum(name):
    def solve(centre, lower=0.0, upper=10.0):
        return ej.minimize(
            if_rising, np.full(7, lower), upper, args=(centre,), solver=name, trials=4
        )

    found = solve(CENTRE)
    assert_status(found, ej.Status.CONVERGED)
    assert np.all(found.fun < 1e-8)
    nowhere = CENTRE + 100 * np.arange(7)
    assert_status(solve(nowhere), ej.Status.STALLED)
    assert_status(solve(nowhere, 3.0, 3.0), ej.Status.CONVERGED)


@pytest.mark.thorough
def test_one_value_stalls_in_python_too_unless_it_meets_constraints():
    options = {"solver": "esta", "jit": False}
    assert_status(ej.minimize(lambda x: 7.0, [0, 0], 1, **options), ej.Status.STALLED)
    met = ej.minimize(lambda x: 7.0, [0, 0], 1, constraints=ej.Constraint(np.sum, 1.5), **options)
    assert_status(met, ej.Status.CONVERGED)


@pytest.mark.thorough
def test_constraints_lead_to_where_the_value_is_a_number():
    def entropy(x):
        return -jnp.sum(jnp.log(jnp.diff(x, prepend=0, append=1)))

    rising = ej.Constraint(jnp.diff, lower=0)
    result = ej.minimize(entropy, np.full(9, 0.001), 0.999, constraints=rising, trials=4)
    assert_status(result, ej.Status.CONVERGED)
    np.testing.assert_allclose(result.fun, 10 * math.log(10), rtol=1e-10)


@pytest.mark.thorough
def test_the_scipy_front_spares_the_objective_violating_points():
    seen = []

    def entropy(x):
        seen.append(np.diff(x).min())
        return -sum(map(math.log, np.diff([0, *x, 1])))

    rising = LinearConstraint(RISES, lb=0)
    found = ej.scipy.state_transition(entropy, [(0.001, 0.999)] * 9, constraints=rising, rng=0)
    assert found.success and found.fun == pytest.approx(10 * math.log(10), rel=1e-9)
    assert min(seen) >= 0 and found.nfev == len(seen)

    impossible = LinearConstraint(RISES, lb=0.5)
    found = ej.scipy.state_transition(entropy, [(0.001, 0.999)] * 9, constraints=impossible, rng=0)
    assert found.status == ej.Status.INFEASIBLE and found.nfev == 0

"""Ordinary programs for SciPy's two global optimizers, with only the name changed."""

import math
import warnings

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import esta_jax as ej

BOX = [(0, 2), (0, 2)]
BELOW = LinearConstraint([[1, 1]], -np.inf, 1.9)


def shifted(x, a, b):
    return (x[0] - a) ** 2 + (x[1] - b) ** 2


EVOLUTION = [
    lambda solve: solve(rosen, BOX),
    lambda solve: solve(rosen, Bounds([0, 0], [2, 2]), rng=np.random.default_rng(1)),
    lambda solve: solve(rosen, np.array(BOX), seed=1, polish=False, tol=1e-8, atol=0),
    lambda solve: solve(rosen, BOX, strategy="rand1exp", mutation=(0.5, 1), recombination=0.9),
    lambda solve: solve(rosen, BOX, (), "best2bin", 500, 20, 1e-6),
    lambda solve: solve(rosen, BOX, strategy=lambda i, population, rng=None: population[0]),
    lambda solve: solve(rosen, BOX, init="sobol", popsize=8, maxiter=300, disp=False),
    lambda solve: solve(rosen, BOX, init=np.random.default_rng(0).uniform(0, 2, (12, 2))),
    lambda solve: solve(rosen, BOX, x0=[0.5, 0.5], updating="deferred", workers=map),
    lambda solve: solve(rosen, BOX, vectorized=True, updating="deferred"),
    lambda solve: solve(shifted, BOX, args=np.array([0.5, 1.5])),
    lambda solve: solve(shifted, BOX, [0.5, 1.5]),
    lambda solve: solve(rosen, BOX, args=None),
    lambda solve: solve(lambda x: (rosen(x),), BOX, polish=False, tol=1e-8),
    lambda solve: solve(rosen, BOX, maxiter=0),
    lambda solve: solve(rosen, BOX, constraints={BELOW}),
    lambda solve: solve(rosen, BOX, constraints=(NonlinearConstraint(np.sum, -np.inf, 1.9),)),
    lambda solve: solve(rosen, BOX, callback=lambda xk, convergence: convergence > 2e300),
    lambda solve: solve(
        rosen, BOX, callback=lambda intermediate_result: intermediate_result.population.size < 2
    ),
    lambda solve: solve(func=rosen, bounds=BOX, integrality=[False, False]),
]
ANNEALING = [
    lambda solve: solve(rosen, BOX),
    lambda solve: solve(rosen, bounds=list(zip([0, 0], [2, 2], strict=True)), seed=1234),
    lambda solve: solve(rosen, Bounds([0, 0], [2, 2]), x0=np.array([0.2, 0.3]), rng=7),
    lambda solve: solve(shifted, BOX, (0.5, 1.5), 200),
    lambda solve: solve(
        rosen, BOX, initial_temp=1e4, restart_temp_ratio=1e-4, visit=2.7, accept=-9
    ),
    lambda solve: solve(rosen, BOX, minimizer_kwargs={"method": "Nelder-Mead"}),
    lambda solve: solve(rosen, BOX, minimizer_kwargs={"method": "L-BFGS-B", "jac": rosen_der}),
    lambda solve: solve(shifted, BOX, args=(1, 1), no_local_search=True),
    lambda solve: solve(rosen, BOX, maxfun=1e4, maxiter=1000),
    lambda solve: solve(rosen, BOX, callback=lambda x, f, context: f < -1),
]


@pytest.mark.parametrize(
    ("theirs", "program"),
    [(optimize.differential_evolution, one) for one in EVOLUTION]
    + [(optimize.dual_annealing, one) for one in ANNEALING],
)
@pytest.mark.thorough
def test_a_program_gets_scipys_fields_and_no_worse_a_value(theirs, program):
    np.random.seed(0)
    with warnings.catch_warnings(action="ignore"):
        expected, found = program(theirs), program(ej.scipy.state_transition)
    assert set(found) >= set(expected) and found.x.shape == expected.x.shape
    assert found.fun <= expected.fun + 1e-7


def test_the_fields_are_true():
    calls, seen = [], []

    def tilted(x):
        calls.append(x)
        return shifted(x, 3, 1)

    def watch(x, convergence):
        seen.append(convergence)

    with pytest.warns(UserWarning, match="popsize"):
        found = ej.scipy.state_transition(tilted, BOX, popsize=6, callback=watch, rng=0)
    assert found.nfev == len(calls) and found.population.shape == (12, 2)
    np.testing.assert_allclose(found.jac, [-2, 0], atol=1e-4)
    np.testing.assert_array_equal(found.population_energies, list(map(tilted, found.population)))
    assert found.population_energies[0] == found.fun
    assert seen[-1] > 1 > max(seen[:-1]) and min(seen) > 0


@pytest.mark.thorough
def test_violations_and_gradients_are_reported():
    found = ej.scipy.state_transition(
        rosen, BOX, constraints=LinearConstraint([1, 1], 5), maxfun=99
    )
    assert found.constr[0] == pytest.approx([5 - found.x.sum()]) and found.constr[0] == found.maxcv
    calls = []
    local = {"jac": lambda x: calls.append(x) or rosen_der(x)}
    assert ej.scipy.state_transition(rosen, BOX, minimizer_kwargs=local).njev == len(calls) > 0


def test_a_third_parameter_with_a_default_is_dual_annealings():
    seen = []
    found = ej.scipy.state_transition(
        rosen, BOX, callback=lambda x, f, context=0: seen.append(f) or True
    )
    assert seen == [found.fun]


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_error_exactly_on_a_bound_is_no_value(vectorized):
    data = np.random.default_rng(0).normal(3, 0.5, 50)

    def deviance(p):
        mean, sigma = np.reshape(p, (2, -1))
        logs = np.array([math.log(one) for one in sigma])
        return np.squeeze(logs + np.mean((data[:, None] - mean) ** 2, 0) / sigma**2 / 2)

    found = ej.scipy.state_transition(deviance, [(-10, 10), (0, 10)], rng=0, vectorized=vectorized)
    np.testing.assert_allclose(found.x, [data.mean(), data.std()], 1e-5)
    with pytest.raises(ValueError, match=r"math domain|positive"):
        ej.scipy.state_transition(deviance, [(-10, 10), (-10, 10)], rng=0, vectorized=vectorized)

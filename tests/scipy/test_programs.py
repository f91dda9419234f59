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


def signatures(seen):
    """Callbacks that note what they are given, by the function of SciPy's that they are for."""

    def with_history(xk, val, history=seen):
        history.append((xk, val))

    def with_period(xk, val, every=10):
        seen.extend([(xk, val)] * (every == 10))

    def unpacking(*given):
        x, f, context = given
        seen.append((x, f, context))

    return {
        optimize.differential_evolution: [
            with_history,
            with_period,
            lambda *a: seen.append(a),
            lambda x, convergence=0, log=None: seen.append((x, convergence)),
        ],
        optimize.dual_annealing: [
            lambda *a: seen.append((a[0], a[1], a[2])),
            unpacking,
            lambda x, f, *rest: seen.append((x, f, *rest)),
            lambda x, value, ctx=None: seen.append((x, value, ctx + 0)),
        ],
    }


@pytest.mark.parametrize("theirs", [optimize.differential_evolution, optimize.dual_annealing])
@pytest.mark.parametrize("which", range(4))
def test_a_callback_gets_the_arguments_that_scipy_gives_it(theirs, which):
    expected, seen = [], []
    theirs(rosen, BOX, callback=signatures(expected)[theirs][which], maxiter=2, seed=0)
    ej.scipy.state_transition(
        rosen, BOX, callback=signatures(seen)[theirs][which], maxiter=2, rng=0
    )
    assert {len(given) for given in seen} == {len(expected[0])}
    assert all((given[1] == rosen(given[0])) == (len(given) == 3) for given in seen)


def test_the_other_arguments_tell_which_callback_is_meant():
    seen = []
    ej.scipy.state_transition(rosen, BOX, callback=lambda *a: seen.append(a), maxfun=999, rng=0)
    assert seen and all(f == rosen(x) for x, f, _ in seen)


def test_an_error_in_a_callback_is_raised():
    with pytest.raises(IndexError):
        ej.scipy.state_transition(rosen, BOX, callback=lambda *a: a[3], rng=0)


@pytest.mark.parametrize("maxfun", [100 / 3, np.float32(20.5), 0.5])
def test_maxfun_may_be_any_number(maxfun):
    found = ej.scipy.state_transition(rosen, BOX, maxfun=maxfun, rng=0)
    assert 0 < found.nfev <= math.ceil(maxfun) and found.status == ej.Status.MAX_EVALS


@pytest.mark.thorough
@pytest.mark.parametrize("outside", [0.1 + 0.2, 7])
def test_a_start_outside_the_bounds_is_moved_onto_them(outside):
    calls = []
    call = {"bounds": [(0, 0.3), (0, 2)], "x0": [outside, 1], "seed": 0}
    found = ej.scipy.state_transition(lambda x: calls.append(x) or rosen(x), **call)
    assert calls[0].tolist() == [0.3, 1]
    np.testing.assert_allclose(found.x, [0.3, 0.09], atol=1e-6)


@pytest.mark.thorough
def test_a_budget_that_ends_outside_the_constraints_names_maxfun():
    far = LinearConstraint([1, 1], 3.999)
    found = ej.scipy.state_transition(rosen, BOX, constraints=far, maxfun=1, x0=[0, 0])
    assert (found.status, found.success) == (ej.Status.MAX_EVALS, False)
    assert "maxfun" in found.message and found.maxcv > 0


@pytest.mark.parametrize(
    "call",
    [
        {"bounds": BOX},
        {"bounds": Bounds(0, 2), "args": (0.5, 3), "fun": shifted, "options": {"maxfev": 5000}},
        pytest.param({}, marks=pytest.mark.thorough),
        *(
            pytest.param({"bounds": BOX} | more, marks=pytest.mark.thorough)
            for more in [
                {"fun": lambda x: (rosen(x), rosen_der(x)), "jac": True},
                {"constraints": {"type": "ineq", "fun": lambda x, a: a - x.sum(), "args": [1.9]}},
                {"constraints": [{"type": "eq", "fun": lambda x: x[0] - 2 * x[1]}]},
                {"constraints": BELOW, "jac": rosen_der},
            ]
        ),
    ],
)
def test_it_serves_as_the_method_of_minimize(call):
    seen = []
    call = {"fun": rosen, "x0": [0.5, 0.5]} | call
    np.random.seed(0)
    with warnings.catch_warnings(action="ignore"):
        expected = optimize.minimize(**call, method="SLSQP", tol=1e-14)
    found = optimize.minimize(
        **call, method=ej.scipy.state_transition, callback=lambda x, into=seen: into.append(x)
    )
    assert found.success and seen
    np.testing.assert_allclose(found.x, expected.x, atol=1e-4)
    assert (found.njev > 0) == ("jac" in call)

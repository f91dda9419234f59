"""`jit=False`: any Python function, for every solver."""

import math

import jax
import numpy as np
import pytest
from scipy import optimize

import esta_jax as ej
from esta_jax.solvers import registry
from tests.landscapes import LOWER, UPPER, assert_solved, solve


class Counter:
    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x, *args):
        assert type(x) is np.ndarray
        self.points.extend(np.atleast_2d(x).copy())
        return self.fun(x, *args)


def bowl(x):
    return np.sum((x - 1) ** 2, axis=-1)


def outside(fun, **options):
    return jax.device_get(ej.minimize(fun, LOWER, UPPER, jit=False, **options))


@pytest.mark.quick
def test_every_call_is_counted_and_inside_the_box(solver):
    fun = Counter(bowl)
    result = outside(fun, solver=solver, trials=2, vectorized=True)
    assert_solved(result, solver)
    assert len(fun.points) == result.nfev.sum()
    assert np.all(np.abs(fun.points) <= 5)
    assert np.all(np.isnan(result.grad_norm))
    np.testing.assert_array_equal(result.fun, bowl(result.x))


@pytest.mark.parametrize("name", sorted(set(registry.SOLVERS) - {"auto", "esta", "exsta"}))
def test_every_other_solver_runs_it_too(name):
    fun = Counter(lambda x: np.where(x[:, 0] < -3, np.nan, bowl(x)))
    result = outside(fun, solver=name, max_evals=2001, vectorized=True)
    assert result.status == ej.Status.MAX_EVALS
    assert len(fun.points) == result.nfev == 2001
    assert np.all(np.abs(fun.points) <= 5)
    assert result.fun == bowl(np.array(fun.points)).min() < 0.3


@pytest.mark.parametrize("max_evals", [1, 100, 157])
def test_the_budget_is_kept_point_by_point(solver, max_evals):
    fun = Counter(lambda x: math.fsum((v - 1) ** 2 for v in x))
    result = outside(fun, solver=solver, max_evals=max_evals)
    assert result.status == ej.Status.MAX_EVALS
    assert len(fun.points) == result.nfev == max_evals
    assert result.fun == pytest.approx(bowl(np.array(fun.points)).min())


def test_noise_is_never_convergence(solver):
    rng = np.random.default_rng(0)
    result = outside(
        lambda x: bowl(x) + 0.01 * rng.normal(size=len(x)), solver=solver, vectorized=True
    )
    assert result.status == (ej.Status.NOISY if solver.stops_itself else ej.Status.MAX_EVALS)
    assert not result.success and not result.is_local_minimum
    assert bowl(result.x) < 0.5


def test_nan_everywhere_ends_by_itself():
    assert outside(lambda x: math.nan, max_evals=300).status == ej.Status.NO_FINITE_VALUE


@pytest.mark.thorough
def test_it_takes_the_path_of_the_compiled_loop():
    compiled = solve("esta", max_evals=600, trials=2)
    np.testing.assert_allclose(outside(bowl, solver="esta", max_evals=600, trials=2).x, compiled.x)


def test_the_check_for_noise_never_exceeds_the_budget():
    whole = outside(bowl, solver="esta")
    short = outside(bowl, solver="esta", max_evals=whole.nfev - 1)
    assert (whole.status, short.status) == (ej.Status.CONVERGED, ej.Status.MAX_EVALS)
    assert short.nfev < whole.nfev


@pytest.mark.thorough
def test_a_pytree_with_its_own_gradient():
    calls = {"fun": 0, "jac": 0}

    def fun(p, centre):
        calls["fun"] += 1
        value = (p["a"] - centre) ** 2 + np.sum(p["w"] ** 2)
        p["w"][:] = np.nan  # The point is the function's own copy.
        return value

    def jac(p, centre):
        calls["jac"] += 1
        return {"a": 2 * (p["a"] - centre), "w": 2 * p["w"]}

    upper = {"a": 5, "w": np.ones((2, 2))}
    result = ej.minimize(fun, -5, upper, args=(2,), jit=False, jac=jac)
    assert result.success
    assert result.x["a"] == pytest.approx(2)
    assert result.grad_norm < 1e-10
    assert calls == {"fun": result.nfev, "jac": result.ngev + 1}
    assert result.ngev > 0


def sphere_within(size, **options):
    """The point of a ball of radius 1/2 that is nearest to (1, ..., 1), and the calls for it."""
    fun, jac = Counter(bowl), Counter(lambda x: 2 * (x - 1))
    ball = Counter(lambda x: np.sum(x**2, -1))
    options |= {"constraints": ej.Constraint(ball, upper=0.25), "jit": False, "history": False}
    result = ej.minimize(fun, [0] * size, 5, jac=jac, **options)
    assert np.all((np.array(ball.points) >= 0) & (np.array(ball.points) <= 5))
    assert result.feasible and len(fun.points) == result.nfev and len(jac.points) == result.ngev + 1
    np.testing.assert_allclose(result.x, 0.5 / np.sqrt(size), atol=1e-4)
    return result


@pytest.mark.thorough
def test_jac_is_used_under_constraints():
    result = sphere_within(2)
    assert result.success and result.ngev > 0 and result.grad_norm < 1e-3


class Subclass(ej.Auto):
    """It meets constraints by the augmented Lagrangian, as the default does in many coordinates."""

    def _traits(self, features):
        return super()._traits(features)._replace(handles_constraints=False)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["esta", Subclass()], ids=["esta", "descents"])
def test_jac_serves_the_augmented_lagrangian_too(method):
    result = sphere_within(2, solver=method, vectorized=True)
    assert result.grad_norm < 1e-2 and (result.ngev > 0) == (method != "esta")


@pytest.mark.thorough
def test_the_scipy_front_calls_jac_only_where_it_calls_fun():
    jac = Counter(lambda x: 2 * (x - 1))
    ball = optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 0.25)
    result = ej.scipy.state_transition(
        bowl, [(-5, 5)] * 2, constraints=ball, minimizer_kwargs={"jac": jac}, rng=0
    )
    np.testing.assert_allclose(result.x, 0.5 / np.sqrt(2), atol=1e-6)
    assert result.njev == len(jac.points) > 1 and np.all(np.sum(np.square(jac.points), 1) <= 0.25)


@pytest.mark.thorough
def test_the_search_of_a_constrained_fit_uses_jac():
    fun, limit = Counter(lambda p: p - np.array([1.0, 3])), ej.Constraint(np.sum, upper=2)
    options = {"constraints": limit, "jit": False, "history": False}
    result = ej.least_squares(fun, [0, 0], 5, jac=lambda p: np.eye(2), **options)
    np.testing.assert_allclose(result.x, [0, 2], atol=1e-6)
    assert result.success and result.ngev > 10


def test_an_exception_arrives_as_itself_with_the_point():
    failure, fun = ZeroDivisionError("the simulator failed"), Counter(lambda x: fail_late(x))

    def fail_late(x):
        if len(fun.points) == 40:
            raise failure
        return bowl(x)

    with pytest.raises(ZeroDivisionError) as caught:
        outside(fun)
    assert caught.value is failure
    shown = failure.__notes__[0].split("[")[1].split("]")[0]
    np.testing.assert_array_equal(np.array(shown.split(","), float), fun.points[-1])


@pytest.mark.parametrize("value", [None, (1.0,), [1.0, 2.0], 1j, "1.0", [[1.0], []]], ids=repr)
def test_anything_but_one_real_number_is_refused(value):
    with pytest.raises(TypeError, match="one real number"):
        outside(lambda x: value)


@pytest.mark.parametrize("value", [3, np.float32(3), [3.0], np.full((1, 1), 3.0)], ids=repr)
def test_each_form_of_one_number_is_accepted(value):
    assert outside(lambda x: value, max_evals=20).fun == 3


def test_a_function_that_is_not_vectorized_is_found_out():
    with pytest.raises(TypeError, match=r"for each of the \d+ points"):
        outside(lambda x: np.sum(x), vectorized=True)


def test_misplaced_keywords_are_refused():
    for options in ({"vectorized": True}, {"jac": bowl}):
        with pytest.raises(ValueError, match="need jit=False"):
            ej.minimize(bowl, LOWER, UPPER, **options)
    with pytest.raises(TypeError, match="jac must be a function"):
        outside(bowl, jac=True)
    with pytest.raises(ValueError, match="inside jit"):
        jax.jit(lambda: outside(bowl))()

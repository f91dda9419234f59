"""Awkward objectives that every solver must handle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import esta_jax as ej
from tests.landscapes import (
    LOWER,
    UPPER,
    Spy,
    assert_ended,
    assert_solved,
    assert_status,
    bowl,
    solve,
)


@pytest.mark.parametrize("shape", ["half_nan", "half_inf"])
@pytest.mark.parametrize("x0", [None, [-4, 0, 0]], ids=["uniform start", "start not finite"])
def test_values_that_are_not_finite_lose(solver, shape, x0):
    assert_solved(solve(solver, shape, x0=x0), solver)


def test_an_open_box_is_searched_for_a_finite_start(solver):
    result = solve(solver, "half_nan", None, None, x0=[-400, 0, 0])
    assert np.all(np.isfinite(result.fun))


@pytest.mark.parametrize("shape", ["all_nan", "all_inf"])
@pytest.mark.parametrize("options", [{}, {"max_evals": 50}, {"target": np.inf}], ids=str)
def test_no_finite_value_is_never_a_success(solver, shape, options):
    result = solve(solver, shape, **options)
    assert_status(result, ej.Status.NO_FINITE_VALUE)
    assert np.all(result.nfev <= 10_000)
    assert np.all(np.abs(result.x) <= 5)


@pytest.mark.parametrize("target", [None, -1.0])
def test_minus_infinity_is_unbounded(solver, target):
    result = solve(solver, "pit", target=target)
    assert_status(result, ej.Status.UNBOUNDED)
    assert np.all(result.fun == -np.inf)
    assert "value is -inf at x" in str(result) and "finite bounds" not in str(result)


@pytest.mark.parametrize("shape", ["slope", "dome"])
def test_an_endless_descent_is_unbounded(solver, shape):
    result = solve(solver, shape, None, None, x0=[2, 3, 4])
    assert not result.success.any()
    assert not np.isnan(result.x).any()
    if solver.stops_itself:  # A budget may end before the point has run off.
        assert_status(result, ej.Status.UNBOUNDED)


def test_one_trial_fails_alone(solver):
    result = solve(solver, "half_nan", max_evals=1, key=1)
    failed = result.x[:, 0] < 0
    assert 0 < failed.sum() < len(failed)
    expected = np.where(failed, ej.Status.NO_FINITE_VALUE, ej.Status.MAX_EVALS)
    np.testing.assert_array_equal(result.status, expected)
    np.testing.assert_array_equal(np.isfinite(result.fun), ~failed)


@pytest.mark.parametrize(("shape", "lowest"), [("constant", 7), ("staircase", 0)])
def test_a_flat_objective_ends(solver, shape, lowest):
    result = solve(solver, shape)
    assert_status(result, ej.Status.STALLED if shape == "constant" else ej.Status.CONVERGED)
    assert result.fun.min() == lowest
    assert np.all(result.grad_norm == 0)


def test_a_nan_gradient_at_the_minimum_does_no_harm(solver):
    result = solve(solver, "nan_gradient")
    assert_ended(result, solver)
    assert np.all(result.fun == 0)
    assert np.all(np.isnan(result.grad_norm))


def test_forward_mode_mends_a_nan_from_a_branch_not_taken(solver):
    result = solve(solver, "untaken_nan", max_evals=100)
    np.testing.assert_allclose(result.grad_norm, 2 * np.linalg.norm(result.x - 1, axis=1))


def test_a_while_loop_gets_its_gradient_by_forward_mode(solver):
    def looped(x):
        def add_term(carry):
            return carry[0] + 1, carry[1] + (x[carry[0]] - 1) ** 2

        return lax.while_loop(lambda carry: carry[0] < 3, add_term, (0, 0.0))[1]

    result = ej.minimize(looped, LOWER, UPPER, solver=solver)
    assert_solved(result, solver)
    np.testing.assert_allclose(result.grad_norm, 2 * np.linalg.norm(result.x - 1))


def test_a_custom_vjp_gets_its_gradient_by_reverse_mode_alone():
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))

    def minimum(centre):
        return ej.minimize(lambda x: jnp.sum(square(x - centre)), LOWER, UPPER, solver="esta")

    result = minimum(1.0)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    np.testing.assert_allclose(result.grad_norm, 2 * np.linalg.norm(result.x - 1))
    with pytest.raises(TypeError, match="needs forward mode"):
        jax.eval_shape(jax.grad(lambda centre: minimum(centre).fun), 1.0)


def test_the_objective_never_sees_a_point_outside_the_box(solver):
    spy = Spy(lambda x: np.sum(x - np.log(x), axis=-1))
    result = ej.minimize(spy, [0.5] * 3, [1.5] * 3, solver=solver, max_evals=6000)
    points = spy.take()
    assert len(points) >= result.nfev
    assert np.all((points >= 0.5) & (points <= 1.5))
    assert result.fun == pytest.approx(3, abs=1e-2)
    assert np.isnan(result.grad_norm)


def test_args_may_hold_anything_and_the_value_may_be_a_float32_matrix():
    def fun(x, name, function, nothing, settings):
        assert (name, nothing, settings["power"]) == ("bowl", None, 2)
        return function(x - settings["centre"]).astype(np.float32).reshape(1, 1)

    args = ("bowl", bowl, None, {"power": 2, "centre": np.ones(3)})
    result = ej.minimize(fun, LOWER, UPPER, args=args, solver="esta")
    assert (result.fun.shape, result.fun.dtype) == ((), np.float64)
    assert_solved(result, ej.ESTA())


def test_the_value_may_be_an_integer_vector_and_a_float_in_args_may_steer_python():
    def fun(x, scale):
        return jnp.sum(jnp.abs(x - 1) * (scale if scale > 0 else 1), keepdims=True).astype(int)

    result = ej.minimize(fun, [-5], [5], args=(10.0,), solver="esta")
    assert (result.x.shape, result.fun.shape, result.fun.dtype) == ((1,), (), np.float64)
    assert result.success
    assert abs(result.x[0] - 1) < 0.1

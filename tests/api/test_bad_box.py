"""Awkward bounds and starting points that every solver must handle."""

import jax
import numpy as np
import pytest

import esta_jax as ej
from tests.landscapes import (
    LOWER,
    ONES,
    UPPER,
    assert_solved,
    assert_status,
    bowl,
    choose,
    landscape,
    solve,
)

INF = np.inf


def test_equal_bounds_hold_their_coordinate_exactly(solver):
    result = solve(solver, "bowl", [-5, 0.3, -5], [5, 0.3, 5])
    assert np.all(result.x[:, 1] == 0.3)
    assert_solved(result, solver, [1, 0.3, 1])


def test_a_box_of_one_point_returns_it(solver):
    point = np.array([0.1, -0.7, 1e9 / 3])
    result = solve(solver, "bowl", point, point)
    assert np.all(result.x == point)
    assert np.all(result.grad_norm == 0)
    assert_solved(result, solver, point)


@pytest.mark.parametrize(
    ("lower", "upper", "x0"),
    [
        pytest.param([-5] * 3, [5] * 3, None, id="lists of integers"),
        pytest.param(np.full(3, -5), np.full(3, 5, np.int8), None, id="integer arrays"),
        pytest.param(LOWER, UPPER, [2, -3, 4], id="integer x0"),
        pytest.param(-5, 5, np.full(3, 2.0), id="scalar bounds"),
        pytest.param(-5, UPPER, None, id="scalar lower"),
        pytest.param(LOWER, 5.0, None, id="scalar upper"),
        pytest.param(None, None, [30, -20, 4], id="no bounds"),
        pytest.param(-INF, INF, [30, -20, 4], id="infinite bounds"),
        pytest.param(0, None, [30, 0, 4], id="no upper"),
        pytest.param([-INF, 0, -5], [5, INF, 5], [-30, 20, 4], id="mixed sides"),
        pytest.param([None, 0, -5], [5, None, 5], [-30, 20, 4], id="None in a list"),
    ],
)
def test_each_form_of_the_box_is_solved_in_floats(solver, lower, upper, x0):
    centre = [0.5, 1.25, 2.75]
    result = solve(solver, "bowl", lower, upper, x0=x0, centre=centre)
    assert result.x.dtype == np.float64
    assert_solved(result, solver, centre)


def test_scalar_bounds_alone_make_a_scalar_problem(solver):
    result = ej.minimize(lambda x: (x - 1) ** 2, -5, 5, solver=solver)
    assert result.x.shape == result.fun.shape == ()
    assert_solved(result, solver, 1.0)


def test_the_widest_box_does_not_overflow(solver):
    result = solve(solver, "pyramid", -1e308 * ONES, 1e308 * ONES, max_evals=3000)
    start = solve(solver, "pyramid", -1e308 * ONES, 1e308 * ONES, max_evals=1)
    assert np.all(np.abs(start.x) < 1e308)
    assert start.x.min() < 0 < start.x.max()
    assert np.all(np.abs(result.x) <= 1e308)
    assert np.all(result.fun < start.fun)


def test_the_search_starts_at_x0(solver):
    result = solve(solver, x0=[5, -5, 0.25], max_evals=1)
    assert np.all(result.x == [5, -5, 0.25])


@pytest.mark.parametrize("name", ["esta", "exsta"])
@pytest.mark.parametrize("side", [5, INF])
def test_a_start_of_all_zeros_is_left(name, side):
    assert_solved(solve(name, "bowl", -side, side, x0=np.zeros(3)), ej.ESTA())


@pytest.mark.parametrize("kind", [ej.ESTA, ej.EXSTA])
@pytest.mark.parametrize("centre", [[7, 1, 1], [7, -8, 9]], ids=["face", "corner"])
def test_clipping_reaches_a_minimum_on_the_boundary(kind, centre):
    result = solve(kind(boundary="clip"), centre=centre)
    assert_solved(result, kind(), np.clip(centre, -5, 5))
    assert np.all(result.x[:, 0] == 5)
    assert np.all(result.grad_norm < 1e-5)


def test_a_gradient_that_points_into_the_box_is_not_projected_away(solver):
    result = solve(solver, x0=[5, -5, 5], centre=[2, -1, 9], max_evals=1)
    np.testing.assert_allclose(result.grad_norm, 10)


@pytest.mark.quick
@pytest.mark.thorough
def test_each_problem_of_a_traced_batch_fails_alone(solver):
    cases = [
        ("bowl", LOWER, ej.Status.CONVERGED if solver.stops_itself else ej.Status.MAX_EVALS),
        ("bowl", [-5, 6, -5], ej.Status.INVALID_INPUT),
        ("bowl", [-5, np.nan, -5], ej.Status.INVALID_INPUT),
        ("bowl", [-5, -INF, -5], ej.Status.INVALID_INPUT),
        ("all_nan", LOWER, ej.Status.NO_FINITE_VALUE),
        ("pit", LOWER, ej.Status.UNBOUNDED),
    ]
    shapes, lowers, statuses = zip(*cases, strict=True)

    def run(shape, lower):
        return ej.minimize(landscape, lower, UPPER, args=(shape, ONES), solver=solver)

    results = jax.jit(jax.vmap(run))(np.array([choose(s)[0] for s in shapes]), np.array(lowers))
    results = jax.device_get(results)
    for i, status in enumerate(statuses):
        assert_status(jax.tree.map(lambda leaf, i=i: leaf[i], results), status)
    np.testing.assert_allclose(results.x[0], 1, atol=0.05)
    assert np.all(results.nfev[1:4] == 0)
    assert results.fun[0] == pytest.approx(bowl(results.x[0] - 1))

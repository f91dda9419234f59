"""Constraints and whole numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import esta_jax as ej
from benchmarks.problems.designs import DESIGNS

INF = np.inf


def bowl(x, centre, unit):
    return unit[0] * jnp.sum((x - centre) ** 2)


def ring_and_slope(x, centre, unit):
    return unit[1] * jnp.stack([x @ x, x[0] - x[1]])


def solve(floor, ceiling, centre=(3.0, 4.0), unit=(1.0, 1.0), **options):
    """One compiled program for each solver serves all limits, centres and units."""
    limits = ej.Constraint(
        ring_and_slope, np.multiply(floor, unit[1]), np.multiply(ceiling, unit[1])
    )
    args = np.array(centre), np.array(unit)
    result = ej.minimize(bowl, [-5, -5], 5, args=args, constraints=[limits], trials=3, **options)
    return jax.device_get(result)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("floor", "ceiling", "centre", "expected"),
    [
        (-INF, [1, INF], (3, 4), (0.6, 0.8)),
        ([4, -INF], [4, INF], (0.3, 0.4), (1.2, 1.6)),
        ([-INF, 0], [2, INF], (3, 4), (1, 1)),
        (-INF, [40, 9], (3, 4), (3, 4)),
        ([8, 0], [8, 0], (-3, -4), (-2, -2)),
    ],
    ids=["inequality", "equality", "two tight", "none tight", "two isolated points"],
)
def test_the_constrained_minimum_is_found(floor, ceiling, centre, expected):
    result = solve(floor, ceiling, np.array(centre, float))
    assert result.success.all() and result.feasible.all()
    assert result.violation.max() <= 1e-7
    assert result.grad_norm.max() < 1e-3
    np.testing.assert_allclose(result.x, np.tile(expected, (3, 1)), atol=2e-4)
    np.testing.assert_allclose(result.fun, np.sum((result.x - centre) ** 2, axis=1), atol=1e-12)
    np.testing.assert_allclose(result.fun, np.sum(np.subtract(expected, centre) ** 2), atol=1e-5)


@pytest.mark.parametrize("unit", [(1e-9, 1e6), (1e9, 1e-9)])
def test_units_need_no_weight(unit):
    result = solve([1, -INF], [1, INF], unit=unit)
    assert result.success.all()
    np.testing.assert_allclose(result.x, np.tile([0.6, 0.8], (3, 1)), atol=2e-4)


@pytest.mark.parametrize("solver", ["esta", "exsta", "sta", "cma-es"])
@pytest.mark.thorough
def test_other_solvers_take_constraints(solver):
    result = solve([-INF, 0], [2, INF], solver=solver)
    assert result.feasible.all()
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_without_a_feasible_point_the_least_violating_is_returned():
    result = solve([60, -INF], INF)
    assert np.all(result.status == ej.Status.INFEASIBLE)
    assert not result.success.any() and not result.feasible.any()
    np.testing.assert_allclose(result.violation, 10)
    np.testing.assert_allclose(np.abs(result.x), 5)


def test_only_a_feasible_point_reaches_the_target_or_enters_the_history():
    result = solve(-INF, [1, INF], target=16.5)
    assert np.all(result.status == ej.Status.TARGET_REACHED)
    assert result.violation.max() <= 1e-7
    assert result.history.fun.min() >= 16 - 1e-6


def test_a_spent_budget_with_no_feasible_point_says_so():
    result = solve([1, 0], [1, 0], max_evals=8)
    assert np.all(result.status == ej.Status.MAX_EVALS) and not result.feasible.any()
    assert np.all(result.nfev + result.ngev <= 8)
    assert "x is not feasible in 3 of 3" in str(result)


def test_a_spent_budget_is_the_reason_too_where_only_feasible_points_have_a_value():
    result = solve([1, 0], [1, 0], unit=(np.nan, 1.0), max_evals=8)
    assert np.all(result.status == ej.Status.MAX_EVALS) and not result.feasible.any()


def test_the_best_trial_is_a_feasible_one():
    result = solve(-INF, [1, INF]).replace(
        fun=np.array([1.0, 2, 3]), violation=np.array([5.0, 0, 4])
    )
    assert result.replace(feasible=np.array([False, False, True])).best().fun == 3
    assert result.replace(feasible=np.zeros(3, bool)).best().fun == 2


@pytest.mark.thorough
def test_traced_limits_fail_alone():
    def fit(floor):
        limits = ej.Constraint(lambda x: x, floor, 3.0)
        return ej.minimize(lambda x: x**2, -5, 5, constraints=limits, solver="esta")

    result = jax.vmap(fit)(jnp.array([1.0, 4.0, 2.0]))
    assert result.status.tolist() == [0, ej.Status.INVALID_INPUT, 0]
    np.testing.assert_allclose(result.x[::2], [1, 2], atol=1e-6)


@pytest.mark.thorough
def test_float32_ends_feasible(float32):
    result = solve([1, -INF], [1, INF])
    assert result.success.all() and result.violation.max() < 2e-5
    np.testing.assert_allclose(result.fun, 16, rtol=1e-4)


def ball_or_exponential(x, is_ball):
    return jnp.where(is_ball, x @ x, jnp.exp(10 * x[0]))


def downhill(x, is_ball):
    return -jnp.sum(x)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("solver", "x64"),
    [
        ("auto", True),
        pytest.param("auto", False, marks=pytest.mark.thorough),
        pytest.param("esta", True, marks=pytest.mark.thorough),
        pytest.param("esta", False, marks=pytest.mark.thorough),
    ],
)
@pytest.mark.parametrize("is_equality", [False, True])
@pytest.mark.parametrize(
    ("is_ball", "limit", "side", "least"),
    [(True, 1e-6, 1, -(3e-6**0.5)), (False, 1e-9, 5, -10 - np.log(1e-9) / 10)],
    ids=["ball", "exponential"],
)
def test_a_small_limit_is_met_to_a_share_of_its_size(
    solver, x64, is_equality, is_ball, limit, side, least
):
    jax.config.update("jax_enable_x64", x64)
    small = ej.Constraint(ball_or_exponential, limit if is_equality else None, limit)
    options = {"constraints": small, "args": (np.array(is_ball),), "solver": solver}
    result = ej.minimize(downhill, [-side] * 3, side, **options)
    assert result.success and result.violation <= (1e-5 if x64 else 1e-3) * limit
    assert result.fun == pytest.approx(least, rel=1e-5 if x64 else 1e-3)


@pytest.mark.parametrize("solver", ["auto", pytest.param("esta", marks=pytest.mark.thorough)])
@pytest.mark.parametrize(("floor", "ceiling"), [(0.1 + 0.2 - 0.3,) * 2, (1e-12, INF)])
def test_a_tiny_limit_that_stands_for_zero_is_met(solver, floor, ceiling):
    result = solve([-INF, floor], [INF, ceiling], solver=solver)
    assert result.success.all()
    np.testing.assert_allclose(result.x, 3.5, atol=1e-4)


@pytest.mark.thorough
def test_the_pressure_vessel():
    design = DESIGNS["vessel"]
    limits = ej.Constraint(design.levels, design.floor, design.ceiling)
    options = {"constraints": limits, "integrality": design.whole}
    result = ej.minimize(design.fun, design.lower, design.upper, **options)
    assert result.success and result.violation <= 1e-6
    assert result.x[:2].tolist() == [13, 7]
    assert result.fun == pytest.approx(design.best, rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "esta", "sta"])
@pytest.mark.thorough
def test_the_objective_only_sees_whole_values_and_small_steps_do_not_stall(solver):
    seen = []

    def fun(x):
        seen.append(x["n"])
        return np.sum((x["n"] - [0.3, 41.6, -7.2]) ** 2, axis=1) + (x["t"] - 0.25) ** 2

    bounds = {"n": [-0.5, -99.9, -9], "t": -1}, {"n": [1.5, 99.9, 9], "t": 1}
    options = {"integrality": {"n": True, "t": False}, "jit": False, "vectorized": True}
    result = ej.minimize(fun, *bounds, x0={"n": [1, 0.2, 0], "t": 0.9}, solver=solver, **options)
    seen = np.concatenate(seen)
    assert np.all(seen == np.round(seen))
    assert np.all((seen >= [0, -99, -9]) & (seen <= [1, 99, 9]))
    assert result.x["n"].tolist() == [0, 42, -7]
    assert result.x["t"] == pytest.approx(0.25, abs=1e-5)


@pytest.mark.thorough
def test_coupled_whole_numbers_agree_with_brute_force():
    rng = np.random.default_rng(0)
    mixing, centre = rng.normal(size=(5, 5)), rng.uniform(-3, 3, 5)

    def fun(x):
        return jnp.sum(((x - centre) @ mixing) ** 2, axis=-1)

    result = ej.minimize(fun, [-5] * 5, 5, integrality=True, trials=4)
    lattice = np.indices([11] * 5).reshape(5, -1).T - 5
    np.testing.assert_allclose(result.fun, fun(lattice).min())
    assert np.all(result.grad_norm == 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"constraints": [lambda x: x]}, r"constraints\[0\] must be an ej.Constraint"),
        (lambda: {"constraints": ej.Constraint(jnp.sum)}, "needs a lower or an upper"),
        (lambda: {"constraints": ej.Constraint(np.eye(2), 0)}, "lambda x: A @ x"),
        (lambda: {"constraints": ej.Constraint(jnp.sum, 2, 1)}, "lower = 2.0 and upper = 1.0"),
        (lambda: {"constraints": ej.Constraint(jnp.sum, np.nan)}, "lower = nan"),
        (lambda: {"constraints": ej.Constraint(jnp.sin, [0, 0, 0])}, r"returns shape \(2,\)"),
        (lambda: {"constraints": ej.Constraint(lambda x: x > 0, 0)}, "return a - b"),
        (lambda: {"constraints": ej.Constraint(lambda x: np.sin(x), 0)}, "cannot trace"),
        (lambda: {"integrality": [True] * 3}, r"integrality has shape \(3,\)"),
        (lambda: {"integrality": [0, 2]}, "one boolean for each"),
        (lambda: {"integrality": True}, r"x\[1\] is to be a whole number"),
    ],
)
def test_refusals(options, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        ej.minimize(jnp.sum, [0, 0.2], [1, 0.8], **options())


@pytest.mark.thorough
def test_an_assignment_reaches_the_hungarian_methods_value():
    costs = np.random.default_rng(2).integers(1, 100, (6, 6)).astype(float)
    sums = ej.Constraint(lambda x: jnp.concatenate([x.sum(0), x.sum(1)]), 1, 1)
    options = {"integrality": True, "constraints": sums, "trials": 2}
    result = ej.minimize(lambda x: jnp.sum(costs * x), np.zeros((6, 6)), 1, **options)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, costs[scipy.optimize.linear_sum_assignment(costs)].sum())


@pytest.mark.thorough
def test_a_steep_equality_without_a_slope_converges():
    def fun(v):
        return 50 * (v[1] - v[0] ** 2) ** 2 + (v[0] - 2) ** 2

    line = ej.Constraint(lambda v: 1e10 * (v[0] + v[1] - 1.3) ** 2, 0, 0)
    result = ej.minimize(fun, [-3, -3], 3, constraints=line, max_evals=300_000)
    along = scipy.optimize.minimize_scalar(lambda a: fun([a, 1.3 - a]), (0, 1))
    assert result.status == ej.Status.CONVERGED
    assert result.fun == pytest.approx(along.fun, rel=1e-6)

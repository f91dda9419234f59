"""The model of the points already paid for, and the search on it."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.core.evaluation import Evaluation
from esta_jax.solvers.auto.model import gaussian_process
from esta_jax.solvers.auto.model.repair import Region
from esta_jax.solvers.auto.samplers import cma_es
from esta_jax.xla.settings import library_settings

RNG = np.random.default_rng(0)
POINTS, FRESH = RNG.normal(size=(2, 30, 3))
OUTSIDE = {"jit": False, "history": False}


@jax.jit
@library_settings()
def model_of(values):
    """Its predictions at the fresh points, and its derivatives: as it has them, and by JAX."""
    run = cma_es.init(jnp.zeros(3), jnp.ones(3), jnp.float64(1), jnp.float64(1), 8)
    model = gaussian_process.fitted(jnp.asarray(POINTS), Evaluation(values), run)

    def predicted(x):
        return model.predict(x[None]).value[0]

    derived = jax.grad(predicted)(run.mean), jax.hessian(predicted)(run.mean)
    return model.predict(FRESH).value, (model.gradient, model.curvature), derived


def quadratic(x):
    return np.sum(((x - 0.3) @ np.array([[3, 1, 0], [0, 1, 2], [1, 0, 0.5]])) ** 2, -1)


def test_it_predicts_a_quadratic_in_any_units_without_its_empty_rows():
    for unit, offset in ((1, 0), (1e-200, 0), (1e200, 0), (1, 1e6)):
        values = np.where(np.arange(30) < 5, np.nan, unit * quadratic(POINTS) + offset)
        assert np.corrcoef(model_of(values)[0], quadratic(FRESH))[0, 1] > 1 - 1e-6


def test_lone_failures_are_left_out():
    values = np.where(np.isin(np.arange(30), [3, 17]), np.inf, quadratic(POINTS))
    assert np.corrcoef(model_of(values)[0], quadratic(FRESH))[0, 1] > 1 - 1e-6


def test_a_region_of_failures_is_a_wall():
    """The values fall towards it."""
    predicted = model_of(np.where(POINTS[:, 0] > 0.3, np.inf, -POINTS[:, 0]))[0]
    assert predicted[FRESH[:, 0] > 0.8].mean() > predicted[FRESH[:, 0] < 0].mean()


def test_a_warping_ranks_values_that_span_decades():
    predicted = model_of(np.exp(quadratic(POINTS) / 4))[0]
    assert np.corrcoef(predicted, quadratic(FRESH))[0, 1] > 0.95


def test_its_derivatives_are_those_of_its_predictions():
    _, own, derived = model_of(np.sin(2 * POINTS).sum(1))
    for one, other in zip(own, derived, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-8)


@library_settings()
def test_it_predicts_constraints_in_their_own_units():
    def constraints(x):
        return jnp.stack([1e6 + x @ np.array([1.0, 2, 3]), 1e-6 * jnp.sum((x - 1) ** 2, -1)], -1)

    run = cma_es.init(jnp.zeros(3), jnp.ones(3), jnp.float64(1), jnp.float64(1), 8)
    known = Evaluation(jnp.asarray(quadratic(POINTS)), constraints=constraints(POINTS))
    model = gaussian_process.fitted(jnp.asarray(POINTS), known, run)
    errors = model.predict(FRESH).constraints - constraints(FRESH)
    assert np.all(np.abs(errors) < 1e-2 * np.std(constraints(FRESH), 0))
    np.testing.assert_allclose(model.jacobian, jax.jacobian(constraints)(run.mean), rtol=1e-2)


@library_settings()
def test_newtons_step_ends_at_the_constrained_minimum():
    """That of (a - 1)^2 + 4 (b - 1)^2 + c^2 under a + b <= 1, which is not the nearest point."""
    run = cma_es.init(jnp.zeros(3), jnp.ones(3), jnp.float64(1), jnp.float64(1), 8)
    normal, curvatures = jnp.array([[1.0, 1, 0]]), jnp.array([2.0, 8, 2])
    model = gaussian_process.Process(
        lambda x: Evaluation(x[:, 0], constraints=x @ normal.T),
        gradient=jnp.array([-2.0, -8, 0]),
        curvature=jnp.diag(curvatures),
        jacobian=normal,
    )
    limits = types.SimpleNamespace(lower=jnp.array([-np.inf]), upper=jnp.ones(1))
    box = types.SimpleNamespace(lower=jnp.full(3, -5.0), upper=jnp.full(3, 5.0))
    step = Region(model, run, limits, box).newton_step(jnp.diag(curvatures**-0.5))
    np.testing.assert_allclose(step, [0.2, 0.8, 0], atol=1e-12)


def test_ripples_on_a_bowl_do_not_trap_a_short_search():
    def fun(x):
        return np.sum((x - 1) ** 2 + 0.3 * (1 - np.cos(20 * (x - 1))))

    # The bowl has some 1,000 basins, and the lowest but one are at 0.1.
    result = ej.minimize(fun, [-5.0, -5.0], [5.0, 5.0], trials=5, max_evals=250, **OUTSIDE)
    assert np.median(result.fun) < 0.25


@pytest.mark.thorough
def test_an_ill_conditioned_problem_takes_a_hundred_calls_for_each_coordinate():
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(8, 8)))[0]

    def ridge(x):
        z = turn @ (x - 1)
        return z[0] ** 2 + 100 * np.linalg.norm(z[1:] * np.geomspace(1, 3, 7))

    result = ej.minimize(ridge, np.full(8, -5.0), 5, trials=3, max_evals=800, **OUTSIDE)
    assert np.median(result.fun) < 1e-4


@pytest.mark.thorough
def test_it_helps_a_short_search_under_constraints():
    """The bowl is lowest outside the ball, and too rough for differences."""

    def fun(x):
        return np.sum((x - 2) ** 2) * (1 + 1e-3 * np.sin(1e5 * x.sum()))

    options = OUTSIDE | {"constraints": ej.Constraint(lambda x: x @ x, upper=4), "trials": 5}
    usual, without = (
        ej.minimize(fun, np.full(4, -5.0), 5, solver=solver, max_evals=250, **options)
        for solver in (ej.Auto(), ej.Auto(searches=["descents", "sweeps", "cma-es", "evolution"]))
    )
    assert usual.feasible.all() and np.median(usual.fun) < 4.01  # It is 4 at (1, 1, 1, 1).
    assert np.median(without.fun) > 4.5


def mixed(x):
    """Its last coordinate is an integer. It is 0 at (0.6, 0.6, 0.6, 7)."""
    u = x[:3] - 0.6
    return u @ u + 0.1 * np.sum(1 - np.cos(6 * u)) + 0.02 * (x[3] - 7) ** 2


def short_searches(fun, **options):
    options |= {"integrality": [False, False, False, True], "trials": 7, "max_evals": 120}
    return ej.minimize(fun, [0, 0, 0, 1], [1, 1, 1, 16], **options, **OUTSIDE)


def test_random_failures_do_not_hold_up_a_short_search():
    rng = np.random.default_rng(0)
    result = short_searches(lambda x: np.nan if rng.random() < 0.05 else mixed(x))
    assert np.median(result.fun) < 1e-8


@pytest.mark.thorough
@pytest.mark.parametrize("wall", [np.inf, 1.05])
def test_a_short_search_follows_a_constraint_that_cuts_off_the_minimum(wall):
    limit = ej.Constraint(lambda x: x[0] + x[1], upper=1)
    result = short_searches(lambda x: np.nan if x[0] + x[1] > wall else mixed(x), constraints=limit)
    assert result.feasible.all()
    assert np.median(result.fun) < mixed(np.array([0.5, 0.5, 0.6, 7])) + 1e-5

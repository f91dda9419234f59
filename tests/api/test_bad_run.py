"""Budgets, keys, precision and memory, for every solver."""

import chex
import jax
import numpy as np
import pytest

import esta_jax as ej
from tests.landscapes import (
    LOWER,
    TRIALS,
    UPPER,
    assert_ended,
    assert_solved,
    assert_status,
    bowl,
    solve,
)


@pytest.mark.quick
def test_a_plain_run_is_solved(solver):
    result = solve(solver)
    assert_solved(result, solver)
    assert len(np.unique(result.x, axis=0)) == TRIALS or np.all(result.fun == 0)


@pytest.mark.parametrize("max_evals", [1, 2, 100, 157, 3e2])
def test_the_budget_is_kept_and_the_result_is_consistent(solver, max_evals):
    result = solve(solver, max_evals=max_evals)
    assert_status(result, ej.Status.MAX_EVALS)
    spent = result.nfev + result.ngev
    # A gradient and its value cost two, so one evaluation may be left over.
    assert np.all((spent <= max_evals) & (spent >= max_evals - isinstance(solver, ej.Auto)))
    assert np.all(np.abs(result.x) <= 5)
    np.testing.assert_allclose(result.fun, np.sum((result.x - 1) ** 2, axis=1), rtol=1e-12)
    np.testing.assert_allclose(result.grad_norm, 2 * np.sqrt(result.fun), rtol=1e-12)


def test_a_large_budget_leaves_the_stopping_rule_on(solver):
    if not solver.stops_itself:
        pytest.skip("it has no stopping rule")
    for max_evals in (1e6, 10**12):
        chex.assert_trees_all_equal(solve(solver, max_evals=max_evals), solve(solver))


def test_the_target_stops_a_trial_as_soon_as_it_is_reached(solver):
    result = solve(solver, target=1e-2)
    assert_status(result, ej.Status.TARGET_REACHED)
    assert np.all(result.fun <= 1e-2)
    last_batch = result.history.evals == (result.nfev + result.ngev)[:, None]
    assert np.all(result.history.fun[~last_batch] > 1e-2)


def test_a_value_equal_to_the_target_reaches_it(solver):
    result = solve(solver, "constant", target=7)
    assert_status(result, ej.Status.TARGET_REACHED)
    assert np.all(result.nfev == 1)


@pytest.mark.quick
def test_every_form_of_a_key_gives_the_same_bits(solver):
    first = solve(solver, key=7)
    for key in (7, np.int64(7), np.array(7), jax.random.key(7), jax.random.PRNGKey(7)):
        chex.assert_trees_all_equal(solve(solver, key=key), first)


def test_no_two_trials_of_nearby_seeds_share_a_start(solver):
    seeds = [-1, 0, 1, 2, 3, 2**32, 2**32 + 1]
    starts = np.concatenate([solve(solver, key=seed, max_evals=1).x for seed in seeds])
    assert len(np.unique(starts)) == starts.size


def test_a_trial_draws_the_same_numbers_beside_any_others(solver):
    few, many = solve(solver, max_evals=200), solve(solver, max_evals=200, trials=131)
    np.testing.assert_allclose(many.x[:TRIALS], few.x, atol=1e-5)
    assert len(np.unique(many.history.fun[:, 0])) == 131
    assert_status(many, ej.Status.MAX_EVALS)


@pytest.mark.quick
def test_float32_ends_by_itself_and_leaves_the_configuration_alone(solver, float32):
    before = dict(jax.config.values)
    result = solve(solver, centre=[0.3, 1.7, -2.1])
    assert jax.config.values == before
    assert result.x.dtype == result.fun.dtype == np.float32
    assert_solved(result, solver, [0.3, 1.7, -2.1])


def test_float32_points_stay_within_bounds_that_it_cannot_represent(solver, float32):
    lower, upper = np.full(3, 0.7), np.full(3, 0.7000002)
    result = solve(solver, "slope", lower, upper)
    assert np.all((result.x >= lower) & (result.x <= upper))
    assert_ended(result, solver)


def test_the_largest_32_bit_budget_does_not_overflow(solver, float32):
    assert_status(solve(solver, max_evals=2**31 - 1, target=0.01), ej.Status.TARGET_REACHED)


@pytest.mark.quick
def test_new_args_bounds_keys_and_limits_neither_compile_nor_leak(solver, compilations):
    solve(solver, max_evals=5)
    compilations.clear()
    arrays = len(jax.live_arrays())
    for i in range(200):
        options = {"centre": [i, 0, 1], "key": i, "max_evals": 1 + i, "target": -i}
        solve(solver, "bowl", LOWER - i, UPPER + i, **options)
    assert compilations == []
    assert len(jax.live_arrays()) < arrays + 100


@pytest.mark.thorough
def test_trials_beyond_memory_run_in_chunks():
    trials, samples, n = 100_000, 10_000, 100  # 800 GB of candidates.

    def run(key):
        box, solver = np.ones(n), ej.ESTA(samples=samples)
        return ej.minimize(bowl, -box, box, solver=solver, key=key, trials=trials, history=False)

    memory = jax.jit(run).lower(0).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2**30

"""No point is paid for twice, and a batch keeps every worker busy."""

import numpy as np
import pytest

import esta_jax as ej
from esta_jax.runners.external import memory
from tests.api.test_ask_tell import BOX, assert_same, bowl, finish
from tests.api.test_python_objectives import Counter

OUTSIDE = {"jit": False, "history": False}
MIXED = {"integrality": [False, True], "history": False}
# One repeat during the search, and two of the best point at its end.
TESTS_OF_NOISE = 3


def ripples(x):
    return bowl(x) + np.sum(1 - np.cos(3 * (x - 1)), axis=-1)


def repeats(points):
    return len(points) - len(np.unique(points, axis=0))


def test_a_whole_search_repeats_only_its_tests_of_noise():
    fun = Counter(ripples)
    result = ej.minimize(fun, *BOX, **OUTSIDE)
    assert result.success and result.fun < 1e-12
    assert result.nfev == len(fun.points) and repeats(fun.points) <= TESTS_OF_NOISE


@pytest.mark.thorough
def test_every_batch_is_full_of_new_points():
    search, batches = ej.AskTell(*BOX, solver=ej.Auto(width=8), max_evals=800, **MIXED), []
    while not search.done:
        batches.append(search.ask())
        search.tell(batches[-1], ripples(batches[-1]))
    assert all(len(batch) % 8 == 0 for batch in batches)
    assert search.result().nfev == len(np.vstack(batches)) == 800
    assert repeats(np.vstack(batches)) <= 1
    assert ripples(np.vstack(batches[:15])).min() < 1e-6


@pytest.mark.parametrize("most", [2**16, 16], ids=["all", "the latest"])
def test_a_checkpoint_goes_on_exactly_with_a_larger_budget(tmp_path, monkeypatch, most):
    monkeypatch.setattr(memory, "_MOST_POINTS", most)
    options = MIXED | {"solver": ej.Auto(width=8)}
    whole = Counter(ripples)
    expected = finish(ej.AskTell(*BOX, max_evals=800, **options), whole)
    parts, options["checkpoint"] = Counter(ripples), tmp_path / "run.npz"
    for budget in (3, 101, 450, 800):
        result = ej.AskTell(*BOX, max_evals=budget, **options)
        result = finish(result, parts)
    assert_same(result, expected)
    np.testing.assert_array_equal(parts.points, whole.points)
    assert len(np.load(options["checkpoint"])["memory"]) <= most
    assert (repeats(whole.points) > 1) == (most == 16)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("tol", "fun", "status"),
    [
        (1e-10, bowl, ej.Status.CONVERGED),
        pytest.param(1e-10, lambda x: 1.0, ej.Status.STALLED, marks=pytest.mark.thorough),
        (1e-10, lambda x: np.nan, ej.Status.NO_FINITE_VALUE),
        pytest.param(None, bowl, ej.Status.STALLED, marks=pytest.mark.thorough),
    ],
    ids=["a minimum", "constant", "no value", "no stopping rule"],
)
def test_a_small_lattice_ends(tol, fun, status):
    fun, options = Counter(fun), {"integrality": True, "solver": ej.Auto(tol, width=8)}
    result = ej.minimize(fun, [0, 0], [2, 2], **options, **OUTSIDE)
    assert result.status == status
    assert result.nfev == len(fun.points) <= 9 + TESTS_OF_NOISE


@pytest.mark.thorough
def test_a_known_value_costs_only_its_gradient():
    fun, jac = Counter(bowl), Counter(lambda x: 2 * (x - 1))
    result = ej.minimize(fun, *BOX, jac=jac, **OUTSIDE)
    assert result.success and repeats(fun.points) <= TESTS_OF_NOISE
    assert (result.nfev, result.ngev + 1) == (len(fun.points), len(jac.points))


@pytest.mark.thorough
def test_under_constraints_batches_are_full_of_new_points_too():
    fun, limit = Counter(bowl), ej.Constraint(lambda x: x[0] + x[1], upper=0)
    search, sizes = ej.AskTell(*BOX, constraints=limit, solver=ej.Auto(width=8), **MIXED), []
    while not search.done:
        sizes.append(len(points := search.ask()))
        search.tell(points, fun(points))
    assert search.result().success and search.result().fun == pytest.approx(2, abs=1e-6)
    assert repeats(fun.points) <= TESTS_OF_NOISE and not np.any(np.array(sizes[:-2]) % 8)


def test_the_repeats_of_a_noisy_function_are_paid_for():
    rng = np.random.default_rng(0)
    fun = Counter(lambda x: bowl(x) + 0.01 * rng.normal())
    result = ej.minimize(fun, *BOX, **OUTSIDE)
    assert result.status == ej.Status.NOISY and repeats(fun.points) > TESTS_OF_NOISE

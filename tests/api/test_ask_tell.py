"""Ask and tell, workers, and the front for SciPy's users. All share one compiled solver."""

import concurrent.futures
import os

import chex
import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import esta_jax as ej

BOX = [-5.0, -5.0], [5.0, 5.0]
PAIRS = [(-5, 5), (-5, 5)]


def bowl(x):
    return np.sum((x - 1) ** 2, axis=-1)


def assert_same(first, second):
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(one, other)


def finish(search, fun=bowl):
    while not search.done:
        points = search.ask()
        search.tell(points, fun(points))
    return search.result()


@pytest.mark.quick
def test_values_in_any_order_and_in_parts_give_the_result_of_minimize(solver):
    search, rng = ej.AskTell(*BOX, solver=solver, key=3, history=False), np.random.default_rng(0)
    while not search.done:
        points = rng.permutation(search.ask())
        points = points[: rng.integers(len(points) // 2, len(points)) + 1]
        search.tell(points, bowl(points))
    assert search.result().success and len(search.ask()) == 0
    options = {"solver": solver, "key": 3, "history": False, "jit": False, "vectorized": True}
    assert_same(search.result(), ej.minimize(bowl, *BOX, **options))


def test_a_refused_tell_changes_nothing():
    search = ej.AskTell(*BOX, history=False)
    while len(points := search.ask()) == 1:
        search.tell(points, bowl(points))
    told = search.result().nfev
    search.tell(points[-1].tolist(), -7)
    for bad, values, message in (
        ([points[0], [0.1, 0.2]], [1, 2], "never asked"),
        (points[-1], 1, "told already"),
        (points[:2], [1], "each of the 2 points"),
        (points[:2], ["a", "b"], "real number"),
        (np.zeros((2, 3)), [1, 2], "as ask gave them"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            search.tell(bad, values)
        np.testing.assert_array_equal(search.ask(), points[:-1])
    so_far = search.result()
    assert (so_far.fun, so_far.nfev, so_far.status) == (-7, told + 1, ej.Status.INTERRUPTED)


def test_nan_is_a_failed_evaluation():
    result = finish(
        ej.AskTell(*BOX, history=False), lambda x: np.where(x[:, 0] < 0, np.nan, bowl(x))
    )
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.thorough
def test_a_pytree_with_a_constraint():
    limits = ej.Constraint(lambda x: x["a"] + x["b"].sum(), upper=0)
    search = ej.AskTell(-5, {"a": 5, "b": [5, 5]}, constraints=limits, solver="esta")
    result = finish(search, lambda x: (x["a"] - 1) ** 2 + bowl(x["b"]))
    chex.assert_trees_all_close(result.x, {"a": 0.0, "b": np.zeros(2)}, atol=1e-3)


def test_every_tell_is_saved(tmp_path):
    options = {"checkpoint": tmp_path / "lab.npz", "history": False, "max_evals": 40}
    told = 0
    while not (search := ej.AskTell(*BOX, **options)).done:
        points = search.ask()[:2]
        search.tell(points, bowl(points))
        told += len(points)
    assert told == 40
    assert_same(search.result(), finish(ej.AskTell(*BOX, history=False, max_evals=40)))


def test_a_second_teller_cannot_overwrite_the_first(tmp_path):
    first, second = (ej.AskTell(*BOX, checkpoint=tmp_path / "a", history=False) for _ in range(2))
    first.tell(first.ask(), 5)
    with pytest.raises(ValueError, match="written by another run"):
        second.tell(second.ask(), 6)
    assert ej.AskTell(*BOX, checkpoint=tmp_path / "a", history=False).result().fun == 5
    assert len(second.ask()) == 1


def test_workers_give_the_same_result():
    options = {"jit": False, "history": False, "max_evals": 200}
    alone, parent = ej.minimize(bowl, *BOX, **options), os.getpid()
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert_same(ej.minimize(bowl, *BOX, workers=pool.map, **options), alone)

    def elsewhere(x):
        return np.sum((x - 1) ** 2) if os.getpid() != parent else np.nan

    assert_same(ej.minimize(elsewhere, *BOX, workers=2, **options), alone)
    with pytest.raises(ZeroDivisionError) as caught:
        ej.minimize(lambda x: 1 // 0, *BOX, workers=2, **options)
    assert "fun was called with x" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 2}, "need jit=False"),
        ({"workers": 0, "jit": False}, "workers must be"),
        ({"workers": 2, "jit": False, "vectorized": True}, "Choose one"),
        ({"workers": lambda f, xs: [], "jit": False, "history": False}, "0 results for 1"),
    ],
)
def test_bad_workers(options, message):
    with pytest.raises(ValueError, match=message):
        ej.minimize(bowl, *BOX, **options)


@pytest.mark.quick
def test_the_scipy_front_works_in_float64_and_leaves_jax_alone(float32):
    calls = []

    def shifted(x, shift):
        calls.append(x.dtype)
        return optimize.rosen(x - shift)

    result = ej.scipy.state_transition(shifted, optimize.Bounds(*BOX), (0.5,), rng=1)
    assert isinstance(result, optimize.OptimizeResult) and result.success
    np.testing.assert_allclose(result.x, 1.5, atol=1e-7)
    assert set(calls) == {np.dtype(float)} and result.nfev == len(calls)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "seeded", [int, np.random.default_rng, np.random.RandomState], ids=lambda f: f.__name__
)
def test_scipys_seeds_repeat(seeded):
    def run(**options):
        return ej.scipy.state_transition(bowl, PAIRS, maxfun=1, **options).x.tolist()

    assert run(rng=seeded(1)) == run(seed=seeded(1)) != run(rng=seeded(2))
    assert run() != run()
    assert run(x0=[2, 3]) == [2, 3]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.thorough
def test_scipys_constraints(vectorized):
    constraints = [
        optimize.LinearConstraint(sparse.csr_array([[1, 1]]), ub=1.9),
        optimize.NonlinearConstraint(lambda x: x[0] ** 2, 0.25, np.inf),
        optimize.Bounds([0, 0], [2, 2]),
    ]
    result = ej.scipy.state_transition(
        optimize.rosen, PAIRS, constraints=constraints, vectorized=vectorized, rng=0
    )
    assert result.success and result.maxcv <= 1e-7
    # The answer in the documentation of differential_evolution.
    np.testing.assert_allclose(result.x, [0.96632622, 0.93367155], atol=1e-4)


def test_each_form_of_scipys_callbacks():
    seen = []

    def modern(intermediate_result):
        seen.append(intermediate_result.x)
        raise StopIteration

    for callback in (
        modern,
        lambda xk, convergence: seen.append(xk) or True,
        lambda x, f, context: seen.append(x) or f == bowl(x),
    ):
        result = ej.scipy.state_transition(bowl, PAIRS, callback=callback, rng=0)
        assert (result.success, result.nit) == (False, 1) and "callback" in result.message
        np.testing.assert_array_equal(seen.pop(), result.x)
    assert ej.scipy.state_transition(bowl, PAIRS, maxiter=3, rng=0).nit == 3


def test_one_warning_names_the_tuning_that_is_ignored():
    with pytest.warns(UserWarning, match="ignores popsize, visit:") as caught:
        ej.scipy.state_transition(bowl, PAIRS, popsize=20, visit=2.5, polish=True, maxfun=1)
    assert len(caught) == 1 and caught[0].filename == __file__
    with pytest.raises(TypeError, match="unexpected keyword argument 'popsise'"):
        ej.scipy.state_transition(bowl, PAIRS, popsise=20)
    with pytest.raises(ValueError, match=r"\(min, max\) pair"):
        ej.scipy.state_transition(bowl, [0, 1])

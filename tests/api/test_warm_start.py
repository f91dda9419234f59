"""`evaluated`: earlier points and values, for every way of running a search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from tests.api.test_ask_tell import BOX, assert_same, bowl, finish
from tests.api.test_python_objectives import Counter

POINTS = np.random.default_rng(0).uniform(-5, 5, (12, 2))
EARLIER = POINTS, bowl(POINTS)
BEST = POINTS[np.argmin(bowl(POINTS))]
OUTSIDE = {"jit": False, "history": False}


def compiled_bowl(x):
    return jnp.sum((x - 1) ** 2)


def test_the_model_finds_a_quadratic_from_earlier_points_alone():
    fun = Counter(bowl)
    result = ej.minimize(fun, *BOX, x0=BEST, evaluated=EARLIER, max_evals=4, **OUTSIDE)
    assert result.fun < 1e-6 < EARLIER[1].min()
    assert result.nfev == len(fun.points) == 4


def test_earlier_points_are_never_evaluated_again():
    first, second = Counter(bowl), Counter(bowl)
    ej.minimize(first, *BOX, x0=[3, 3], max_evals=60, **OUTSIDE)
    earlier = np.array(first.points), bowl(np.array(first.points))
    options = {"x0": [3, 3], "evaluated": earlier, "history": False}
    result = ej.minimize(second, *BOX, jit=False, **options)
    assert result.success and result.nfev == len(second.points)
    # The last two are the test of noise.
    assert not set(map(tuple, first.points)) & set(map(tuple, second.points[:-2]))
    assert_same(result, finish(ej.AskTell(*BOX, **options)))


@pytest.mark.parametrize("jit", [True, False])
def test_a_target_that_is_met_already_takes_no_evaluation(jit):
    options = {"solver": "esta", "evaluated": EARLIER, "trials": 2, "jit": jit}
    result = ej.minimize(compiled_bowl, *BOX, target=EARLIER[1].min(), **options)
    assert result.success.all() and not result.nfev.any()
    np.testing.assert_array_equal(result.x, [BEST, BEST])
    further = ej.minimize(compiled_bowl, *BOX, max_evals=500, **options)
    assert np.all(further.nfev == 500) and np.all(further.fun < EARLIER[1].min() / 100)


def test_x0_is_evaluated_first_and_the_lower_is_the_start():
    for x0, start in (([1.0, 1.0], [1, 1]), ([5.0, 5.0], BEST)):
        fun = Counter(bowl)
        result = ej.minimize(fun, *BOX, x0=x0, evaluated=EARLIER, max_evals=1, **OUTSIDE)
        np.testing.assert_array_equal(fun.points, [x0])
        np.testing.assert_array_equal(result.x, start)


def test_failures_alone_are_a_cold_start():
    fun, failed = Counter(bowl), (np.array([[3.0, 3.0]]), [np.nan])
    assert ej.minimize(fun, *BOX, x0=[3, 3], evaluated=failed, **OUTSIDE).success
    assert (3, 3) not in set(map(tuple, fun.points))
    cold = ej.minimize(bowl, *BOX, max_evals=9, **OUTSIDE)
    assert_same(ej.minimize(bowl, *BOX, evaluated=([], []), max_evals=9, **OUTSIDE), cold)


@pytest.mark.thorough
def test_a_pytree_with_logarithms_and_whole_numbers():
    def fun(p):
        return np.log10(p["rate"] * 1e3) ** 2 + np.sum((p["sizes"] - 4) ** 2, -1)

    points = {"rate": np.array([1e-6, 0.5, 1e-2]), "sizes": [[1, 9], [4, 4], [3, 4]]}
    values = fun(points | {"sizes": np.array(points["sizes"])})
    box = {"rate": 1e-6, "sizes": [1, 1]}, {"rate": 1, "sizes": [9, 9]}
    marks = {"log": {"rate": True, "sizes": False}, "integrality": {"rate": False, "sizes": True}}
    search = ej.AskTell(*box, evaluated=(points, values), max_evals=100, **marks)
    assert (search.result().x["rate"], search.result().fun, search.result().nfev) == (1e-2, 2, 0)
    assert finish(search, fun).fun < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize("jit", [True, False])
def test_under_constraints_the_best_feasible_point_is_the_start(jit):
    limit = ej.Constraint(lambda x: x[0] + x[1], upper=0)
    points = np.array([[1.0, 1.0], [-0.5, 0.0], [-3.0, 0.0]])
    options = {"constraints": limit, "evaluated": (points, bowl(points)), "jit": jit}
    at_once = ej.minimize(compiled_bowl, *BOX, target=4, **options)
    assert (at_once.x.tolist(), at_once.nfev) == ([-0.5, 0], 0)
    result = ej.minimize(compiled_bowl, *BOX, **options)
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-5)


@pytest.mark.thorough
def test_it_can_be_traced():
    def solve(points):
        earlier = points, jax.vmap(compiled_bowl)(points)
        return ej.minimize(compiled_bowl, *BOX, solver="esta", evaluated=earlier, target=100)

    result = jax.vmap(solve)(jnp.stack([POINTS, POINTS + 6]))
    np.testing.assert_array_equal(result.x[0], BEST)
    assert result.status.tolist() == [ej.Status.TARGET_REACHED, ej.Status.INVALID_INPUT]


@pytest.mark.parametrize("jit", [True, False])
def test_a_checkpoint_knows_its_earlier_points(tmp_path, jit):
    # The best value is a rounded one, as from a table, which `fun` does not give.
    earlier = np.vstack([POINTS, [1.0001, 1]]), np.append(EARLIER[1], 0)
    options = {"solver": "esta", "trials": 2, "jit": jit, "evaluated": earlier}
    saved = options | {"checkpoint": tmp_path / "run.npz"}
    ej.minimize(compiled_bowl, *BOX, max_evals=200, **saved)
    resumed = ej.minimize(compiled_bowl, *BOX, max_evals=400, **saved)
    assert_same(resumed, ej.minimize(compiled_bowl, *BOX, max_evals=400, **options))
    with pytest.raises(ValueError, match="differs in its evaluated"):
        ej.minimize(compiled_bowl, *BOX, max_evals=400, **saved | {"evaluated": EARLIER})


@pytest.mark.parametrize(
    ("evaluated", "options", "message"),
    [
        (POINTS, {}, r"a pair \(points, values\)"),
        ((POINTS, EARLIER[1][:3]), {}, r"3 values, so its points must have the shapes \[\(3, 2\)"),
        ((POINTS[0], [1.0]), {}, "after a leading axis"),
        ((POINTS[0], 1.0), {}, "a vector of real numbers"),
        ((POINTS[:2], [1.0, None]), {}, "NaN for a failed"),
        (({"a": [1]}, [1.0]), {}, "structure of x"),
        (([[0, 0], [0, 6]], [1, 2]), {}, r"Point 1 .* x\[1\] = 6, which is outside the box"),
        (([[np.nan, 0]], [1]), {}, "not finite"),
        (([[0.5, 0]], [1]), {"integrality": True}, "no whole number"),
        (EARLIER, {"stochastic": True}, "needs exact values"),
    ],
)
def test_bad_input_is_refused(evaluated, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ej.minimize(lambda x, *_: 0.0, *BOX, evaluated=evaluated, jit=False, **options)

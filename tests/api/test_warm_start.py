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


@pytest.mark.thorough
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


@pytest.mark.thorough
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


@pytest.mark.filterwarnings("ignore:evaluated has the value")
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


def raised_bowl(x):
    return ((x - 1) ** 2).sum(-1) + 1


WRONG = {
    "alone": ([[0, 0]], [0.5]),
    "among true ones": (np.vstack([POINTS, [0, 0]]), np.append(raised_bowl(POINTS), 0.5)),
    "all": (POINTS, -raised_bowl(POINTS)),
}


@pytest.mark.parametrize("case", WRONG)
@pytest.mark.parametrize(
    "options",
    [
        OUTSIDE,
        OUTSIDE | {"max_evals": 150},
        {"solver": "esta", "trials": 2, "jit": False},
        {"solver": "esta", "trials": 2},
        pytest.param({}, marks=pytest.mark.thorough),
    ],
    ids=["outside", "few calls", "esta outside", "esta", "compiled"],
)
def test_a_disproved_value_is_dropped_with_a_warning(case, options):
    fun = raised_bowl if options.get("jit", True) else Counter(raised_bowl)
    with pytest.warns(RuntimeWarning, match="evaluated has the value .* but fun gives"):
        result = ej.minimize(fun, *BOX, evaluated=WRONG[case], **options)
    np.testing.assert_allclose(result.fun, 1, 1e-9)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert np.all(result.success) or "max_evals" in options
    assert fun is raised_bowl or len(fun.points) == result.nfev.sum()
    assert result.history is None or np.all(result.history.fun >= 1)


@pytest.mark.filterwarnings("ignore:evaluated has the value")
def test_a_disproof_is_part_of_the_checkpoint(tmp_path):
    options = {"evaluated": WRONG["all"], "history": False, "max_evals": 90}
    while not (search := ej.AskTell(*BOX, checkpoint=tmp_path / "run", **options)).done:
        search.tell(search.ask()[:2], raised_bowl(search.ask()[:2]))
    assert search.result().fun >= 1
    assert_same(search.result(), ej.minimize(raised_bowl, *BOX, jit=False, **options))


@pytest.mark.filterwarnings("error")
def test_a_noisy_or_rounded_value_is_no_reason_for_a_warning():
    rng, near = np.random.default_rng(0), 1 + POINTS / 1e4
    for fun, values in (
        (lambda x: raised_bowl(x) + 0.01 * rng.normal(), raised_bowl(near) - 0.02),
        (raised_bowl, raised_bowl(near) - 2e-6),
    ):
        result = ej.minimize(fun, *BOX, evaluated=(near, values), max_evals=200, **OUTSIDE)
        assert result.fun == pytest.approx(1, abs=1e-9 if fun is raised_bowl else 0.05)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:evaluated has the value")
def test_a_wrong_value_is_dropped_inside_jit_and_under_constraints():
    def solve(value, **options):
        earlier = jnp.array([[-1.0, 0]]), value[None]
        return ej.minimize(raised_bowl, *BOX, evaluated=earlier, **options).fun

    assert jax.jit(lambda value: solve(value, solver="esta"))(0.5) == pytest.approx(1)
    limit = ej.Constraint(lambda x: x[0] + x[1], upper=0)
    for jit in (True, False):
        assert solve(np.array(0.5), constraints=limit, jit=jit) == pytest.approx(3)


@pytest.mark.parametrize(("width", "height"), [(0.01, 0.4), (0.1, 0.1), (0.05, 0.02)])
def test_a_best_point_on_the_wall_of_a_well_leads_to_its_floor(width, height):
    centre = np.array([-2.0, 0.5])

    def fun(x):
        return bowl(x) / 10 - 40 * np.exp(-np.sum((x - centre) ** 2, -1) / width**2)

    wall = centre + width * np.sqrt(-np.log(height)) * np.array([0.6, 0.8])
    points = np.vstack([POINTS[fun(POINTS) > fun(wall)], wall])
    for key in range(3):
        options = {"evaluated": (points, fun(points)), "max_evals": 150, "key": key}
        assert ej.minimize(fun, *BOX, **options, **OUTSIDE).fun <= fun(centre) + 1e-6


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

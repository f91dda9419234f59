"""`starts`: points worth searching from, for every way of running a search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.inputs.space import read_space
from tests.api.test_ask_tell import BOX, assert_same, bowl, finish
from tests.api.test_python_objectives import Counter
from tests.api.test_warm_start import compiled_bowl

STARTS = np.array([[4.0, 4], [-3, 2], [1.5, 0.5], [5, -5], [0, 3]])
LOWEST = STARTS[2]
thorough = pytest.mark.thorough


def outside(fun=bowl, **options):
    """The result, and the points that `fun` was given."""
    counter = Counter(fun)
    result = ej.minimize(counter, *BOX, jit=False, **{"starts": STARTS, "solver": "esta"} | options)
    assert result.nfev == len(counter.points)
    return result, np.array(counter.points)


@pytest.mark.parametrize("max_evals", [2, 5])
def test_they_are_the_first_batch_and_count_against_the_budget(max_evals):
    result, points = outside(max_evals=max_evals)
    np.testing.assert_array_equal(points, STARTS[:max_evals])
    assert result.status == ej.Status.MAX_EVALS and result.fun == bowl(points).min()


def test_a_solver_goes_on_from_the_lowest_as_from_x0():
    points, alone = outside(max_evals=204)[1], outside(starts=None, x0=LOWEST, max_evals=200)[1]
    np.testing.assert_array_equal(points[5:], alone[1:])


def test_x0_is_one_more_start():
    result, points = outside(x0=[1, 1.25], starts=STARTS[:4], max_evals=5)
    np.testing.assert_array_equal(points, [[1, 1.25], *STARTS[:4]])
    assert result.x.tolist() == [1, 1.25]


def test_ask_and_tell_asks_for_them_together():
    search = ej.AskTell(*BOX, starts=STARTS, solver="esta", max_evals=200)
    np.testing.assert_array_equal(search.ask(), STARTS)
    assert_same(finish(search), outside(max_evals=200)[0])


@pytest.mark.parametrize("failing", [2, 5])
def test_starts_without_a_value_do_no_harm(failing):
    def fun(x):
        fails = (x == STARTS[:failing]).all(1).any()
        return (np.nan if x[0] > 0 else np.inf) if fails else bowl(x)

    result, points = outside(fun, target=1e-8)
    assert result.success and sum((points == start).all(1).sum() for start in STARTS) == 5


@pytest.mark.parametrize(
    "solver",
    [
        ej.GWO(population=8),
        ej.LSHADE(population=8),
        *(pytest.param(cls(8), marks=thorough) for cls in (ej.CLPSO, ej.WOA, ej.PGA, ej.KLA)),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_a_population_pays_once_for_the_starts_and_draws_the_rest(solver):
    search = ej.AskTell(*BOX, starts=STARTS, solver=solver, target=1e-3, max_evals=5000)
    search.tell(STARTS, np.where(STARTS[:, 0] == 5, np.nan, bowl(STARTS)))
    drawn = search.ask()
    assert len(drawn) == 4 and not (drawn[:, None] == STARTS).all(2).any()
    assert finish(search).success


def test_of_more_starts_than_members_the_lowest_are_the_population():
    # Differences of points on a line stay on it, and the highest start is off the line.
    starts = np.array([[2, 0.0], [-5, 5], [1.25, 0], [0.5, 0], [0, 0]])
    _, points = outside(starts=starts, solver=ej.LSHADE(population=4), max_evals=45)
    assert len(np.unique(points[5:, 0])) > 4 and not points[5:, 1].any()


@thorough
def test_under_constraints_a_population_takes_them_too():
    limit = ej.Constraint(lambda x: x[0] + x[1], upper=0)
    options = {"starts": STARTS, "solver": ej.GWO(population=8), "constraints": limit}
    search = ej.AskTell(*BOX, max_evals=8000, **options)
    search.tell(STARTS, bowl(STARTS))
    assert search.result().x.tolist() == [-3, 2]  # The lowest feasible one.
    search.tell(search.ask(), bowl(search.ask()))  # These measure the constraint's unit.
    assert len(search.ask()) == 3
    assert finish(search).fun == pytest.approx(2, abs=0.05)


@thorough
@pytest.mark.parametrize("jit", [True, False])
def test_earlier_evaluations_compete_with_them(jit):
    for point, lowest in (([1, 1.25], [1, 1.25]), ([-4.0, 4], LOWEST)):
        earlier = [point], [bowl(np.array(point))]
        options = {"starts": STARTS, "evaluated": earlier, "solver": "gwo", "jit": jit}
        result = ej.minimize(compiled_bowl, *BOX, max_evals=5, **options)
        np.testing.assert_array_equal(result.x, lowest)
        assert result.nfev == 5


@thorough
def test_a_pytree_with_logarithms_and_whole_numbers():
    starts = {"rate": np.array([1e-6, 0.3, 1.1e-2]), "sizes": [[1, 9], [4, 4], [3, 4]]}
    box = {"rate": 1e-6, "sizes": [1, 1]}, {"rate": 1, "sizes": [9, 9]}
    marks = {"log": {"rate": True}, "integrality": {"sizes": True}}
    search = ej.AskTell(*box, starts=starts, solver=ej.LSHADE(population=4), **marks)
    asked = search.ask()
    assert all(np.array_equal(asked[name], starts[name]) for name in starts)
    search.tell(asked, [3, 2, 1])
    assert (search.result().x["rate"], len(search.ask()["rate"])) == (1.1e-2, 1)


@thorough
def test_they_can_be_traced_and_the_answer_does_not_depend_on_them():
    def solve(starts):
        return ej.minimize(compiled_bowl, *BOX, starts=starts, solver="esta", trials=2, target=0.5)

    result = jax.jit(jax.vmap(solve))(jnp.stack([STARTS, STARTS + 1, STARTS * jnp.nan]))
    np.testing.assert_array_equal(result.x[0], [LOWEST] * 2)
    assert result.nfev[0].tolist() == [5, 5]
    assert np.all(result.status[1:] == ej.Status.INVALID_INPUT)
    slope = jax.grad(lambda s: ej.minimize(compiled_bowl, *BOX, starts=s, solver="esta").fun)
    np.testing.assert_array_equal(slope(STARTS), 0)


@thorough
@pytest.mark.usefixtures("float32")
def test_in_float32_a_start_may_lie_on_a_bound_that_was_rounded():
    def solve(starts):
        return ej.minimize(compiled_bowl, [0, 0], 0.1, starts=starts, solver="gwo", max_evals=2)

    for result in (run(np.array([[0, 0], [0.1, 0.1]])) for run in (solve, jax.jit(solve))):
        assert result.status == ej.Status.MAX_EVALS
        assert np.all((np.asarray(result.x, float) <= 0.1) & (result.x > 0.0999))


@pytest.mark.parametrize("jit", [pytest.param(True, marks=thorough), False])
def test_a_checkpoint_knows_its_starts_and_goes_on_among_them(tmp_path, jit):
    options = {"solver": "esta", "jit": jit, "starts": STARTS}
    saved = options | {"checkpoint": tmp_path / "run.npz"}
    assert ej.minimize(compiled_bowl, *BOX, max_evals=2, **saved).nfev == 2
    resumed = ej.minimize(compiled_bowl, *BOX, max_evals=400, **saved)
    assert_same(resumed, ej.minimize(compiled_bowl, *BOX, max_evals=400, **options))
    for others in (STARTS[::-1], STARTS[:3], None):
        with pytest.raises(ValueError, match="differs in its starts"):
            ej.minimize(compiled_bowl, *BOX, max_evals=400, **saved | {"starts": others})


@thorough
def test_an_open_box_needs_no_x0():
    result = ej.minimize(compiled_bowl, starts=STARTS + 20, solver="cma-es", target=1e-8)
    assert result.success and result.x.shape == (2,)


def needle(x):
    """Its lowest well is too narrow to find by chance, and a part of the box has no value."""
    well = jnp.exp(-jnp.sum((x + 4) ** 2) / 1e-6)
    return jnp.where(x[0] > 4.5, jnp.nan, compiled_bowl(x) / 100 - well)


@thorough
@pytest.mark.parametrize(
    "options",
    [
        {"trials": 2},
        {"minima": 2},
        {"constraints": ej.Constraint(lambda x: x[0] + x[1], upper=3)},
        {"jit": False, "solver": ej.Auto(width=4), "evaluated": ([[1.0, 1]], [0.0])},
        {"solver": "gwo", "trials": 3, "devices": "all"},
    ],
    ids=lambda options: [*options][-1],
)
def test_a_start_in_a_narrow_well_leads_there(options):
    options = options | ({"devices": jax.devices()} if "devices" in options else {})
    starts = np.vstack([STARTS, [-4.0003, -4]])
    result = ej.minimize(needle, *BOX, starts=starts, max_evals=2000, **options)
    np.testing.assert_allclose(result.x, -4, atol=1e-3)


@thorough
def test_a_stochastic_search_begins_at_the_lowest():
    def fun(x, key):
        return compiled_bowl(x) + 0.01 * jax.random.normal(key)

    options = {"starts": STARTS, "stochastic": True}
    np.testing.assert_array_equal(ej.minimize(fun, *BOX, max_evals=5, **options).x, LOWEST)
    np.testing.assert_allclose(ej.minimize(fun, *BOX, max_evals=5000, **options).x, 1, atol=0.1)


@thorough
@pytest.mark.usefixtures("float32")
def test_a_fit_that_needs_float64_keeps_their_digits():
    t = 1.7e9 + np.arange(20.0)
    starts = {"t0": t[[3, 7]] + 0.25}
    box = {"t0": t[0]}, {"t0": t[-1]}
    result = ej.curve_fit(lambda t, p: t - p["t0"], t, t - t[7], *box, starts=starts, max_evals=2)
    assert result.x["t0"] == starts["t0"][1]


@pytest.mark.parametrize(
    ("lower", "upper", "starts", "shapes"),
    [
        (None, None, STARTS, ((2,),)),
        (-5, 5, STARTS.tolist(), ((2,),)),
        (-5, np.inf, list(STARTS), ((2,),)),
        (-5, 5, [1, 2, 3], ((),)),
        (None, 5, {"a": [1, 2], "w": np.zeros((2, 3, 4))}, ((), (3, 4))),
        ({"a": 0, "w": 0}, 5, {"a": [1, 2], "w": np.zeros((2, 3))}, ((), (3,))),
    ],
)
def test_they_show_the_structure_that_the_bounds_leave_open(lower, upper, starts, shapes):
    assert read_space(lower, upper, None, starts)[0].shapes == shapes


def test_bounds_that_show_the_structure_keep_their_precision():
    assert read_space(np.zeros(2, np.float32), 5, None, STARTS)[0].dtype == np.float32


@pytest.mark.parametrize(
    ("starts", "options", "message"),
    [
        (LOWEST, {}, r"starts must have the shapes \[\(1, 2\)\]: those of x after a leading axis"),
        (np.zeros((4, 3)), {}, r"shapes \[\(4, 2\)\].* They have \[\(4, 3\)\]"),
        (8, {}, "after a leading axis"),
        ([], {}, "starts is empty"),
        (np.zeros((0, 2)), {}, "starts is empty"),
        ({"a": [1]}, {}, "structure of x"),
        ([[0, 0], [0]], {}, "structure of x"),
        ([["a", "b"]], {}, "must be numbers"),
        ([[0, 0], [0, 6]], {"x0": [0, 0]}, r"Point 1 of starts has x\[1\] = 6, which is outside"),
        ([[np.nan, 0]], {}, "Point 0 of starts .* not finite"),
        ([[0.5, 0]], {"integrality": True}, "no whole number"),
    ],
)
def test_bad_starts_are_refused(starts, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ej.minimize(compiled_bowl, *BOX, starts=starts, **options)

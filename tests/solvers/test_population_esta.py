"""The population form of ESTA, and the archive that its members share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.core.batching import hold

BOX = (-5, -5, -5), 5
FEW = ej.PopulationESTA(members=8)
thorough = pytest.mark.thorough


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


def test_it_finds_griewanks_minimum_and_stops_itself():
    p = ej.problems.get("griewank", 15)
    result = ej.minimize(p.fun, p.lower, p.upper, solver="population-esta", trials=4)
    assert np.all(result.status == ej.Status.CONVERGED) and np.all(result.nfev < 10**6)
    np.testing.assert_allclose(result.x, np.tile(p.x_min, (4, 1)), atol=1e-5)


def test_without_tol_it_spends_its_budget():
    solver = ej.PopulationESTA(members=4, tol=None)
    result = ej.minimize(bowl, *BOX, solver=solver, max_evals=10_000)
    assert (result.status, result.nfev) == (ej.Status.MAX_EVALS, 10_000) and result.fun < 1e-25


@jax.jit
def after_iterations(count, shift, scale):
    """The state on a bowl that has been moved and stretched, together with its box."""

    def fun(x):
        return bowl((x - shift) / scale)

    def step(number, state):
        return FEW.step(jax.random.key(1 + number), state, fun, box)

    box = ej.Box.create(shift - 5 * scale, shift + 5 * scale)
    return jax.lax.fori_loop(0, count, step, FEW.init(jax.random.key(0), fun, box))


def test_no_place_or_unit_is_special():
    shift, scale = np.array([100.0, -7, 3]), np.array([1e-2, 1, 50])
    plain, moved = after_iterations(3, 0 * shift, scale**0), after_iterations(3, shift, scale)
    np.testing.assert_allclose((moved.points - shift[None]) / scale[None], plain.points, atol=1e-8)


@pytest.mark.parametrize(("count", "racing"), [(1, 8), (25, 5), (49, 2), (50, 1), (60, 1)])
def test_the_worst_members_leave_at_an_even_pace(count, racing):
    state = after_iterations(count, np.zeros(3), np.ones(3))
    assert (state.nit, state.racing) == (count, racing)
    np.testing.assert_allclose(state.values, bowl(np.asarray(state.points)))
    assert np.all(np.diff(state.values) >= 0)


def test_the_starts_are_its_first_members_and_are_paid_for_once():
    starts = np.array([[4.0, 4, 4], [2, 1, 1], [-3, 0, 2], [5, 5, 5]])
    search = ej.AskTell(*BOX, starts=starts, solver=FEW)
    search.tell(starts, np.where(starts[:, 0] == 5, np.nan, bowl(starts)))
    drawn = search.ask()
    assert len(drawn) == 8 - 3 and not (drawn[:, None] == starts).all(2).any()
    search.tell(drawn, bowl(drawn))
    search.tell(search.ask(), np.full(8, np.inf))  # Rotation, and then expansion, move nobody.
    search.tell(search.ask(), np.full(8, np.inf))
    shared = (search.ask()[:, None] == starts[:3]).sum(2)  # Axesion keeps all but one coordinate.
    assert shared.max(0).tolist() == [2, 2, 2]


@thorough
def test_of_more_starts_than_members_none_is_drawn():
    starts = np.linspace([-4, -4, -4], [4, 4, 4], 12)
    result = ej.minimize(bowl, *BOX, starts=starts, solver=FEW, max_evals=12 + 6 * 8)
    assert result.nit == 1


@thorough
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"jit": False}, [1, 1, 1]),
        ({"lower": np.full(3, -5, np.float32)}, [1, 1, 1]),
        ({"lower": -np.inf, "upper": np.inf, "x0": np.full(3, 100.0)}, [1, 1, 1]),
        ({"lower": [-5, 2, -5], "upper": [5, 2, 5]}, [1, 2, 1]),
        ({"lower": [-5, 1.5, -5], "integrality": [False, True, False]}, [1, 2, 1]),
        ({"upper": 0, "solver": ej.PopulationESTA(8, boundary="clip")}, [0, 0, 0]),
        ({"constraints": ej.Constraint(jnp.sum, upper=0)}, [0, 0, 0]),
    ],
    ids=["jit=False", "float32", "open", "fixed", "integer", "on a bound", "constraints"],
)
def test_other_kinds_of_problem(options, expected):
    result = ej.minimize(bowl, **{"lower": BOX[0], "upper": BOX[1], "solver": FEW} | options)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-3)


@thorough
def test_a_checkpoint_goes_on_with_a_larger_budget_to_the_same_bits(tmp_path):
    options = {"solver": FEW, "trials": 3}
    ej.minimize(bowl, *BOX, max_evals=500, checkpoint=tmp_path / "run.npz", **options)
    resumed = ej.minimize(bowl, *BOX, checkpoint=tmp_path / "run.npz", **options)
    np.testing.assert_array_equal(resumed.x, ej.minimize(bowl, *BOX, **options).x)


@thorough
def test_tol_can_be_swept():
    def evals(tol):
        return ej.minimize(bowl, *BOX, solver=ej.PopulationESTA(8, tol), trials=2).nfev

    coarse, fine = jax.jit(jax.vmap(evals))(np.array([1e-3, 1e-14]))
    assert np.all(coarse < fine)


@pytest.mark.parametrize(
    "bad", [{"members": 1}, {"members": 2.5}, {"members": 1e9}, {"tol": 0}, {"boundary": "wrap"}]
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ej.PopulationESTA(**bad)


def entries(archive):
    return archive.recall(np.arange(archive.size))[:, 0].tolist()


def test_an_archive_takes_several_points_at_once_and_a_held_one_keeps_its_own():
    archive, expected = ej.Archive.create(jnp.zeros(1), capacity=6), [0]
    for turn, when in enumerate(np.random.default_rng(0).random((8, 3)) < 0.7):
        points = 3.0 * turn + np.array([[1], [2], [3]])
        extended = archive.extend(points, when)
        assert entries(hold(jnp.asarray(False), extended, archive)) == expected
        archive, expected = extended, [*points[when, 0][::-1], *expected][:4]
        assert entries(archive) == expected and entries(archive.newest(2)) == expected[:2]

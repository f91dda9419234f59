"""The default solver: what it finds, how it stops, and what it does not depend on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import esta_jax as ej
from benchmarks.problems.cases import far_peak

N, TRIALS = 6, 4
BOX = np.full(N, 5.0)
CENTRE = np.array([1.0, -2.0, 0.5, 3.0, -0.25, 2.0])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]


def rastrigin(z):
    return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * np.pi * z)))


def ellipsoid(z):
    return jnp.sum((np.logspace(0, 5, N) * (TURN @ z)) ** 2)


def rosenbrock(z):
    return jnp.sum(100 * (z[1:] + 1 - (z[:-1] + 1) ** 2) ** 2 + z[:-1] ** 2)


# Each is lowest at z = 0, where it is 0.
SHAPES = {
    "bowl": lambda z: jnp.sum(z**2),
    "rosenbrock": rosenbrock,
    "ellipsoid": ellipsoid,
    "rastrigin": rastrigin,
    "turned_rastrigin": lambda z: rastrigin(TURN @ z),
    "turned_kinks": lambda z: jnp.sum(np.logspace(0, 2, N) * jnp.abs(TURN @ z)),
    "staircase": lambda z: jnp.sum(jnp.round(100 * TURN @ z) ** 2),
    "nan_gradient": lambda z: rosenbrock(z) + 0 * jnp.sqrt(z[0] - z[0]),
    "wrong_gradient": lambda z: lax.stop_gradient(ellipsoid(z) + z[0]) - z[0],
    "plateau": lambda z: 1 - jnp.exp(-100 * jnp.sum(z[:2] ** 2)) * (1 - jnp.sum(z**2) / 1e3),
    "sphere_of_minima": lambda z: (jnp.sum((z + 0.5) ** 2) - N / 4) ** 2,
    "magnitudes": lambda z: jnp.sum(jnp.log10(jnp.abs(z / CENTRE + 1)) ** 2),
}


def objective(x, shape, centre, unit, factor, offset):
    return lax.switch(shape, list(SHAPES.values()), x / unit - centre) * factor + offset


def solve(shape, lower=-BOX, upper=BOX, centre=CENTRE, unit=1.0, factor=1.0, offset=0.0, **options):
    unit = np.broadcast_to(unit, N)
    args = (np.int32(list(SHAPES).index(shape)), np.asarray(centre, float), unit, factor, offset)
    options = {"trials": TRIALS} | options
    return jax.device_get(ej.minimize(objective, lower * unit, upper * unit, args=args, **options))


def evaluations_to(result, value):
    return np.where(result.history.fun <= value, result.history.evals, np.inf).min(axis=1)


@pytest.mark.parametrize("shape", sorted(set(SHAPES) - {"magnitudes", "turned_rastrigin"}))
def test_it_finds_the_global_minimum_and_stops(shape):
    result = solve(shape)
    assert np.all(result.status == ej.Status.CONVERGED)
    assert np.all(result.fun < 1e-10)


@pytest.mark.thorough
def test_it_mostly_finds_the_lowest_of_a_million_basins_that_no_axis_lines_up_with():
    results = [solve("turned_rastrigin", key=key) for key in range(5)]
    assert all(np.all(result.status == ej.Status.CONVERGED) for result in results)
    assert np.mean([result.fun < 1e-10 for result in results]) >= 0.85


def test_a_bowl_costs_a_few_gradients_and_ends_quickly():
    result = solve("bowl")
    assert np.all(evaluations_to(result, 1e-20) < 20)
    assert np.all(result.nfev + result.ngev < 5000)
    assert np.all(result.hits >= 8)


@pytest.mark.thorough
def test_descents_that_agree_on_a_manifold_of_minima_need_one_sweep():
    n = 40
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0][:15]
    weights = np.logspace(0, 2, len(turn))

    def infidelity(x):
        return 1 - 1 / (1 + jnp.sum(weights * (turn @ x) ** 2) / 1e3)

    result = ej.minimize(infidelity, np.full(n, -4.0), 4, trials=TRIALS)
    assert result.success.all() and np.all(result.fun < 1e-14)
    assert np.median(result.nfev - result.ngev) < 30 * n  # A sweep takes 24 n values here.


def test_it_looks_longer_where_starts_disagree():
    easy, hard = solve("bowl"), solve("rastrigin")
    assert hard.nit.min() > 5 * easy.nit.max()


@pytest.mark.parametrize(
    "change",
    [
        {"factor": 1e-20},
        {"factor": 1e20},
        {"offset": 1e6},
        {"unit": 1e-9},
        {"unit": 1e9},
        {"unit": np.logspace(-9, 9, N)},
    ],
    ids=str,
)
@pytest.mark.parametrize("shape", ["bowl", "rosenbrock", "rastrigin"])
def test_units_and_offsets_do_not_matter(shape, change):
    result, plain = solve(shape, **change), solve(shape)
    assert result.success.all()
    # An offset of 1e6 hides differences in f below 1e-10.
    accuracy = 1e-4 if "offset" in change else 1e-8
    np.testing.assert_allclose(result.x / change.get("unit", 1), plain.x, atol=accuracy)
    assert np.sum(result.nfev + result.ngev) < 2 * np.sum(plain.nfev + plain.ngev)


@pytest.mark.thorough
def test_it_finds_a_minimum_many_orders_of_magnitude_inside_the_box():
    lower, upper = np.where(CENTRE < 0, -1e12, 0), np.where(CENTRE < 0, 0, 1e12)
    result = solve("magnitudes", lower, upper)
    np.testing.assert_allclose(result.x, np.tile(CENTRE, (TRIALS, 1)), rtol=1e-6)


@pytest.mark.thorough
def test_a_box_in_which_nearly_every_value_overflows_is_solved():
    result = solve("bowl", np.full(N, -1e308), np.full(N, 1e308))
    assert result.success.all()
    np.testing.assert_allclose(result.x, np.tile(CENTRE, (TRIALS, 1)), atol=1e-6)


@pytest.mark.parametrize(
    "centre", [[7, 1, 1, 1, 1, 1], [7, -8, 9, 6, -6, 5.5]], ids=["face", "corner"]
)
def test_it_lands_on_the_boundary(centre):
    result = solve("bowl", centre=centre)
    assert result.success.all()
    assert np.all(result.x[:, 0] == 5)
    np.testing.assert_allclose(result.x, np.tile(np.clip(centre, -5, 5), (TRIALS, 1)), atol=1e-7)
    assert np.all(result.grad_norm < 1e-6)


@pytest.mark.parametrize("side", [5.0, np.inf])
@pytest.mark.thorough
def test_it_leaves_a_start_of_zeros_for_a_far_minimum(side):
    centre = CENTRE * (1 if side == 5 else 1e6)
    result = solve("bowl", np.full(N, -side), np.full(N, side), centre, x0=np.zeros(N))
    assert result.success.all()
    np.testing.assert_allclose(result.x, np.tile(centre, (TRIALS, 1)), rtol=1e-8)


@pytest.mark.thorough
def test_without_a_tolerance_it_spends_the_budget():
    result = solve("bowl", solver=ej.Auto(tol=None), max_evals=30_000)
    assert np.all(result.status == ej.Status.MAX_EVALS)
    assert np.all(result.nfev + result.ngev >= 30_000 - 1)
    assert np.all(result.fun < 1e-20)


@pytest.mark.thorough
def test_many_coordinates_take_the_forms_of_limited_memory():
    n = 150
    weights, centre = np.logspace(0, 3, n), np.linspace(-3, 3, n)

    def fun(x, kinked):
        return jnp.where(kinked, jnp.max(jnp.abs(x - centre)), jnp.sum(weights * (x - centre) ** 2))

    box = np.full(n, 5.0)
    smooth = ej.minimize(fun, -box, box, args=(np.array(False),), target=1e-12, max_evals=20_000)
    kinked = ej.minimize(fun, -box, box, args=(np.array(True),), target=1e-2, max_evals=1e6)
    assert smooth.status == kinked.status == ej.Status.TARGET_REACHED


@pytest.mark.thorough
def test_your_own_loop_takes_one_search_at_a_time():
    solver, box = ej.Auto(), ej.Box.create(-BOX, BOX)

    def fun(x):
        return rosenbrock(x - CENTRE)

    step = jax.jit(lambda key, state: solver.step(key, state, fun, box))
    state = jax.jit(lambda key: solver.init(key, fun, box))(jax.random.key(0))
    for number in range(1, 2000):
        state = step(jax.random.key(number), state)
        assert state.nit == number
        if solver.done(state):
            break
    assert solver.done(state)
    np.testing.assert_allclose(state.best, CENTRE, atol=1e-5)


@pytest.mark.parametrize("name", ["tol", "patience", "width", "searches"])
@pytest.mark.parametrize("value", [-1, np.nan, "tight"])
def test_a_bad_setting_is_refused(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        ej.Auto(**{name: value})


@pytest.mark.parametrize("name", ["tol", "width"])
def test_only_patience_may_be_zero(name):
    with pytest.raises(ValueError, match=name):
        ej.Auto(patience=0, **{name: 0})


@pytest.mark.thorough
def test_patience_scales_how_long_it_looks_on():
    plain, patient = solve("bowl"), solve("bowl", solver=ej.Auto(patience=10))
    assert patient.success.all()
    assert np.all(patient.nfev > 2 * plain.nfev) and np.all(patient.hits > 2 * plain.hits)


@pytest.mark.thorough
def test_every_batch_fills_the_width():
    search, sizes = ej.AskTell(-BOX[:3], 5, solver=ej.Auto(width=8), target=1e-8), []
    while not search.done:
        points = search.ask()
        sizes.append(len(points))
        search.tell(points, np.sum((points - 1) ** 2 * [1, 10, 100], 1))
    assert search.result().success and all(size % 8 == 0 for size in sizes[1:])


@pytest.mark.thorough
def test_a_wider_search_takes_fewer_iterations():
    narrow, wide = (solve("rastrigin", solver=ej.Auto(width=width)) for width in (None, 256))
    assert np.all(wide.fun < 1e-10) and wide.success.all()
    assert np.median(wide.nit) < np.median(narrow.nit) / 1.5


@pytest.mark.thorough
def test_a_narrow_peak_is_found_in_a_box_far_wider_and_a_flat_line_is_no_success():
    model, x, counts, upper, goal = far_peak()
    found = ej.curve_fit(model, x, counts, 0 * upper, upper, trials=10)
    assert found.success.all() and np.all(found.fun <= goal)
    hasty = ej.curve_fit(
        model, x, counts, 0 * upper, upper, trials=10, solver=ej.Auto(patience=0.01)
    )
    assert np.any(hasty.fun > goal) and not np.any(hasty.success & (hasty.fun > 100 * goal))


def test_a_manifold_of_minima_is_agreed_on_as_soon_as_one_minimum():
    result, plain = solve("sphere_of_minima"), solve("rosenbrock")
    assert result.success.all() and np.all(result.hits >= 5)
    assert np.median(result.nfev) < 2 * np.median(plain.nfev)


@pytest.mark.thorough
def test_float32_inside_costs_no_more_than_three_times_as_much():
    t = np.linspace(0, 1, 200)
    y = 1 + 2 * t + 0.5 * np.random.default_rng(0).normal(size=200)

    def likelihood(p, dtype):
        first, slope, width = p.astype(dtype)
        misfit = (y.astype(dtype) - first - slope * t.astype(dtype)) / width
        return float(np.sum(misfit**2 / 2 + np.log(width)))

    wide, narrow = (
        ej.minimize(likelihood, [-5, -5, 0.01], [5, 5, 5], args=(dtype,), jit=False, trials=3)
        for dtype in (np.float64, np.float32)
    )
    np.testing.assert_allclose(narrow.x, wide.x, atol=1e-2)
    assert narrow.success.all() and narrow.nfev.sum() <= 3 * wide.nfev.sum()


@pytest.mark.thorough
def test_noise_is_reported_soon():
    rng = np.random.default_rng(0)

    def noisy(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 1e-3 * rng.normal()

    result = ej.minimize(noisy, [-5, -5], [5, 5], jit=False)
    assert result.status == ej.Status.NOISY and result.nfev < 10_000
    np.testing.assert_allclose(result.x, 1, atol=0.2)


@pytest.mark.thorough
def test_a_plateau_on_a_bound_is_no_agreement():
    """At a height of 0, every place and width fits equally well."""
    t = np.linspace(0, 10, 50)

    def peak(p):
        return p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]

    y = peak(np.array([1.2, 8.9, 0.25, -0.8]))
    box = [0, 0, 0.1, -2], [10, 10, 3, 2]
    assert np.all(ej.minimize(lambda p: jnp.sum((peak(p) - y) ** 2), *box, trials=30).fun < 1e-12)


def test_a_cliff_beside_a_point_on_a_bound_does_not_make_all_values_agree():
    """With a factor of 0 the exponential is off. The least factor above it makes f enormous."""
    t = np.linspace(180, 275, 12)

    def curve(p):
        return p[0] - p[1] * jnp.exp(p[2] * t)

    y = curve(np.array([2.6, 1e-7, 0.06]))
    result = ej.minimize(
        lambda p: jnp.sum((curve(p) - y) ** 2), 0, [26, 1e-3, 0.6], x0=[9, 0, 0.55], trials=TRIALS
    )
    assert result.success.all() and np.all(result.fun < 1e-12)


@pytest.mark.thorough
def test_where_large_terms_cancel_it_gets_down_to_their_rounding():
    trid = ej.problems.get("trid", 100)
    result = ej.minimize(trid.fun, trid.lower, trid.upper, trials=10)
    assert np.all(result.fun < 8 * np.finfo(float).eps * 100**5 / 30)


@pytest.mark.thorough
def test_a_descent_by_differences_keeps_its_model_from_epoch_to_epoch():
    """BFGS needs some 5 n steps of n + 1 values. One that is restarted at each review crawls."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]

    def ellipsoid(x):
        return np.sum(np.logspace(0, 5, 10) * (turn @ (x - 1)) ** 2)

    result = ej.minimize(ellipsoid, np.full(10, -5), 5, jit=False, target=1e-6, trials=3)
    assert result.success.all() and result.nfev.max() < 2000

"""Errors and intervals of models that are not smooth or well scaled: right, or NaN and why."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats

import esta_jax as ej
from esta_jax.fitting import solving
from esta_jax.xla.jaxprs import equations
from tests.fitting.test_curve_fit import LOWER, NOISE, TRUTH, UPPER, X, Y, fit, in_numpy, ringing

RISE = scipy.stats.chi2.ppf(0.95, 1) / 2
ROUTES = pytest.mark.parametrize(
    "xp", [jnp, pytest.param(np, marks=pytest.mark.thorough)], ids=["jax", "numpy"]
)
DOSES = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
RESPONSES = np.array([2.1, 11.5, 20.9, 39.8, 58.1, 79.0, 88.7, 96.2])
HILL_BOX = [-20, 0, 1e-3, 0.1], [50, 200, 100, 5]


def hill(x, p):
    u = (x / p[2]) ** p[3]
    return p[0] + (p[1] - p[0]) * u / (1 + u)


def hill_in_logarithms(x, p):
    return p[0] + (p[1] - p[0]) / (1 + 10 ** (p[3] * (jnp.log10(p[2]) - jnp.log10(x))))


def hill_upside_down(x, p):
    return p[0] + (p[1] - p[0]) / (1 + (p[2] / x) ** p[3])


@pytest.mark.thorough
@pytest.mark.parametrize("model", [hill, hill_in_logarithms, hill_upside_down])
def test_a_dose_of_0_is_as_good_as_a_tiny_one(model):
    result = ej.curve_fit(model, DOSES, RESPONSES, *HILL_BOX, intervals=0.95)
    tiny = ej.curve_fit(model, DOSES + 1e-30, RESPONSES, *HILL_BOX)
    ends = result.interval.lower[2], result.interval.upper[2]
    np.testing.assert_allclose(ends, [1.717, 2.337], atol=1e-3)
    np.testing.assert_allclose(result.stderr, tiny.stderr, 1e-6)
    assert result.propagate(lambda p: model(DOSES, p))[1][0] == pytest.approx(tiny.stderr[0])
    assert result.nfev < 2 * tiny.nfev


@pytest.mark.quick
def test_a_time_of_0_costs_the_search_of_a_likelihood_nothing():
    def loglike(p, t):
        return -jnp.sum((p[0] * jnp.exp(-((t / p[1]) ** p[2])) - 5 * np.exp(-np.sqrt(X))) ** 2)

    zero, tiny = (ej.max_likelihood(loglike, 0.1, UPPER, args=(t,)) for t in (X, X + 1e-30))
    np.testing.assert_allclose(zero.x, [5, 1, 0.5], 1e-6)
    np.testing.assert_allclose(zero.stderr, tiny.stderr, 1e-6)
    assert zero.nfev < 2 * tiny.nfev


@pytest.mark.quick
def test_a_nan_that_the_model_itself_replaces_keeps_its_meaning():
    def sinc(x, p):
        return p[0] * jnp.nan_to_num(jnp.sin(p[2] * x) / (p[2] * x), nan=1) + p[1]

    y = 3 * np.sinc(2 * X / np.pi) + 1 + 0.1 * NOISE
    result = fit(y=y, model=sinc)
    x, covariance = scipy.optimize.curve_fit(
        lambda x, a, b, w: a * np.sinc(w * x / np.pi) + b, X, y, [3, 1, 2]
    )
    np.testing.assert_allclose([result.x, result.stderr**2], [x, np.diag(covariance)], 1e-4)


@ROUTES
def test_separated_classes_give_intervals_with_one_end(xp):
    x, y = np.array([1, 2, 3, 4, 4, 5, 6, 7.0]), np.arange(8) // 4

    def loglike(p):
        return xp.sum(y * (p[0] + p[1] * x) - xp.logaddexp(0, p[0] + p[1] * x))

    interval = ej.max_likelihood(loglike, [-1e3, -1e3], 1e3, intervals=0.95, jit=xp is jnp).interval
    np.testing.assert_allclose([interval.upper[0], interval.lower[1]], [-1.864, 0.5197], 2e-4)
    assert interval.open_below.tolist() == [True, False]


SIZES = np.array([2.1, 2.2, 2.3, 2.5, 2.6, 2.9, 3.1, 3.4, 3.9, 4.6, 5.8, 8.5])


@pytest.mark.parametrize(
    "route", ["plain", "python", pytest.param("jit", marks=pytest.mark.thorough)]
)
def test_the_scale_of_a_pareto_law_is_held_by_its_wall(route):
    xp = np if route == "python" else jnp

    def solve(sizes):
        def loglike(p):
            logs = xp.log(p[0] / sizes) + p[0] * xp.log(p[1] / sizes)
            return xp.sum(xp.where(sizes >= p[1], logs, -np.inf))

        return ej.max_likelihood(loglike, 0.1, [20, 10], intervals=0.95, jit=xp is jnp)

    result = (jax.jit(solve) if route == "jit" else solve)(SIZES)
    np.testing.assert_allclose(result.stderr, [result.x[0] / np.sqrt(12), np.nan], 1e-4)
    ends = result.interval.lower[0], result.interval.upper[0], result.interval.upper[1]
    np.testing.assert_allclose(ends, [1.161, 3.635, 2.1], atol=1e-3)
    assert "at a wall" in str(result) and "not determined" not in str(result)


@pytest.mark.thorough
def test_a_profile_follows_walls_that_lie_across_the_axes():
    def loglike(p):
        return jnp.sum(jnp.where(jnp.abs(SIZES - p[0]) <= p[1] / 2, -jnp.log(p[1]), -np.inf))

    interval = ej.max_likelihood(loglike, [0, 0.1], 20, intervals=0.95).interval
    widest = 6.4 * np.exp(RISE / 12)
    expected = [8.5 - widest / 2, 6.4], [2.1 + widest / 2, widest]
    np.testing.assert_allclose([interval.lower, interval.upper], expected, 1e-3)


@pytest.mark.thorough
@ROUTES
@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        ((lambda p: p.sum(), 1, 1), [0.04, np.sqrt(0.15 * 0.85) / 10, np.sqrt(0.05 * 0.95) / 10]),
        ((lambda p: p.sum(), 0, 1), [0.04, np.sqrt(0.15 * 0.85) / 10, np.sqrt(0.05 * 0.95) / 10]),
        # Here p is the root of a share, so its error is that of the share over 2 p, for half the n.
        ((lambda p: p @ p, 1, 1), np.sqrt(np.array([0.2, 0.85, 0.95]) / 50) / 2),
    ],
    ids=["equality", "inequality", "curved"],
)
def test_shares_that_sum_to_1_have_the_multinomial_errors(constraint, expected, xp):
    result = ej.max_likelihood(
        lambda p: xp.sum(np.array([80, 15, 5]) * xp.log(p)),
        [1e-9] * 3,
        1,
        constraints=[ej.Constraint(*constraint), ej.Constraint(lambda p: p[0], upper=0.95)],
        jit=xp is jnp,
    )
    np.testing.assert_allclose(result.stderr, expected, 1e-3)
    assert result.propagate(constraint[0])[1] < 1e-6


def diode(current, p):
    return 0.02585 * p[1] * jnp.log(current / p[0] + 1) + p[2] * current


@pytest.mark.thorough
def test_a_descent_goes_on_where_float32_cannot_square_a_derivative(float32):
    current = np.geomspace(1e-3, 0.15, 8)
    volts = 0.02585 * 1.8 * np.log(current / 5e-24 + 1) + 2.2 * current
    box, start = ([0, 1, 0], [1e-6, 5, 100]), [1e-21, 2.3, 1.8]
    result = ej.curve_fit(diode, current, volts, *box, x0=start, max_evals=3000)
    np.testing.assert_allclose(result.x, [5e-24, 1.8, 2.2], rtol=0.02)


@pytest.mark.thorough
def test_an_error_whose_square_float32_cannot_hold(float32):
    current = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15])
    volts = [2.512, 2.548, 2.596, 2.641, 2.694, 2.805, 2.944, 3.076]
    result = ej.curve_fit(diode, current, volts, [0, 1, 0], [1e-6, 5, 100], intervals=0.95)
    np.testing.assert_allclose(result.stderr[0], 3.68e-27, 0.01)
    ends = result.interval.lower[1], result.interval.upper[1]
    np.testing.assert_allclose(ends, [1.755, 1.870], atol=1e-3)
    assert np.isnan(result.covariance[0, 0]) and "x[0] and x[1]: +0.9998" in str(result)
    assert result.propagate(lambda p: 1e30 * p[0])[1] == pytest.approx(3680, rel=0.01)


@pytest.fixture
def search_ends_at(monkeypatch):
    def patch(x, fun):
        count = np.zeros(1, int)
        found = ej.Result(
            np.array([x]), np.array([fun]), np.zeros(1), count, count == 0, *[count] * 3
        )
        monkeypatch.setattr(solving, "run_trials", lambda _call: found)
        monkeypatch.setattr(solving, "past_false_lows", lambda result, _call: result)

    return patch


@pytest.mark.parametrize("short", [0, 1e-12, 1e-7])
def test_a_gentle_push_holds_a_parameter_wherever_the_search_ended(short, search_ends_at):
    slope, height = np.polyfit(X + 100, NOISE, 1)
    floor = height + 0.001
    best = [floor + short, (X + 100) @ (NOISE - floor - short) / np.sum((X + 100) ** 2)]
    squares = np.sum((best[0] + best[1] * (X + 100) - NOISE) ** 2)

    def misfit(p):
        return p[0] + p[1] * (X + 100) - NOISE

    search_ends_at(best, squares)
    result = ej.least_squares(misfit, [floor, slope - 1], 99, jit=False)
    expected = np.array([np.nan, 1 / np.linalg.norm(X + 100)])
    np.testing.assert_allclose(result.stderr, np.sqrt(squares / 39) * expected, 1e-6)
    assert result.x[0] == floor and result.dof == 39
    search_ends_at(best, squares / 2)
    result = ej.max_likelihood(lambda p: -jnp.sum(misfit(p) ** 2) / 2, [floor, slope - 1], 99)
    np.testing.assert_allclose(result.stderr, expected, 1e-6)


@ROUTES
def test_a_stray_count_far_from_a_peak_costs_what_it_should(xp):
    t = np.linspace(-20, 20, 81)
    counts = np.round(500 * np.exp(-(t**2) / 2)) + (t == 12)

    def peak(t, p):
        return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

    result = fit(t, counts, peak, [0, -20, 0.1], [1e4, 20, 20], loss="poisson", jit=xp is jnp)
    centre = np.average(t, weights=counts)
    width = np.sqrt(np.average((t - centre) ** 2, weights=counts))
    height = counts.sum() / 2 / width / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(result.x, [height, centre, width], 1e-6, 1e-8)
    np.testing.assert_allclose(result.stderr[1], width / np.sqrt(counts.sum()), 1e-3)


@pytest.mark.thorough
@ROUTES
def test_a_background_of_0_may_rise_along_a_profile(xp):
    counts = np.round(4 * np.exp(-((X - 5) ** 2) / 0.5)) + (np.abs(X - 6.5) < 0.1)

    def peak(x, p, xp=xp):
        return p[0] * xp.exp(-(((x - 5) / p[1]) ** 2) / 2) + p[2]

    def deviance(p):
        return 2 * np.sum(scipy.special.kl_div(counts, peak(X, p, np)))

    result = fit(X, counts, peak, [0, 0.1, 0], loss="poisson", intervals=0.95, jit=xp is jnp)
    narrowest = scipy.optimize.minimize(
        lambda p: deviance([p[0], result.interval.lower[1], p[1]]), [4, 0.1], bounds=[(1e-9, 9)] * 2
    )
    assert result.held.tolist() == [0, 0, 2] and narrowest.x[1] > 1e-3
    assert narrowest.fun - result.fun == pytest.approx(2 * RISE, rel=1e-3)


def parabola(t, p):
    return p[0] + p[1] * t + p[2] * t**2


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("t", "dtype"),
    [
        pytest.param(np.arange(1985.0, 2025), np.float32, marks=pytest.mark.thorough),
        (60000 + X, np.float64),
    ],
    ids=["years", "days"],
)
def test_the_band_of_a_parabola_far_from_the_origin(t, dtype):
    design = np.vander(X - 5, 3)
    y, hat = design @ [0.04, 0.3, 1] + 0.2 * NOISE, design @ np.linalg.pinv(design)
    upper, t = np.array([1e9, 1e5, 1], dtype), t.astype(dtype)
    result = fit(t, y.astype(dtype), parabola, -upper, upper, intervals=0.95)
    expected = np.linalg.norm(y - hat @ y) * np.sqrt(np.diag(hat) / 37)
    for g in (lambda p: parabola(t, p), lambda p: parabola(t, np.asarray(p))):
        np.testing.assert_allclose(result.propagate(g)[1], expected, 0.02)
    half = scipy.stats.t.ppf(0.975, 37) * result.stderr
    np.testing.assert_allclose(result.interval.upper - result.x, half, 0.02)


def test_a_result_without_a_factor_as_older_files_hold_it_still_propagates():
    result = fit(upper=[2.5, 2, 9])
    older = result.replace(covariance_factor=None, reasons=None)
    expected = np.sqrt(result.covariance[1:, 1:].sum())
    assert older.propagate(jnp.sum)[1] == pytest.approx(expected)
    assert str(older) == str(result)


@ROUTES
@pytest.mark.parametrize(
    ("n", "start"), [(2, 0), pytest.param(3, 2000, marks=pytest.mark.thorough)]
)
def test_least_absolute_deviations_have_the_intervals_of_a_linear_program(n, start, xp):
    design = np.column_stack([X**0, X + start, np.cos(X)])[:, :n]
    y = 1 + X + np.random.default_rng(0).laplace(size=40)
    box = np.full(n, -1e4), 1e4
    result = ej.max_likelihood(
        lambda p: -xp.sum(xp.abs(y - design @ p)), *box, intervals=0.95, jit=xp is jnp
    )
    program = {"A_eq": np.hstack([design, np.eye(40), -np.eye(40)]), "b_eq": y}
    program["bounds"], cost = [(None, None)] * n + [(0, None)] * 80, np.arange(n + 80) >= n
    program |= {"A_ub": [cost], "b_ub": scipy.optimize.linprog(cost, **program).fun + RISE}
    lower, upper = np.array(
        [
            [scipy.optimize.linprog(way * np.eye(n + 80)[i], **program).x[i] for i in range(n)]
            for way in (1, -1)
        ]
    )
    misses = np.array([result.interval.lower - lower, result.interval.upper - upper])
    np.testing.assert_allclose(misses / (upper - lower), 0, atol=2e-3)
    assert np.isnan(result.stderr).all() and "on a kink" in str(result)
    assert np.isnan(result.propagate(jnp.sum)[1])


@pytest.mark.parametrize("route", [{}, {"model": in_numpy, "jit": False}], ids=["jax", "numpy"])
def test_a_run_that_was_cut_short_has_no_errors_and_says_why(route):
    result = fit(x0=TRUTH * 1.1, max_evals=1, intervals=0.95, **route)
    assert np.isnan([result.stderr, result.interval.lower, result.interval.upper]).all()
    assert ("too few calls" if route else "short of the minimum") in str(result)
    assert result.dof == 37 and np.isnan(result.propagate(jnp.sum)[1])


def test_a_run_that_was_cut_off_at_the_minimum_keeps_its_errors():
    whole = fit(intervals=0.95)
    result = fit(x0=whole.x, max_evals=1, intervals=0.95)
    np.testing.assert_allclose(result.interval.lower, whole.interval.lower, 1e-5)


def test_a_profile_that_finds_a_lower_value_says_so(search_ends_at):
    search_ends_at([0.0], 0.0)
    result = ej.max_likelihood(lambda p: -(p**2) * (p - 1) * (p - 4) / 8, [-9], 9, intervals=0.95)
    assert np.isnan(result.interval.lower) and "found a lower value" in str(result)


def test_exact_data_fit_an_alias_as_well():
    x = np.arange(40.0)
    y, boxes = in_numpy(x, [3, 0.02, 1]), [(0, [10, 2, 3]), ([0, 0, 25], [10, 2, 28])]
    trials = [fit(x, y, ringing, *box, trials=1) for box in boxes]
    result = jax.tree.map(lambda *leaves: np.concatenate(leaves), *trials)
    assert "another fit is as good, in 1 of 2 trials" in str(result)


@pytest.mark.thorough
def test_a_fit_starts_from_what_was_evaluated():
    whole = fit()
    result = fit(evaluated=(whole.x[None], whole.fun[None]), max_evals=5)
    np.testing.assert_allclose(result.x, whole.x)


def test_our_own_products_keep_full_precision(monkeypatch):
    searched = jax.device_put(fit(trials=1).replace(history=None))
    monkeypatch.setattr(solving, "run_trials", lambda _call: searched)

    def solve(y):
        options = {"sigma": np.eye(40), "intervals": 0.95}
        result = ej.curve_fit(ringing, X, y, LOWER, UPPER, **options)
        return result, result.propagate(lambda p: ringing(X, p))

    with jax.default_matmul_precision("bfloat16"):
        traced = jax.make_jaxpr(solve)(Y)
    products = [e for e in equations(traced) if e.primitive.name == "dot_general"]
    assert {e.params["precision"] for e in products} == {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.thorough
def test_a_numpy_fit_leaves_the_default_device_alone(monkeypatch):
    guard = jax.transfer_guard_host_to_device("disallow_explicit")
    monkeypatch.setattr(solving, "completed", guard(solving.completed))
    with jax.default_device(jax.devices()[1]):
        options = {"sigma": np.eye(40), "intervals": 0.95, "jit": False}
        result = ej.curve_fit(in_numpy, X, Y, LOWER, UPPER, **options)
        arrays = jax.tree.leaves((result, result.propagate(lambda p: 2 * p)))
    assert {array.device for array in arrays} == {jax.devices()[0]}


MANY_EVENTS = """
import re, jax, jax.numpy as jnp, numpy as np, esta_jax as ej
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
events = np.append(rng.normal(0, 1, 120_000), rng.normal(4, 0.5, 80_000))
def loglike(p, events):
    first, second = (jax.scipy.stats.norm.pdf(events, p[i], p[i + 1]) for i in (1, 3))
    return jnp.sum(jnp.log(p[0] * first + (1 - p[0]) * second))
options = dict(args=(events,), intervals=0.95, x0=[0.6, 0, 1, 4, 0.5], max_evals=300)
result = ej.max_likelihood(loglike, [0, -1, 0.1, 3, 0.1], [1, 1, 2, 5, 2], **options)
np.testing.assert_allclose(result.interval.upper - result.x, 1.96 * result.stderr, 0.02)
print(re.search(r"VmHWM:\\s*(\\d+) kB", open("/proc/self/status").read())[1])
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_intervals_of_200_000_events_take_little_memory():
    run = subprocess.run([sys.executable, "-c", MANY_EVENTS], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert int(run.stdout) < 2**20

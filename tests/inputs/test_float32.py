"""Without x64, large offsets and odd units give the right answer, or a message that names it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from tests.api.test_minimize import RandomSearch

pytestmark = pytest.mark.usefixtures("float32")

START = 1.7e9
SECONDS = 10.0 * np.arange(60)
NOISE = np.random.default_rng(0).normal(0, 0.01, 60)
DECAY = 5 * np.exp(-SECONDS / 150) + NOISE
GRID = np.linspace(0, 10, 60)


def decay(t, p):
    return p[0] * jnp.exp(-(t - t[0]) / p[1])


def line(x, p, xp=jnp):
    return p[0] * xp.exp(-((x - p[1]) ** 2))


@pytest.mark.parametrize("times", [START + SECONDS, (START + SECONDS).astype(int)])
def test_unix_times_give_the_right_fit(times):
    # JAX keeps its float32 copy of an array for as long as this program lives.
    drawn = jax.jit(lambda p: decay(jnp.asarray(times), p) - DECAY)
    before = drawn(np.ones(2))
    result = ej.curve_fit(decay, times, DECAY, jnp.ones(2), jnp.array([10.0, 1000]))
    assert abs(result.x[1] - 150) < 0.5 and result.stderr[1] < 0.5
    np.testing.assert_array_equal(
        jax.jit(lambda p: decay(jnp.asarray(times), p) - DECAY)(np.ones(2)), before
    )


def test_unix_times_in_args_or_in_the_bounds():
    result = ej.least_squares(
        lambda p, t, y: decay(t, p) - y, 1, [10, 1e3], args=(START + SECONDS, DECAY)
    )
    assert abs(result.x[1] - 150) < 0.5
    for jit in (True, False):
        box, solver = (START, START + 100), "auto" if jit else "esta"
        result = ej.minimize(lambda t: (t - (START + 42)) ** 2, *box, solver=solver, jit=jit)
        assert abs(result.x - START - 42) < 1e-3


def test_where_float64_is_out_of_reach_the_call_is_refused():
    def narrow(t, p):
        return jax.lax.add(decay(t, p), jnp.zeros(60, np.float32))

    calls = [
        lambda: jax.jit(lambda y: ej.curve_fit(decay, START + SECONDS, y, 1, [10, 1e3]))(DECAY),
        lambda: ej.curve_fit(narrow, START + SECONDS, DECAY, 1, [10, 1e3]),
        lambda: ej.least_squares(lambda p, t: decay(t, p) - DECAY, 1, [9, 9], args=START + SECONDS),
        lambda: ej.AskTell(START, START + 100),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="jax_enable_x64"):
            call()


def test_whole_unix_times_in_args_give_the_right_spread():
    events = (START + 20 * NOISE / NOISE.std()).astype(int)

    def loglike(p, t):
        return -jnp.sum((t - START - p[0]) ** 2 / (2 * p[1] ** 2) + jnp.log(p[1]))

    result = ej.max_likelihood(loglike, [-99, 1], 99, args=events)
    assert result.x[1] == pytest.approx(events.std(), rel=1e-4)


def test_two_campaigns_far_apart_give_the_right_fit():
    def campaigns(t, p):
        return p[0] * jnp.exp(-(t - jnp.repeat(t[::30], 30)) / p[1])

    times = START + np.append(SECONDS[:30], 3e8 + SECONDS[:30])
    result = ej.curve_fit(campaigns, times, np.tile(DECAY[:30], 2), 1, [10, 1e3])
    assert abs(result.x[1] - 150) < 1


class AcceptedError(Exception):
    pass


@pytest.fixture
def inside_jit(monkeypatch):
    """Calls `minimize` where it cannot turn to float64, and stops it before it compiles."""

    def stop(_call):
        raise AcceptedError

    def call(fun, *args):
        jax.jit(lambda key: ej.minimize(fun, 0, 9, args=args, key=key))(0)

    monkeypatch.setattr("esta_jax.runners.routes._run_in_trace", stop)
    return call


RANDOM = np.random.default_rng(1)
EVENTS = RANDOM.choice([0, 3e8], 500) + START + RANDOM.normal(0, 150, 500)
TIMES = {
    "5 s apart": START + 5 * np.arange(60),
    "a week of minutes": START + 60 * np.arange(10_080),
    "a long record": START + np.arange(200_000),
    "falling": START - 5 * np.arange(60),
    "hourly campaigns": START + np.add.outer(3600 * np.arange(300), SECONDS),
    "from the first campaign on": np.append(SECONDS, 3e8 + SECONDS),
    "events in any order": EVENTS,
    "beside measurements": np.column_stack([START + SECONDS, DECAY]),
    "Julian dates": 2460000 + np.arange(500) / 24,
    "modified Julian dates": 60000 + np.arange(500) / 1440,
}


def total(x, *arrays):
    return sum(jnp.sum((x - array) ** 2) for array in arrays)


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_times_are_noticed_however_they_come(times, inside_jit):
    rounded = jnp.array(times)
    forms = [(total, times), (total, rounded), (lambda x: total(x, times),)]
    forms += [(lambda x: total(x, rounded),)]
    if times.max() > 1e8:
        whole = times.astype(int)
        forms += [(total, whole), (total, 1000 * whole), (lambda x: total(x, whole),)]
    for form in forms:
        with pytest.raises(ValueError, match="jax_enable_x64"):
            inside_jit(*form)


@pytest.mark.parametrize("jit", [True, False])
def test_times_that_are_rounded_already_are_refused_where_float64_is_at_hand(jit):
    with pytest.raises(ValueError, match=r"within xdata.*jax_enable_x64"):
        ej.curve_fit(decay, jnp.array(START + SECONDS), DECAY, 1, [10, 1e3], jit=jit)


ORDINARY = {
    "constant": np.full(50, START),
    "two near-equal values": np.array([1e6, 1e6 + 0.0625]),
    "a constant but for rounding": np.float32(6.371e6)
    * np.hypot(*np.float32([np.sin(GRID), np.cos(GRID)])),
    "indices": np.arange(300_000),
    "whole numbers": 5e6 + np.arange(100),
    "counts": RANDOM.poisson(3e7, 5000),
    "pressures": RANDOM.normal(101_325, 500, 50_000),
    "sorted incomes": np.sort(RANDOM.lognormal(11, 0.5, 20_000)),
    "a curve that levels off": 1e9 / (1 + np.exp(10 - np.linspace(0, 60, 200))),
    "levels": np.repeat([1e8, 2e8, 3e8], 20),
    "a fine grid": np.linspace(0, 1e6, 100_001),
    "daily Unix times": START + 86400 * np.arange(365),
    "daily Julian dates": 2460000 + np.arange(100.0),
    "years": 1990 + np.arange(420) / 12,
}


@pytest.mark.parametrize("array", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_data_are_not_refused(array, inside_jit):
    for form in [(total, array), (total, jnp.array(array)), (lambda x: total(x, array),)]:
        with pytest.raises(AcceptedError):
            inside_jit(*form)


def test_integers_that_stay_whole_are_not_refused(inside_jit):
    def drawn(x, keys):
        return total(x, jax.vmap(jax.random.normal)(keys))

    def seeded(x, seeds):
        return drawn(x, jax.vmap(jax.random.key)(seeds))

    stamps = (START + SECONDS).astype(int)
    for form in [
        (seeded, stamps),
        (seeded, RANDOM.integers(2**62, size=9)),
        (lambda x: seeded(x, stamps),),
        (drawn, jax.random.split(jax.random.PRNGKey(0), 9)),
        (drawn, jax.random.split(jax.random.key(0), 9)),
        (lambda x, t: total(x, t - t[0]), stamps),
        (lambda x, ids: total(x, jnp.where(ids == ids[3], 1.0, 2.0)), stamps),
    ]:
        with pytest.raises(AcceptedError):
            inside_jit(*form)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("height", [8e-20, 3e-12, 1.0, 5e14, 8e25])
def test_a_line_is_found_in_any_unit(height, jit):
    y = height * (line(GRID, [1, 6], np) + NOISE)
    model = line if jit else lambda x, p: line(x, p, np)
    result = ej.curve_fit(model, GRID, y, 0, [10 * height, 10], jit=jit)
    np.testing.assert_allclose(result.x, [height, 6], 0.01)
    assert 0.002 < result.stderr[0] / height < 0.005 and result.success


def test_ordinary_data_stay_in_float32():
    x = np.random.default_rng(0).uniform(0, 10, 100_000)
    brief = {"solver": RandomSearch(), "max_evals": 99}
    result = ej.curve_fit(lambda x, p: p[0] * x + p[1], x, 300 + x / 9, 0, [1, 500], **brief)
    assert isinstance(result.x, jax.Array) and result.x.dtype == np.float32


def test_squares_that_vanish_out_of_sight_are_no_silent_success():
    y = 8e-20 * (line(GRID, [1, 6], np) + NOISE)
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        ej.least_squares(lambda p: 1e-19 * line(GRID, p) - y, 0, [10, 10])


@pytest.mark.thorough
def test_squares_that_vanish_inside_jit_are_no_success():
    y = 8e-20 * (line(GRID, [1, 6], np) + NOISE)
    assert not jax.jit(lambda y: ej.curve_fit(line, GRID, y, 0, [1e-18, 10]))(y).success

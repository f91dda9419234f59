"""Without x64, large offsets and odd units give the right answer, or a message that names it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej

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
        result = ej.minimize(lambda t: (t - (START + 42)) ** 2, START, START + 100, jit=jit)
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
    result = ej.curve_fit(lambda x, p: p[0] * x + p[1], x, 300 + x / 9, 0, [1, 500], max_evals=99)
    assert isinstance(result.x, jax.Array) and result.x.dtype == np.float32


def test_squares_that_vanish_out_of_sight_are_no_silent_success():
    y = 8e-20 * (line(GRID, [1, 6], np) + NOISE)
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        ej.least_squares(lambda p: 1e-19 * line(GRID, p) - y, 0, [10, 10])


@pytest.mark.thorough
def test_squares_that_vanish_inside_jit_are_no_success():
    y = 8e-20 * (line(GRID, [1, 6], np) + NOISE)
    assert not jax.jit(lambda y: ej.curve_fit(line, GRID, y, 0, [1e-18, 10]))(y).success

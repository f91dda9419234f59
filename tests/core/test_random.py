"""The generator behind every operator. Seeds are fixed, so each test always gives one answer."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

from esta_jax.core import random

KEY = np.array([0, 42], np.uint32)
N = 2**17
# A correct generator fails one test in 100,000 at this level.
LEVEL = 1e-5


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def draw(distribution, key, shape=(N,), dtype=float):
    return distribution(key, shape, dtype)


def assert_independent_uniforms(first, second):
    counts = np.histogram2d(np.ravel(first), np.ravel(second), 16, [[0, 1], [0, 1]])[0]
    assert LEVEL < stats.chisquare(counts.ravel()).pvalue < 1 - LEVEL
    assert abs(np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]) < 4.5 / np.size(first) ** 0.5


@pytest.mark.quick
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize(
    ("distribution", "law"),
    [
        (random.uniform, stats.uniform()),
        (random.symmetric, stats.uniform(-1, 2)),
        (random.normal, stats.norm()),
    ],
    ids=["uniform", "symmetric", "normal"],
)
def test_each_distribution_follows_its_law(distribution, law, x64):
    jax.config.update("jax_enable_x64", x64)
    values = np.asarray(draw(distribution, KEY))
    assert values.dtype == (np.float64 if x64 else np.float32)
    assert law.support()[0] <= values.min() < values.max() < law.support()[1]
    assert stats.kstest(values, law.cdf).pvalue > LEVEL


def test_each_normal_is_the_quantile_of_its_uniform_far_into_the_tails():
    u, z = (np.asarray(draw(f, KEY, (2**21,))) for f in (random.symmetric, random.normal))
    assert np.abs(z).max() > 4.5
    np.testing.assert_allclose(z, stats.norm.ppf((u + 1) / 2), rtol=3e-4)


def test_every_bit_is_fair_and_unrelated_to_the_others():
    words = np.asarray(jax.jit(lambda key: random.bits(key, (N,)))(KEY))
    signs = 2.0 * np.unpackbits(words.view(np.uint8)).reshape(N, 32) - 1
    assert np.abs(signs.mean(axis=0)).max() < 5 / N**0.5
    assert np.abs(signs.T @ signs / N - np.eye(32)).max() < 5 / N**0.5
    assert np.abs(signs[1:].T @ signs[:-1] / N).max() < 5 / N**0.5


@pytest.mark.parametrize("lag", [1, 2, 30, 1024])
@pytest.mark.parametrize("key", [[0, 0], [0, 1], [2**32 - 1] * 2], ids=str)
def test_numbers_within_a_stream_are_independent(key, lag):
    values = np.asarray(draw(random.uniform, np.array(key, np.uint32)))
    assert_independent_uniforms(values[:-lag], values[lag:])


RELATIVES = {
    "next seed": lambda key: (key, key + np.array([0, 1], np.uint32)),
    "next high word": lambda key: (key, key + np.array([1, 0], np.uint32)),
    "siblings": lambda key: random.split(key),
    "parent and child": lambda key: (key, random.split(key)[0]),
    "cousins": lambda key: [random.split(random.split(key)[i])[1 - i] for i in (0, 1)],
    "next fold": lambda key: (random.fold(key, 0), random.fold(key, 1)),
    "swapped folds": lambda key: [random.fold(random.fold(key, i), 3 - i) for i in (1, 2)],
}


@pytest.mark.parametrize("relatives", RELATIVES.values(), ids=RELATIVES)
def test_related_keys_give_independent_streams(relatives):
    def streams(key):
        return [random.uniform(relative, (32,)) for relative in relatives(key)]

    keys = np.stack([np.zeros(4096), 2 * np.arange(4096)], axis=1).astype(np.uint32)
    first, second = jax.device_get(jax.jit(jax.vmap(streams))(keys))
    assert_independent_uniforms(first, second)
    assert_independent_uniforms(first[:, 0], second[:, 0])


def test_the_keys_of_trials_and_steps_never_collide():
    def keys(trial):
        return jax.vmap(lambda step: random.fold(random.fold(KEY, trial), step))(np.arange(512))

    words = np.asarray(jax.jit(jax.vmap(keys))(np.arange(512)))
    assert len(np.unique(np.ascontiguousarray(words).view(np.uint64))) == 512**2


@pytest.mark.parametrize("stop", [1, 7, 100, 3 * 2**20])
def test_integers_are_uniform_below_their_stop(stop):
    values = np.asarray(jax.jit(lambda key: random.integers(key, (N,), stop))(KEY))
    assert 0 <= values.min() <= values.max() < stop
    if stop > 1:
        bins = min(stop, 128)
        assert stats.chisquare(np.bincount(values * bins // stop, minlength=bins)).pvalue > LEVEL


@pytest.mark.parametrize("n", [1, 30, 2047, 5000])
def test_cube_directions_come_with_their_inverse_length(n):
    u, inverse = jax.device_get(jax.jit(lambda k: random.cube_directions(k, 50, n, float))(KEY))
    np.testing.assert_allclose(np.linalg.norm(u * inverse, axis=1), 1, rtol=1e-6)


@pytest.mark.quick
def test_typed_and_raw_keys_agree_and_precision_does_not_change_the_stream():
    wide = np.asarray(draw(random.uniform, KEY))
    np.testing.assert_array_equal(draw(random.uniform, jax.random.key(42)), wide)
    jax.config.update("jax_enable_x64", False)
    np.testing.assert_allclose(draw(random.uniform, KEY), wide, rtol=0, atol=2**-23)


def test_keys_of_another_generator_work():
    first, second = (draw(random.uniform, jax.random.key(seed, impl="rbg")) for seed in (0, 1))
    assert_independent_uniforms(np.asarray(first), np.asarray(second))

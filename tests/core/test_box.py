"""Sampling, clipping and redrawing."""

import jax
import numpy as np
import pytest
from scipy import stats

import esta_jax as ej

KEY = np.array([0, 5], np.uint32)
INF, NAN = np.inf, np.nan


@jax.jit
def sample(lower, upper, x0=None):
    return ej.Box.create(lower, upper, x0).sample(KEY, (5000,))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_samples_are_uniform_at_any_scale(dtype):
    largest = np.finfo(dtype).max
    lower, upper = np.array([[-1, 1e-9, -largest], [3, 2e-9, largest]], dtype)
    points = np.asarray(sample(lower, upper))
    assert points.dtype == dtype
    for share in ((points / 2 - lower / 2) / (upper / 2 - lower / 2)).T:
        assert stats.kstest(share, "uniform").pvalue > 1e-4


def test_an_open_side_is_sampled_near_x0():
    x0 = np.array([1000.0, 0, -3])
    points = np.asarray(sample(np.array([-INF, 0, -INF]), np.array([INF, INF, -2]), x0))
    np.testing.assert_allclose(points.min(axis=0), [-1000, 0, -9], rtol=0.01, atol=0.01)
    np.testing.assert_allclose(points.max(axis=0), [3000, 2, -2], rtol=0.01)


def test_clip_moves_to_the_nearest_bound_and_leaves_nothing_infinite():
    box = ej.Box.create(np.array([0, 0, 0, 0, 0]), np.array([1, 1, 1, 1, INF]))
    clipped = jax.jit(box.clip)(np.array([-3, 0.25, 7, NAN, INF]))
    assert clipped.tolist() == [0, 0.25, 1, 0, np.finfo(float).max]


def test_redraw_is_uniform_outside_keeps_the_inside_and_clips_an_open_coordinate():
    box = ej.Box.create(np.full(5, 2.0), np.array([4, 4, 4, 4, INF]))
    points = np.asarray(jax.jit(box.redraw)(KEY, np.tile([9, NAN, 3.5, 4, -1], (5000, 1))))
    for column in points.T[:2]:
        assert stats.kstest(column, stats.uniform(2, 2).cdf).pvalue > 1e-4
    assert np.all(points[:, 2:] == [3.5, 4, 2])

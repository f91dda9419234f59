"""The census of minima behind the default's stopping rule, and `unseen`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.solvers.auto import evidence, incumbent
from esta_jax.xla.settings import library_settings

BOX = ej.Box.create(jnp.full(2, -5.0), 5.0)
RANGE = 10.0


@pytest.fixture(autouse=True)
def _as_inside_the_library():
    with library_settings():
        yield


@jax.jit
def entered(old, x, f):
    """Fresh starts have ended there, and the best minimum is 0, at the origin."""
    best, is_fresh, is_best = incumbent.init(jnp.zeros(2), jnp.zeros(()), BOX), f >= 0, f == 0
    ends = evidence.Ends(x, f, is_fresh, is_fresh, is_best, is_best)
    return evidence.counted(old, ends, best, best, jnp.asarray(False), BOX)


def census(values, places=None):
    """Four ends to an epoch. Unless there are `places`, each value has its own."""
    values = np.asarray(values, float)
    places = np.sin(1e3 * values) if places is None else np.asarray(places, float)
    seen = evidence.init(float).replace(fearly=jnp.asarray(RANGE))
    for f, x in zip(values.reshape(-1, 4), places.reshape(-1, 4), strict=True):
        seen = entered(seen, np.stack([x, -x]), f)
    return seen


@pytest.mark.quick
def test_unseen_is_the_share_of_minima_that_were_met_once():
    seen = census([0, 1, 1, 2, 3, 2, 0, 4, 5, 1, 0, 0])
    assert (seen.starts, seen.agreeing, seen.distinct, seen.singles) == (12, 4, 5, 3)
    assert seen.unseen == pytest.approx(3 / 12, abs=0.04)
    assert census([0] * 40).unseen < 0.02 and census(range(40)).unseen == 1


@pytest.mark.quick
def test_minima_of_one_value_differ_by_their_places():
    assert census([1] * 4, places=[1, 2, 1, 3]).distinct == 3


@pytest.mark.quick
def test_only_minima_that_differ_enough_to_matter_are_novel():
    steps = np.arange(1, 21)
    assert census(steps / 4).novelty(jnp.zeros(())).rivals > 0.5
    assert census(steps * 1e-5 * RANGE).novelty(jnp.zeros(())).minima < 0.01
    level = census(5 + steps / 20).novelty(jnp.zeros(()))
    assert level.minima == 1 and level.rivals < 0.1


@pytest.mark.quick
def test_a_misfit_that_is_small_beside_the_range_may_still_be_far_from_zero():
    seen = evidence.init(float).replace(fearly=jnp.asarray(RANGE))
    small, zero, large = jnp.array([1e-3, 0, 0.5]) * RANGE
    assert seen.weight(small / 5, small) == 1
    assert seen.weight(small / 5, zero) < 0.01 and seen.weight(small / 5, large) < 0.01


@pytest.mark.quick
def test_hits_on_the_best_do_not_hide_the_other_minima():
    assert census([0, 0, 0, 0, *range(1, 37)]).novelty(jnp.zeros(())).rivals > 0.6


def test_unseen_estimates_the_chance_of_a_new_minimum():
    def ripples(x, height):
        return x @ x + height * jnp.sum(1 - jnp.cos(2 * np.pi * x))

    one, many = (
        ej.minimize(ripples, np.full(3, -5.0), 5, args=(np.float64(height),), trials=4)
        for height in (0, 10)
    )
    assert np.all(one.unseen < 0.1) and np.all(many.unseen > 0.3)

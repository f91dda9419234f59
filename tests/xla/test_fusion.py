"""Values that XLA is to compute once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from esta_jax.core import precision
from esta_jax.xla.fusion import once


@pytest.mark.parametrize("is_wide", [False, True])
def test_the_values_stay_as_they_are(is_wide):
    counts = np.arange(10, dtype=np.int32)
    with precision.mode(is_wide):
        reals = jnp.array([0, -1 / 3, 1e30, np.inf, np.nan])
        np.testing.assert_array_equal(jax.jit(once)(reals), reals, strict=True)
        np.testing.assert_array_equal(jax.jit(once)(counts % 3 == 0), counts % 3 == 0, strict=True)


def test_flags_that_two_tables_select_by_are_computed_once():
    def selected(a, b, first, second):
        flags = once(a > b)
        return jnp.where(flags, first, 0), jnp.where(flags, 1, second)

    lanes, table = jnp.ones(8), jnp.ones((30, 8))
    text = jax.jit(selected).lower(lanes, lanes, table, table).compile().as_text()
    assert text.count(" sqrt(") == 1

"""The quadratic program of a constrained step, against its optimality conditions."""

import jax
import numpy as np
import pytest

from esta_jax.solvers.auto.descents.projection import project


@pytest.mark.parametrize("distance", [1.0, 1e6])
def test_the_projection_meets_the_kkt_conditions(distance):
    """Of 12 rows in 6 coordinates, three are equalities, one repeats two others, and one is 0."""
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(200, 12, 6))
    normals[:, 2] = normals[:, 0] + normals[:, 1]
    normals /= np.abs(normals).max(2, keepdims=True)
    normals[:, 11] = 0
    inside = np.einsum("kmn,kn->km", normals, rng.normal(size=(200, 6)))
    below, above = rng.exponential(size=(2, 200, 12)) * (np.arange(12) > 2)
    lower, upper = inside - below, np.where(np.arange(12) > 7, np.inf, inside + above)
    start = distance * rng.normal(size=(200, 6))

    each = jax.vmap(lambda *own: project(*own, np.full(12, 1e-15), 1e-14))
    point, multipliers = jax.device_get(jax.jit(each)(start, normals, lower, upper))
    values = np.einsum("kmn,kn->km", normals, point)
    assert np.all((values > lower - 1e-12) & (values < upper + 1e-12))
    residual = point - start + np.einsum("kmn,km->kn", normals, multipliers)
    assert np.abs(residual).max() < 1e-10 * distance
    np.testing.assert_allclose(values[multipliers > 0], upper[multipliers > 0], atol=1e-12)
    np.testing.assert_allclose(values[multipliers < 0], lower[multipliers < 0], atol=1e-12)
    assert np.count_nonzero(multipliers) > 3 * 200

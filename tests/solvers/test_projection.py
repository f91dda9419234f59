"""The quadratic program of a constrained step, against its optimality conditions."""

import jax
import numpy as np
import pytest

from esta_jax.solvers.auto.descents.projection import Polyhedron, project


def polyhedra(rng, count, m, n):
    """Three rows are equalities, one repeats two others, one is 0, and a third have one side."""
    normals = rng.normal(size=(count, m, n))
    normals[:, 2] = normals[:, 0] + normals[:, 1]
    normals /= np.abs(normals).max(2, keepdims=True)
    normals[:, -1] = 0
    inside = np.einsum("kmn,kn->km", normals, rng.normal(size=(count, n)))
    below, above = rng.exponential(size=(2, count, m)) * (np.arange(m) > 2)
    upper = np.where(np.arange(m) >= 2 * m / 3, np.inf, inside + above)
    return Polyhedron(normals, inside - below, upper, np.full((count, m), 1e-15))


@jax.jit
def projected(starts, polyhedra, guesses):
    return jax.vmap(project, (0, 0, None, 0))(starts, polyhedra, 1e-14, guesses)


def assert_optimal(start, polyhedron, projection, distance):
    (normals, lower, upper, _), (point, multipliers, _) = polyhedron, jax.device_get(projection)
    values = np.einsum("kmn,kn->km", normals, point)
    assert np.all((values > lower - 1e-12) & (values < upper + 1e-12))
    residual = point - start + np.einsum("kmn,km->kn", normals, multipliers)
    assert np.abs(residual).max() < 1e-10 * distance
    np.testing.assert_allclose(values[multipliers > 0], upper[multipliers > 0], atol=1e-12)
    np.testing.assert_allclose(values[multipliers < 0], lower[multipliers < 0], atol=1e-12)
    assert np.count_nonzero(multipliers) > start.size / 2


@pytest.mark.parametrize("distance", [1.0, 1e6])
def test_the_projection_meets_the_kkt_conditions(distance):
    rng = np.random.default_rng(0)
    polyhedron, start = polyhedra(rng, 200, 12, 6), distance * rng.normal(size=(200, 6))
    assert_optimal(start, polyhedron, projected(start, polyhedron, None), distance)


@pytest.mark.parametrize("distance", [1.0, 1e6])
def test_among_many_rows_any_guess_gives_the_same_point(distance):
    """More rows are active than join a working set at a time."""
    rng = np.random.default_rng(1)
    polyhedron, start = polyhedra(rng, 8, 300, 40), distance * rng.normal(size=(8, 40))
    cold = projected(start, polyhedron, np.full((8, 40), -1, np.int32))
    assert_optimal(start, polyhedron, cold, distance)
    for guess in (cold.active, rng.integers(-1, 300, (8, 40), np.int32)):
        warm = projected(start, polyhedron, guess)
        assert_optimal(start, polyhedron, warm, distance)
        np.testing.assert_allclose(warm.point, cold.point, atol=1e-9 * distance)

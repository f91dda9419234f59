"""What the library reads from a traced objective is the same on every JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import esta_jax as ej
from esta_jax.xla.compiling import guarded
from esta_jax.xla.costs import cost_of
from tests.xla.test_hanging import most_axes_for_lapack

pytestmark = pytest.mark.quick


def test_the_part_of_a_scan_that_ignores_the_point_costs_nothing():
    def filtered(x, matrix, rows):
        def step(total, row):
            return total * x + jnp.sum(matrix @ row), None

        return lax.scan(step, np.zeros(()), rows)[0]

    cost = cost_of(jax.make_jaxpr(filtered)(np.ones(()), np.ones((50, 50)), np.ones((100, 50))))
    assert cost == (2 * 100, 1)  # A product and a sum in each step.


def test_a_carry_counts_though_it_starts_as_a_constant():
    def squared(x):
        return lax.scan(lambda c, _: (c * c + x, None), jnp.zeros(7), length=10)[0]

    assert cost_of(jax.make_jaxpr(squared)(np.ones(()))).operations == 2 * 7 * 10


def cube_root(a, tangent_scale=1):
    def newton(excess, y):
        def step(y):
            return y - jnp.linalg.solve(jnp.diag(3 * y**2), excess(y))

        return lax.while_loop(lambda y: jnp.max(jnp.abs(excess(y))) > 1e-13, step, y)

    def divide(linear, b):
        return tangent_scale * b / linear(jnp.ones_like(b))

    return lax.custom_root(lambda y: y**3 - a, jnp.ones_like(a), newton, divide)


def test_a_loop_inside_a_root_has_no_known_cost():
    assert cost_of(jax.make_jaxpr(cube_root)(np.ones(2))).operations == np.inf


def test_lapack_inside_a_root_is_guarded_and_the_root_keeps_its_derivative():
    points = np.array([[8.0, 27], [1, 8], [27, 1]])
    assert most_axes_for_lapack(jax.vmap(guarded(cube_root)), points) == 2
    slopes = jax.jit(jax.grad(lambda a: guarded(cube_root)(a).sum()))(points[0])
    np.testing.assert_allclose(slopes, [1 / 12, 1 / 27])


def test_a_root_compiles_again_only_when_its_rule_changes(compilations):
    scale = 1

    def total(x):
        return jnp.sum(cube_root(x, scale))

    def norm():
        return ej.minimize(total, [1, 1], 9, x0=[8, 8], solver="sta", max_evals=1).grad_norm

    assert norm() == pytest.approx(2**0.5 / 12)
    compilations.clear()
    norm()
    assert not compilations
    scale = 3
    assert norm() == pytest.approx(2**0.5 / 4)

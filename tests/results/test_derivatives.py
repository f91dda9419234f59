"""Derivatives of the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej

T = np.array([1.0, 2, 4, 8, 16])
Y = np.array([44.1, 78.6, 133.0, 191.2, 230.5])


def misfit(p, y):
    return jnp.sum((p[0] * (1 - jnp.exp(-p[1] * T)) - y) ** 2)


def fitted(given):
    """The parameters and the misfit, from the data and the first upper bound."""
    result = ej.minimize(misfit, jnp.zeros(2), jnp.stack([given[-1], 1.0]), args=(given[:-1],))
    return jnp.append(result.x, result.fun)


def central_differences(function, at, step):
    return np.column_stack(
        [function(at + h) - function(at - h) for h in step * np.eye(len(at))]
    ) / (2 * step)


@pytest.mark.quick
@pytest.mark.parametrize("ceiling", [1000.0, 230.0], ids=["interior", "on a bound"])
def test_a_fit_agrees_with_central_differences(ceiling):
    given = jnp.append(Y, ceiling)
    expected = central_differences(fitted, given, 5e-2)
    scale = np.abs(expected).max(axis=1, keepdims=True)
    for derive in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(derive(fitted)(given) / scale, expected / scale, atol=1e-5)
    assert expected[0, -1] == pytest.approx(float(ceiling == 230), abs=1e-5)


@pytest.mark.thorough
def test_constraints_and_their_limits():
    def nearest(centre, radius):
        disc = ej.Constraint(lambda x, _: x @ x, upper=radius**2)
        options = {"args": (centre,), "constraints": disc, "solver": "esta"}
        result = ej.minimize(lambda x, c: jnp.sum((x - c) ** 2), [-5, -5], 5, **options)
        return jnp.append(result.x, result.fun)

    def exact(centre, radius):
        length = jnp.linalg.norm(centre)
        return jnp.append(centre * radius / length, (length - radius) ** 2)

    at = jnp.array([3.0, 4.0]), 2.0
    for ours, theirs in zip(*(jax.jacrev(f, (0, 1))(*at) for f in (nearest, exact)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.thorough
def test_a_closure_inside_jit_and_vmap_to_second_order():
    def root(a):
        return ej.minimize(lambda x: x**3 / 3 - a * x, 0, 5, solver="esta", trials=2).best().x

    a = jnp.array([2.0, 9.0])
    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(root))))(a)
    np.testing.assert_allclose(first, 0.5 * a**-0.5, rtol=1e-6)
    np.testing.assert_allclose(second, -0.25 * a**-1.5, rtol=1e-6)


CASES = {
    "regular": lambda x, a: (x[0] - a) ** 2 + (x[1] - 2 * a) ** 2 + a,
    "a line of minima": lambda x, a: (x[0] * x[1] - a) ** 2 + 3 * a,
    "flat": lambda x, a: x[0] ** 2 + (x[1] - 2) ** 4 + (x[0] - a) ** 2,
    "kink": lambda x, a: jnp.abs(x[0] - a) + 0.1 * x[0] ** 2 + (x[1] - 1) ** 2,
    "a bound without force": lambda x, a: (x[0] - 5 * a) ** 2 + (x[1] - 1) ** 2,
}


def any_case(x, a, which):
    return jax.lax.switch(which, list(CASES.values()), x, a)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("case", "max_evals", "expected"),
    [
        ("regular", None, [1, 2, 1]),
        ("regular", 3, [np.nan] * 3),
        ("a line of minima", None, [np.nan, np.nan, 3]),
        ("flat", None, [np.nan, np.nan, 1]),
        ("kink", None, [np.nan] * 3),
        ("a bound without force", None, [np.nan, np.nan, 0]),
    ],
)
def test_where_the_theorem_fails_the_derivative_is_nan(case, max_evals, expected):
    def answer(a):
        args = a, np.int32(list(CASES).index(case))
        result = ej.minimize(any_case, [0, 0], 5, args=args, max_evals=max_evals)
        return jnp.append(result.x, result.fun)

    for derive in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(derive(answer)(1.0), expected, atol=1e-6)


@pytest.mark.thorough
def test_whole_coordinates_stay_and_the_others_move():
    def answer(a):
        options = {"args": (a,), "integrality": [True, False], "solver": "esta"}
        return ej.minimize(
            lambda x, a: (x[0] - a) ** 2 + (x[1] - a * x[0]) ** 2, [0, 0], 9, **options
        ).x

    np.testing.assert_allclose(jax.jacfwd(answer)(2.2), [0, 2], atol=1e-6)

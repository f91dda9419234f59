"""`minima=`: real local minima, each once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import esta_jax as ej
from benchmarks.problems.textbook import camel, himmelblau

# Each with its box and the values of its minima.
SHAPES = {
    "himmelblau": (himmelblau, [5, 5], [0] * 4),
    "camel": (camel, [3, 2], np.repeat([-1.0316285, -0.2154638, 2.1042503], 2)),
    "ring": (lambda x: (x @ x - 4) ** 2, [5, 5], [0]),
    "two valleys": (
        lambda x: (x[0] ** 2 - 1) ** 2 + (x[0] ** 3 / 3 - x[0]) + 0 * x[1],
        [3, 3],
        [-2 / 3, 2 / 3],
    ),
    "saddle on a line": (lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [2, 2], [0, 0]),
    "a box a million times too wide": (himmelblau, [1e6, 1e6], [0] * 4),
    "near twins": (lambda x: ((x[0] - 1) * (x[0] - 1.005)) ** 2 + x[1] ** 2, [1e3, 1e3], [0, 0]),
    "inflection": (lambda x: x[0] ** 3 + x[1] ** 2, [1, 2], [-1]),
    "kink": (lambda x: jnp.max(jnp.abs(x - 1)), [5, 5], [0]),
}


def objective(x, shape):
    return lax.switch(shape, [fun for fun, _, _ in SHAPES.values()], x)


def solve(name, **options):
    box, shape = np.array(SHAPES[name][1], float), np.int32(list(SHAPES).index(name))
    options = {"args": (shape,), "minima": 8, "trials": 4, "x0": np.zeros(2)} | options
    return jax.device_get(ej.minimize(objective, -box, box, **options))


@pytest.mark.thorough
@pytest.mark.parametrize("name", SHAPES)
def test_each_minimum_is_listed_once_and_nothing_else(name):
    result, values = solve(name), SHAPES[name][2]
    expected = np.append(values, np.full(8 - len(values), np.nan))
    np.testing.assert_allclose(result.minima.fun, np.tile(expected, (4, 1)), atol=1e-6)
    assert result.success.all() and result.minima.x.shape == (4, 8, 2)
    np.testing.assert_array_equal(result.minima.hits > 0, ~np.isnan(result.minima.x[..., 0]))


def test_they_are_printed_drawn_and_stored(tmp_path):
    result = solve("camel")
    result.save(tmp_path / "camel")
    np.testing.assert_array_equal(ej.Result.load(tmp_path / "camel").minima.x, result.minima.x)
    assert "-0.215464" in str(result)
    axes = ej.plots.minima(result, ax=ej.plots.style.lone_axes())
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), result.best().minima.x[:6])


@pytest.mark.quick
@pytest.mark.parametrize(
    "options",
    [{"minima": 0}, {"solver": "esta"}, {"stochastic": True}, {"integrality": True}],
    ids=str,
)
def test_what_it_cannot_do_is_refused(options):
    with pytest.raises(ValueError, match="minima"):
        solve("ring", **options)


@pytest.mark.thorough
@pytest.mark.parametrize(("first", "second"), [(6, None), (None, 6)])
def test_a_checkpoint_keeps_to_its_choice_of_minima(first, second, tmp_path):
    def solve(minima):
        path = tmp_path / "run.npz"
        return ej.minimize(lambda x: (x**2).sum(), [-5, -5], 5, minima=minima, checkpoint=path)

    solve(first)
    with pytest.raises(ValueError, match="minima="):
        solve(second)

"""BBOB against COCO's own code, and its derivatives and float32 against the values."""

import jax
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.problems import bbob

FUNCTIONS = range(1, 25)

# With the problem as an argument, as `minimize` has it, one program serves all 24 functions.
values = jax.jit(lambda fun, points: jax.vmap(fun)(points))
gradients = jax.jit(lambda fun, points: jax.vmap(jax.grad(fun))(points))


def points(problem):
    """In and around the box, nearer and nearer to the minimum, and at it."""
    rng, n = np.random.default_rng(0), len(problem.x_min)
    near = problem.x_min + rng.normal(size=(7, n)) * 0.1 ** np.arange(7)[:, None]
    return np.vstack([rng.uniform(-6, 6, (8, n)), near, problem.x_min])


def assert_is_cocos(function, n, instance, evaluate=values):
    peer = pytest.importorskip("cocoex").BareProblem("bbob", function, n, instance)
    problem = bbob(function, n, instance)
    x = points(problem)
    assert problem.f_min == pytest.approx(peer.best_value(), abs=1e-12)
    np.testing.assert_allclose(evaluate(problem.fun, x), [peer(row) for row in x], rtol=1e-8)
    assert peer(problem.x_min) == pytest.approx(problem.f_min, abs=1e-10)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_values_are_cocos(function):
    for instance in (1, 80, 300_000):  # The last has a seed above 2 ** 31.
        assert_is_cocos(function, 5, instance)


def test_values_recorded_from_coco():
    """From coco-experiment 2.8.2, for where that is not installed."""
    recorded = [
        498.67491648, 31400514.565, 7352.7077738, 9906.6290276, 820.92841915,
        542726.86147, 1162.7204655, 66504.538383, 73032.618936, 37434193.115,
        6037802.5802, 4454071311.2, 1843.1145103, -169.43866748, 731.34218042,
        -219.31428928, 41.066450999, 96.857890364, 107.06744587, 211728.95161,
        68.566735643, 1074.8322914, 9.6052527448, 2744.7754518,
    ]  # fmt: skip
    x = np.tile([1, -2, 3, 0.5, 5.5], (16, 1))
    ours = [values(bbob(function, 5, 2).fun, x)[0] for function in FUNCTIONS]
    np.testing.assert_allclose(ours, recorded, rtol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("n", [2, 3, 10, 21, 40])
def test_the_values_are_cocos_in_other_dimensions(n):
    for function in FUNCTIONS:
        assert_is_cocos(function, n, 100 + n)
        assert_is_cocos(function, n, 2, lambda fun, x: jax.vmap(fun)(x))


def test_gradients_are_the_slopes_and_finite_at_the_minimum():
    direction = np.random.default_rng(1).normal(size=5)
    for function in FUNCTIONS:
        problem = bbob(function, 5)
        x = points(problem)
        slopes = np.asarray(gradients(problem.fun, x)) @ direction
        assert np.isfinite(slopes).all()
        if function != 23:  # Katsuura's function has a corner every 2 ** -33.
            step = 1e-9 * direction
            ahead, behind = values(problem.fun, x + step), values(problem.fun, x - step)
            np.testing.assert_allclose(slopes[:8], (ahead - behind)[:8] / 2e-9, 1e-3, 1e-3)


def test_a_function_called_by_itself_is_the_same():
    problem = bbob(17, 5)
    x = points(problem)
    value, gradient = jax.value_and_grad(problem.fun)(x[0])
    np.testing.assert_allclose(value, values(problem.fun, x)[0])
    np.testing.assert_allclose(gradient, gradients(problem.fun, x)[0])


def test_float32_keeps_the_values_and_the_minimum():
    for function in FUNCTIONS:
        problem = bbob(function, 5)
        x = points(problem).astype(np.float32)
        narrow, wide = values(problem.fun, x), values(problem.fun, x.astype(float))
        assert narrow.dtype == np.float32
        # Those of f19's cosines are arguments of 1e6.
        rtol = 0.1 if function == 19 else 0.01
        np.testing.assert_allclose(narrow - problem.f_min, wide - problem.f_min, rtol, 2e-3)
        assert narrow[-1] == pytest.approx(problem.f_min, abs=1e-4)


def test_names_give_the_same_problems():
    assert ej.problems.get("BBOB_f8_i3", 4) is bbob(8, 4, 3)
    assert ej.problems.get("bbob_f8", 4).name == "bbob_f8_i1"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bbob(25, 2), "from 1 to 24"),
        (lambda: bbob(0, 2), "function must be"),
        (lambda: bbob(1, 1), "dim must be"),
        (lambda: bbob(1, 2, 0), "instance must be"),
        (lambda: bbob(1, 2).fun(np.zeros((2, 2))), "use jax.vmap"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()

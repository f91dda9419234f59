"""F1 to F15: their minima, their boxes, and their formulas at a point worked out by hand."""

import math

import jax
import numpy as np
import pytest

import esta_jax as ej

PI, E = math.pi, math.e
SHIFT = np.array([1.0, 2, 3])
Z = np.array([0.5, -1, 2])

# The name, a point in three dimensions, and the value there.
TABLE = [
    ("sphere", SHIFT + Z, 5.25),
    ("rosenbrock", SHIFT + Z, 100 * 1.25**2 + 0.25 + 100 + 4),
    ("rastrigin", SHIFT + Z, 5.25 + 20),
    ("griewank", SHIFT + Z, 5.25 / 4000 - np.prod(np.cos([0.5, 2**-0.5, 2 / 3**0.5])) + 1),
    ("ackley", SHIFT + Z, 20 + E - 20 * E ** (-0.2 * 1.75**0.5) - E ** (1 / 3)),
    ("zakharov", SHIFT + Z, 5.25 + 2.25**2 + 2.25**4),
    ("michalewicz", np.full(3, PI / 2), -(2**-10 + 1 + 2**-10)),
    ("trid", np.array([2.0, 3, 5]), 21 - 21 + 7),
    ("schwefel_1_2", SHIFT + Z, 0.25 + 0.25 + 2.25),
    ("schwefel_2_4", SHIFT + Z, 5.25 + 0.25**2 + 0.5**2 + 3.5**2),
    ("schwefel_2_21", SHIFT - Z, 2),
    ("schwefel_2_22", SHIFT + Z, 3.5 + 1),
    ("schwefel_2_26", np.array([0, -1, 9]) * PI**2 / 4, 3 * 418.9828872724338 + 10 * PI**2 / 4),
    ("penalized_1", SHIFT + np.array([0, 1, -13]), PI / 3 * (5 + 11 / 16 + 0.25 + 9) + 8100),
    ("penalized_2", SHIFT + np.array([0.5, 1.5, 7.25]), 0.1 * (1.875 + 78.125) + 100 * 2.25**4),
]
NAMES = [name for name, _, _ in TABLE]


def evaluate(problem, points):
    return np.asarray(jax.jit(jax.vmap(problem.fun))(np.array(points)))


@pytest.mark.parametrize(("name", "x", "value"), TABLE, ids=NAMES)
def test_the_formula(name, x, value):
    problem = ej.problems.get(name, 3)
    np.testing.assert_allclose(
        evaluate(problem, [x, problem.x_min]), [value, problem.f_min], 0, 1e-9
    )


@pytest.mark.parametrize("name", NAMES)
def test_the_minimizer_has_the_minimum_and_nothing_near_it_is_lower(name):
    problem = ej.problems.get(name, 30)
    assert np.all((problem.lower <= problem.x_min) & (problem.x_min <= problem.upper))
    nudges = 1e-3 * np.vstack([np.zeros(30), np.eye(30), -np.eye(30)])
    values = evaluate(problem, problem.x_min + nudges)
    assert values[0] == pytest.approx(problem.f_min, abs=1e-9)
    assert problem.f_min == 0 or name == "michalewicz"
    assert values[1:].min() > values[0]


@pytest.mark.parametrize(
    ("n", "f_min"),
    [(20, -19.6370135993), (30, -29.6308838503), (50, -49.6248323183), (100, -99.6201940166)],
)
def test_the_minimum_of_michalewicz(n, f_min):
    assert ej.problems.get("F7", n).f_min == pytest.approx(f_min, abs=1e-9)


@pytest.mark.parametrize(("number", "name"), list(enumerate(NAMES, start=1)))
def test_numbers_names_and_boxes(number, name):
    problem = ej.problems.get(f"f{number}", 5)
    assert problem.name == ej.problems.names()[number - 1] == name
    assert ej.problems.get(name.upper(), 5).fun is problem.fun
    lower, upper = {7: (0, PI), 8: (0, 25), 13: (-500, 500)}.get(number, (0, 10))
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([lower] * 5, [upper] * 5)


@pytest.mark.parametrize("name", NAMES)
def test_a_float32_point_is_evaluated_in_float32(name):
    value = jax.eval_shape(ej.problems.get(name, 2).fun, np.ones(2, np.float32))
    assert (value.shape, value.dtype) == ((), np.float32)


def test_an_unknown_problem_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"Did you mean 'rosenbrock'.*F15.*sphere"):
        ej.problems.get("rosenbrok", 3)


@pytest.mark.parametrize(("name", "dim"), [("sphere", 0), ("sphere", 2.5), ("rosenbrock", 1)])
def test_a_bad_dimension_is_refused(name, dim):
    with pytest.raises(ValueError, match="dim must be a whole number"):
        ej.problems.get(name, dim)

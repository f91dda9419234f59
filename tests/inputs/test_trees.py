"""Pytrees of bounds and marks that leave the obvious out, and those past a limit."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest

import esta_jax as ej
from tests.api.test_minimize import RandomSearch


class Pair(NamedTuple):
    count: float
    rate: float


def cheapest(lower, upper, **options):
    """The minimum of the sum of (x - 2.4)² over three coordinates."""

    def fun(x):
        return sum(np.sum((leaf - 2.4) ** 2) for leaf in jax.tree.leaves(x))

    # The default would compile for seconds for each kind of space.
    x = ej.minimize(fun, lower, upper, solver=ej.ESTA(boundary="clip"), jit=False, **options).x
    return jax.tree.structure(x), np.hstack(jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("lower", "upper", "x0", "like", "expected"),
    [
        ({"k": {"a": 0, "b": [0, 0]}}, {"k": 1}, None, {"k": {"a": 0, "b": 0}}, [1, 1, 1]),
        ({"k": 3}, {"k": {"a": 5, "b": [5, 5]}}, None, {"k": {"a": 0, "b": 0}}, [3, 3, 3]),
        (
            {"j": 3, "k": {"a": 0}}, {"j": Pair(4, 5), "k": 1}, None,
            {"j": Pair(0, 0), "k": {"a": 0}}, [3, 3, 1],
        ),
        (
            {"j": None, "k": 3}, {"j": 1, "k": None}, {"j": Pair(0, 0), "k": {"a": 4}},
            {"j": Pair(0, 0), "k": {"a": 0}}, [1, 1, 3],
        ),
        ({"k": {"a": 0, "b": [0, 0]}}, 1, {"k": 0.5}, {"k": {"a": 0, "b": 0}}, [1, 1, 1]),
        ((0, 3), (1, 9), (np.zeros(2), {"a": 4}), (0, {"a": 0}), [1, 1, 3]),
    ],
    ids=["upper", "lower", "both", "open sides", "x0", "tuples"],
)  # fmt: skip
def test_a_scalar_covers_a_branch(lower, upper, x0, like, expected):
    structure, x = cheapest(lower, upper, x0=x0)
    assert structure == jax.tree.structure(like)
    np.testing.assert_allclose(x, expected)


@pytest.mark.parametrize(
    ("marks", "expected"),
    [
        ({"j": True}, [2, 2.4, 2.4]),
        ({"k": True}, [2.4, 2, 2]),
        ({"k": {"rate": True}}, [2.4, 2.4, 2]),
    ],
)
def test_a_dict_of_marks_names_only_the_true_keys(marks, expected):
    _, x = cheapest({"j": 0, "k": Pair(0, 0)}, 5, integrality=marks)
    np.testing.assert_allclose(x, expected, atol=1e-4)


def test_log_names_only_the_true_keys():
    lower = {"a": -1, "k": {"b": 0, "c": 1e-9}}
    ej.AskTell(lower, 5, log={"k": {"c": True}}, solver=RandomSearch())
    with pytest.raises(ValueError, match=r"log marks x\['k'\]\['b'\]"):
        ej.AskTell(lower, 5, log={"k": {"b": True}})
    with pytest.raises(ValueError, match=r"log\['k'\] names 'C'.*b, c"):
        ej.AskTell(lower, 5, log={"k": {"C": True}})
    with pytest.raises(ValueError, match="log must have the structure of x"):
        ej.AskTell(lower, 5, log={"a": {"c": True}})


def test_an_array_covers_no_branch():
    with pytest.raises(ValueError, match=r"lower\['k'\] and upper\['k'\] differ in structure"):
        ej.AskTell({"k": {"a": 0, "b": 0}}, {"k": np.ones(2)})


def nested(depth, wrap):
    return functools.reduce(lambda inner, _: wrap(inner), range(depth), 1.0)


@pytest.mark.parametrize("wrap", [lambda a: {"k": a}, lambda a: [a], lambda a: Pair(a, 1.0)])
@pytest.mark.parametrize("name", ["lower", "upper", "x0", "integrality", "log", "args"])
def test_a_tree_past_the_limit_on_nesting_is_refused(name, wrap):
    call = {"lower": 0.5, "upper": 2.0, name: nested(2000, wrap)}
    with pytest.raises(ValueError, match=f"{name} is nested deeper than the limit of 50"):
        ej.minimize(lambda *_: 0.0, **call)


@pytest.mark.thorough
def test_a_tree_at_the_limit_on_nesting_is_read():
    lower = nested(50, lambda a: {"k": a})
    assert jax.tree.structure(ej.AskTell(lower, 2).ask()) == jax.tree.structure(lower)


@pytest.mark.parametrize(
    "lower",
    [
        np.broadcast_to(0.0, 10**11),
        range(10**11),
        [[[0] * 10**4] * 10**4] * 10**3,
        dict.fromkeys(range(10**4), np.broadcast_to(0, 10**7)),
    ],
    ids=["broadcast", "range", "lists", "many leaves"],
)
def test_too_many_coordinates_are_refused_before_they_take_memory(lower):
    with pytest.raises(ValueError, match=r"100,000,000,000 coordinates.*limit of 10,000,000"):
        ej.minimize(lambda _: 0.0, lower, 1e12)

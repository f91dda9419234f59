"""A program is reused for the same computation under the same settings, and for no other."""

import dataclasses
import functools
import types

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import esta_jax as ej
from esta_jax.inputs.space import read_space
from esta_jax.inputs.tracing import trace

LAYOUT, _ = read_space(np.zeros(2), 5, None)
SHIFT = 1.0
configuration = types.ModuleType("configuration")


@dataclasses.dataclass
class Model:
    centre: float = 1.0

    def loss(self, x):
        return jnp.sum((x - self.centre) ** 2)

    __call__ = loss


def of_model(x, model):
    return model.loss(x)


def shifted(x):
    return x - SHIFT


def solve(fun, *args):
    return ej.minimize(fun, [0, 0], 5, args=args, solver=ej.GWO(), max_evals=3000).x


def cases():
    """A function, its args, and what moves its minimum from 1 to a new place."""
    model, frame, array, table = Model(), pandas.DataFrame({"c": [1.0]}), np.ones(2), {"c": 1.0}
    configuration.centre = 1.0
    set_model = functools.partial(setattr, model, "centre")

    set_module = functools.partial(setattr, configuration, "centre")

    def of_module(x, module):
        return jnp.sum((x - module.centre) ** 2)

    def on_host(x):
        centre, like = model.centre, jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda x: np.sum((x - centre) ** 2), like, x)

    return {
        "dataclass": (of_model, (model,), set_model),
        "method": (model.loss, (), set_model),
        "callable": (model, (), set_model),
        "partial": (functools.partial(of_model, model=model), (), set_model),
        "callback": (on_host, (), set_model),
        "frame": (
            lambda x, frame: jnp.sum((x - frame["c"].to_numpy()) ** 2),
            (frame,),
            lambda c: frame.update({"c": [c]}),
        ),
        "array": (lambda x: jnp.sum((x - array) ** 2), (), array.fill),
        "dict": (lambda x: jnp.sum((x - table["c"]) ** 2), (), lambda c: table.update(c=c)),
        "global": (lambda x: jnp.sum(shifted(x) ** 2), (), lambda c: globals().update(SHIFT=c)),
        "module in args": (of_module, (configuration,), set_module),
        "module in a partial": (functools.partial(of_module, module=configuration), (), set_module),
        "module": (
            lambda x: jnp.sum((x - configuration.centre) ** 2),
            (),
            set_module,
        ),
    }


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Weighted:
    weight: float
    centre = 1.0


class Point(equinox.Module):
    x: jax.Array

    def loss(self):
        return jnp.sum(shifted(self.x) ** 2)


def traced(fun, *args):
    return trace(((fun, []), args), LAYOUT)[0]


@pytest.mark.quick
@pytest.mark.parametrize("name", cases())
def test_a_change_is_seen_wherever_the_function_reads_it(name):
    fun, args, move = cases()[name]
    move(1.0)
    first = traced(fun, *args)
    assert traced(fun, *args) is first or name == "callback"
    move(3.0)
    second = traced(fun, *args)
    assert second is not first
    assert second.measure(np.full(2, 3.0), [])[0] == 0


@pytest.mark.parametrize("inside_jit", [False, True])
def test_the_second_problem_gets_its_own_answer(inside_jit, compilations):
    model = Model()

    def answer():
        return jax.jit(lambda: solve(of_model, model))() if inside_jit else solve(of_model, model)

    np.testing.assert_allclose(answer(), 1, atol=0.02)
    model.centre = 3.0
    np.testing.assert_allclose(answer(), 3, atol=0.02)
    compilations.clear()
    answer()
    assert len(compilations) == inside_jit


def test_a_class_attribute_a_file_and_a_method_of_x0_are_read_again(tmp_path, monkeypatch):
    def of_file(x):
        return jnp.sum((x - np.loadtxt(tmp_path / "centre.txt")) ** 2)

    def of_class(x, tree):
        return tree.weight * jnp.sum((x - tree.centre) ** 2)

    for centre in (1.0, 3.0):
        monkeypatch.setattr(Weighted, "centre", centre)
        monkeypatch.setitem(globals(), "SHIFT", centre)
        np.savetxt(tmp_path / "centre.txt", [centre])
        found = [
            ej.minimize(of_file, [0, 0], 5).x,
            ej.minimize(of_class, [0, 0], 5, args=(Weighted(2.0),)).x,
            ej.minimize(Point.loss, 0, 5, x0=Point(jnp.zeros(2))).x.x,
        ]
        np.testing.assert_allclose(found, centre, 1e-6)


def test_a_changed_gradient_is_another_computation():
    model = Model()

    def fun(x):
        slope, same = model.centre, jax.custom_jvp(lambda x: x)
        same.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return jnp.sum(same(x))

    first = traced(fun)
    assert traced(fun) is first
    model.centre = 2.0
    assert traced(fun) is not first


@pytest.mark.quick
@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.default_matmul_precision("highest"),
        lambda: jax.threefry_partitionable(False),
    ],
)
def test_a_setting_that_retraces_jit_retraces_here(setting):
    first = traced(jnp.sum)
    with setting():
        second = traced(jnp.sum)
        assert traced(jnp.sum) is second
    assert first is not second and traced(jnp.sum) is first


@pytest.mark.quick
def test_a_function_under_jit_is_traced_once():
    traces, weights = [], np.ones(2)

    @jax.jit
    def fun(x, data):
        traces.append(None)
        return jnp.sum(jax.nn.relu(weights * shifted(x) - data["a"][0]))

    for centre in (1.0, 2.0, 3.0):
        traced(fun, {"a": [np.full(2, centre)]})
    assert len(traces) == 1

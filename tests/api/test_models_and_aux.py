"""An `x` with leaves that are no numbers, and an objective that returns more than its value."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej

T = np.linspace(-1, 1, 9)
BOX = np.full(3, -5.0), 5


def network():
    return eqx.nn.MLP("scalar", "scalar", 1, 0, activation=jnp.tanh, key=jax.random.key(0))


def misfit(model):
    return jnp.sum((jax.vmap(model)(T) - (2 * T + 0.5)) ** 2)


@pytest.mark.thorough
def test_an_equinox_model_is_fitted_and_comes_back_whole(tmp_path):
    model = network()
    result = ej.minimize(misfit, -5, 5, x0=model, trials=2)
    best = result.best().x
    assert best.activation is jnp.tanh and misfit(best) < 1e-12
    assert "weight" in str(result) and len(result.to_frame()) == 2
    result.save(tmp_path / "fit")
    assert misfit(ej.Result.load(tmp_path / "fit", like=model).best().x) == misfit(best)


@pytest.mark.thorough
def test_the_array_half_of_a_model_keeps_its_gaps_and_takes_bounds_like_itself():
    arrays, rest = eqx.partition(network(), eqx.is_array)
    lower, upper = (jax.tree.map(lambda a, side=side: a + side, arrays) for side in (-5, 5))
    result = ej.minimize(lambda p: misfit(eqx.combine(p, rest)), lower, upper, x0=arrays)
    assert jax.tree.structure(result.x) == jax.tree.structure(arrays) and result.fun < 1e-12


@pytest.mark.thorough
def test_python_routes_carry_leaves_too():
    x0 = {"act": np.cos, "gap": None, "name": "a", "w": np.zeros(3)}

    def fun(p):
        assert (p["gap"], p["name"]) == (None, "a")
        return np.sum(p["act"](p["w"] - 1), -1)

    options = {"x0": x0, "max_evals": 30}
    result, search = ej.minimize(fun, *(-5, 5), jit=False, **options), ej.AskTell(-5, 5, **options)
    while not search.done:
        search.tell(points := search.ask(), fun(points))
    assert result.x["act"] is np.cos and search.result().fun == result.fun == fun(result.x)


def with_parts(x):
    squares = (x - 1) ** 2
    return squares.sum(), {"squares": squares, "first": x[0]}


@pytest.mark.parametrize("max_evals", [20, None])
@pytest.mark.parametrize("jit", [True, False])
def test_aux_is_that_of_each_trials_answer(jit, max_evals):
    calls = []
    options = {"has_aux": True, "trials": 2, "jit": jit, "max_evals": max_evals}
    result = ej.minimize(lambda x: calls.append(1) or with_parts(x), *BOX, **options)
    np.testing.assert_allclose(result.aux["squares"], (result.x - 1) ** 2)
    assert result.best().aux["first"] == result.best().x[0]
    assert jit or len(calls) == result.nfev.sum()


@pytest.mark.thorough
def test_aux_of_a_batch_of_any_object_and_of_a_fit():
    def batched(x):
        return np.sum((x - 1) ** 2, 1), x[:, 0]

    options = {"has_aux": True, "jit": False, "max_evals": 50}
    result = ej.minimize(batched, *BOX, vectorized=True, **options)
    assert result.aux == result.x[0]
    assert ej.minimize(lambda x: (x @ x, "note"), *BOX, **options).aux == "note"
    for jit in (True, False):
        fit = ej.least_squares(lambda x: (x - 1, 2 * x), *BOX, has_aux=True, jit=jit)
        np.testing.assert_allclose(fit.aux, 2)


@pytest.mark.thorough
def test_aux_has_derivatives_inside_jit():
    def first(centre):
        options = {"has_aux": True, "solver": "esta"}
        return ej.minimize(lambda x: with_parts(x - centre), *BOX, **options).aux["first"] + centre

    assert jax.jit(jax.grad(first))(0.5) == pytest.approx(1, abs=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("jit", [True, False])
def test_the_refusals_name_has_aux(jit):
    with pytest.raises(TypeError, match="pass has_aux=True"):
        ej.minimize(with_parts, *BOX, jit=jit)
    with pytest.raises(TypeError, match=r"must return \(value, aux\)"):
        ej.minimize(lambda x: x @ x, *BOX, has_aux=True, jit=jit)

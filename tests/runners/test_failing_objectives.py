"""An error in the objective names a remedy, and costs neither the best point nor the checkpoint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from tests.landscapes import LOWER, UPPER

FLOOR = [0.0]


def on_host(points):
    values = np.sum((np.asarray(points) - 1) ** 2, axis=-1)
    if np.any(values < FLOOR[0]):
        raise ArithmeticError("The maximum number of solver steps was reached.")
    return values


def fragile(x):
    like = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(on_host, like, x, vmap_method="expand_dims")


@pytest.fixture(autouse=True)
def _fails_near_the_minimum():
    FLOOR[0] = 1e-4


def solve(fun=fragile, **options):
    return ej.minimize(fun, LOWER, UPPER, solver="esta", **options)


@pytest.mark.quick
def test_a_compiled_run_keeps_its_best_point_and_its_checkpoint(tmp_path):
    path = tmp_path / "run.npz"
    with pytest.raises(
        jax.errors.JaxRuntimeError, match=r"(?s)solver steps.*throw=False"
    ) as caught:
        solve(checkpoint=path)
    kept = caught.value.result
    assert len(str(caught.value)) < 500 and kept.status == ej.Status.INTERRUPTED
    assert 1e-4 <= kept.fun < 0.1 and kept.fun == on_host(kept.x)
    with np.load(path) as file:
        assert file["trial.nfev"] == kept.nfev

    FLOOR[0] = 0.0
    resumed, whole = solve(checkpoint=path), solve()
    assert resumed.success and (resumed.nfev, resumed.fun) == (whole.nfev, whole.fun)


def test_an_objective_that_always_fails_says_so_too(tmp_path):
    FLOOR[0] = np.inf
    with pytest.raises(jax.errors.JaxRuntimeError, match="throw=False") as caught:
        solve(checkpoint=tmp_path / "run.npz", callback=lambda result: None)
    assert caught.value.result.nfev == 0


@pytest.mark.quick
def test_inside_jit_the_error_names_the_remedy():
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"(?s)solver steps.*throw=False"):
        jnp.asarray(jax.jit(lambda key: solve(key=key).fun)(0)).block_until_ready()


def test_a_python_functions_own_error_carries_the_best_point():
    with pytest.raises(ArithmeticError) as caught:
        solve(on_host, jit=False)
    assert 1e-4 <= caught.value.result.fun < 0.1

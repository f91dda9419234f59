"""The loop as one kernel: the same answers, and the usual runtime for what does not fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from esta_jax.xla import compiling

pytestmark = pytest.mark.quick
needs_one_kernel = pytest.mark.skipif(
    not compiling.fits_one_kernel(jax.make_jaxpr(jnp.sin)(1.0), "cpu"),
    reason="not on this JAX or device",
)

X = np.linspace(0.1, 0.9, 12)
ELEMENTWISE = """abs arccos arcsin arcsinh arctan arctanh cbrt ceil cos cosh cumprod cumsum exp exp2
expm1 flip floor log log1p round sign sin sinh sqrt square tan tanh"""


def everything(x):
    terms = [getattr(jnp, name)(x) for name in ELEMENTWISE.split()]
    terms += [jnp.arccosh(1 + x), jnp.arctan2(x, 2), lax.cummax(x), lax.cummin(x), x**x, x % 0.3]
    terms += [jax.nn.sigmoid(x), x[np.arange(12)[::-1]], jnp.pad(x[1:], (1, 0)), x * jnp.prod(x)]
    terms += [x * jnp.asarray(X), jax.device_put(x)]
    square = x.reshape(3, 4)
    return sum(terms) + jnp.sum(square @ square.T) + jnp.argmax(x).astype(x.dtype)


def repeated(step):
    def run(x, _unused):
        return lax.fori_loop(0, 3, lambda _, x: X + jnp.sin(step(x)) / 100, x)

    programs = jax.jit(compiling.as_kernel(run)), jax.jit(lambda *args: run(*args))
    compiled = compiling.compile_either(*programs, (X, np.int32(1)), "cpu")()
    np.testing.assert_allclose(compiled(jnp.array(X), np.int32(1)), run(X, None), rtol=1e-10)
    return "inlineable" in compiled.as_text()


@needs_one_kernel
def test_plain_operations_and_an_unused_argument_make_one_kernel():
    assert repeated(everything)


@needs_one_kernel
def test_an_argument_that_only_xla_finds_unused_does_not_abort():
    def first_half(x, y):
        return jnp.sin(jnp.concatenate([x, y])[: len(x)])

    programs = jax.jit(compiling.as_kernel(first_half)), jax.jit(first_half)
    compiled = compiling.compile_either(*programs, (X, X), "cpu")()
    assert "inlineable" in compiled.as_text()
    np.testing.assert_allclose(compiled(X, 2 * X), np.sin(X))


@needs_one_kernel
def test_a_result_that_is_always_zero_does_not_abort():
    def with_zero(x, _unused):
        return jnp.int32(0), jnp.sin(x)

    programs = jax.jit(compiling.as_kernel(with_zero)), jax.jit(with_zero)
    zero, sines = compiling.compile_either(*programs, (X, X), "cpu")()(X, 2 * X)
    assert zero == 0
    np.testing.assert_allclose(sines, np.sin(X))


@pytest.mark.parametrize(
    "step",
    [
        pytest.param(jnp.sort, id="sort"),
        pytest.param(lambda x: jax.device_put(x, jax.devices()[0]), id="move to a device"),
        pytest.param(lambda x: jnp.linalg.solve(jnp.diag(x), x), id="library call"),
        pytest.param(lambda x: x.at[np.array([1, 5])].add(1), id="scatter"),
        pytest.param(
            lambda x: x * jnp.sum(jnp.tile(x, (200, 1)) @ jnp.tile(x, (200, 1)).T),
            id="large product",
        ),
    ],
)
def test_other_operations_keep_the_usual_runtime(step):
    assert not repeated(step)

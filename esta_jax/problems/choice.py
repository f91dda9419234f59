"""Several objectives as one, so that a program compiled for one of them serves them all."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.pytree import static
from esta_jax.inputs.functions import SelfContained

Objectives = tuple[Callable[..., Array], ...]


class Choice(SelfContained):
    """`funs[index]`. `minimize` passes `index` to its program as data. No function may change."""

    index: Any
    funs: Objectives = static()

    def __call__(self, x: Array) -> Array:
        return _chosen(self.funs, self.index, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def switch(funs: Objectives, index: Any, x: Array, args: tuple[Any, ...]) -> Array:
    """`funs[index](x, *args)`, with a derivative in `x` alone."""
    return lax.switch(index, funs, x, *args)


@switch.defjvp
def _(funs: Objectives, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # JAX's own rule would have each branch return the intermediate values of all the others.
    value, gradient = _with_gradient(funs, *primals)
    return value, jnp.sum(gradient * tangents[1])


# Jitted, so that it is traced once however often the objective is differentiated.
@functools.partial(jax.jit, static_argnums=0)
def _with_gradient(funs: Objectives, index: Any, x: Array, args: Any) -> tuple[Array, Array]:
    return lax.switch(index, [jax.value_and_grad(fun) for fun in funs], x, *args)


# Reverse mode alone: forward mode, as the result's fallback, would compile every gradient again.
@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _chosen(funs: Objectives, index: Any, x: Array) -> Array:
    return lax.switch(index, funs, x)


_chosen.defvjp(
    lambda funs, index, x: _with_gradient(funs, index, x, ()),
    lambda _, gradient, cotangent: (None, cotangent * gradient),
)

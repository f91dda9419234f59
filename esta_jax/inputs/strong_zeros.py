"""Derivatives in which 0 times anything is 0, even times infinity or NaN.

At a dose of 0, `(dose / c) ** h` is 0 whatever `c` is. But the chain rule multiplies the quotient's
derivative, 0, by the power's, which is infinite, and so JAX gives NaN. The function's own products
must stay as they are, so they are marked before it is differentiated.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from esta_jax.xla.jaxprs import Function, edited
from esta_jax.xla.settings import library_settings

# A product or a quotient. It exists only while `differentiated` traces.
_marked = Primitive("marked")


def differentiated(fun: Function, *derivatives: Callable[[Function], Function]) -> Function:
    """`fun` after each of these transformations, such as `jax.grad`, in turn."""
    for order, derive in enumerate(derivatives):
        fun = derive(edited(fun, functools.partial(_mark, is_strong=order > 0)))
    return edited(fun, _unmark)


def _mark(equation: Any, is_strong: bool) -> Any:
    if equation.primitive not in (lax.mul_p, lax.div_p):
        return equation
    is_inexact = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)
    params = {"operation": equation.primitive, "options": tuple(equation.params.items())}
    params["is_strong"] = is_strong and is_inexact
    return equation.replace(primitive=_marked, params=params)


def _unmark(equation: Any) -> Any:
    equation = _mark(equation, is_strong=True)
    if equation.primitive is not _marked:
        return equation
    operation, options = equation.params["operation"], equation.params["options"]
    if not equation.params["is_strong"] or any(map(_is_ordinary_number, equation.invars)):
        return equation.replace(primitive=operation, params=dict(options))
    call = _strong_call(operation, options, *(operand.aval for operand in equation.invars))
    return equation.replace(primitive=call.primitive, params=call.params)


def _is_ordinary_number(operand: Any) -> bool:
    return hasattr(operand, "val") and bool(np.all(np.isfinite(operand.val) & (operand.val != 0)))


@library_settings()
def _strong_call(operation: Primitive, options: tuple, *types: Any) -> Any:
    return jax.make_jaxpr(_strong, (0, 1))(operation, options, *types).eqns[-1]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _strong(operation: Primitive, options: tuple, a: Array, b: Array) -> Array:
    result = operation.bind(a, b, **dict(options))
    is_zero = (a == 0) | (b == 0 if operation is lax.mul_p else jnp.isinf(b))
    return lax.select(is_zero, jnp.zeros_like(result), result)


def _type(*operands: Any, operation: Primitive, options: tuple, **_: Any) -> Any:
    return operation.abstract_eval(*operands, **dict(options))[0]


def _batched(operands: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Array, int]:
    plain = functools.partial(params["operation"].bind, **dict(params["options"]))
    return jax.vmap(plain, tuple(axes))(*operands), 0


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[Array, Any]:
    operation, result = params["operation"], _marked.bind(*operands, **params)
    if operation is lax.mul_p:
        rule = ad.primitive_jvps[operation]
        return result, rule(operands, tangents, **dict(params["options"]))[1]
    # JAX's own rule squares the divisor, which overflows long before the derivative does. And all
    # the columns of a Jacobian can share one division.
    inverse = 1 / operands[1]
    above, below = (None if type(one) is ad.Zero else one * inverse for one in tangents)
    if below is None:
        return result, above
    return result, -result * below if above is None else above - result * below


_marked.def_abstract_eval(_type)
batching.primitive_batchers[_marked] = _batched
ad.primitive_jvps[_marked] = _jvp

"""Linear algebra that cannot hang: on a CPU, LAPACK gets one matrix at a time.

jaxlib divides a batch of matrices among XLA's pool of threads, and blocks until they are done. But
the call itself runs on that pool. Once every thread of the pool is in such a call, none is left to
do the work. Two cores need only two calls: of two trials, two threads of the user's, or two
independent steps of one program. A call for a single matrix does its own work and waits for nobody.

So each such operation is wrapped in a primitive that stays wrapped under any later `vmap` or
derivative, and that only its lowering for a CPU turns into a loop.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from esta_jax.xla.jaxprs import Function, edited

_ON_MATRICES = """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
triangular_solve tridiagonal"""
# For each operation, the axes of its first operand that are not the batch's.
_OWN_AXES = dict.fromkeys(_ON_MATRICES.split(), 2) | {"tridiagonal_solve": 1}

_wrapper = Primitive("matrix_by_matrix")
_wrapper.multiple_results = True


def matrix_by_matrix(equation: Any) -> Any:
    """The equation, wrapped if it calls LAPACK."""
    if equation.primitive.name not in _OWN_AXES:
        return equation
    params = {"operation": equation.primitive, "options": tuple(equation.params.items())}
    return equation.replace(primitive=_wrapper, params=params)


def _all_at_once(*operands: Array, operation: Primitive, options: tuple) -> list[Array]:
    results = operation.bind(*operands, **dict(options))
    return list(results) if operation.multiple_results else [results]


def _in_turn(*operands: Array, operation: Primitive, options: tuple) -> list[Array]:
    batch = operands[0].shape[: -_OWN_AXES[operation.name]]
    apply = functools.partial(_all_at_once, operation=operation, options=options)
    if math.prod(batch) <= 1:
        return apply(*operands)
    rows = [lax.collapse(operand, 0, len(batch)) for operand in operands]
    results = lax.map(lambda row: apply(*row), rows)
    return [result.reshape(batch + result.shape[1:]) for result in results]


def _wrapped_again(fun: Function) -> Function:
    return edited(fun, matrix_by_matrix)


def _types(*operands: Any, operation: Primitive, options: tuple) -> list[Any]:
    results, _effects = operation.abstract_eval(*operands, **dict(options))
    return list(results) if operation.multiple_results else [results]


def _batched(operands: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    mapped = jax.vmap(functools.partial(_all_at_once, **params), tuple(axes))
    results = _wrapped_again(mapped)(*operands)
    return results, [0] * len(results)


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    jvp = functools.partial(jax.jvp, functools.partial(_all_at_once, **params))
    return _wrapped_again(jvp)(tuple(operands), tuple(map(ad.instantiate_zeros, tangents)))


def _transposed(cotangents: Sequence[Any], *operands: Any, **params: Any) -> list[Any]:
    """Only the two solves are linear, each in its last operand, whose type its result has."""

    def pull_back(matrix: Sequence[Array], cotangent: Array) -> Array:
        solve = functools.partial(_all_at_once, *matrix, **params)
        return jax.linear_transpose(solve, cotangent)([cotangent])[0]

    matrix = operands[:-1]
    pulled = _wrapped_again(pull_back)(matrix, ad.instantiate_zeros(cotangents[0]))
    return [*(None for _ in matrix), pulled]


_wrapper.def_impl(jax.jit(_in_turn, static_argnames=("operation", "options")))
_wrapper.def_abstract_eval(_types)
mlir.register_lowering(_wrapper, mlir.lower_fun(_all_at_once))
mlir.register_lowering(_wrapper, mlir.lower_fun(_in_turn), platform="cpu")
batching.primitive_batchers[_wrapper] = _batched
ad.primitive_jvps[_wrapper] = _jvp
ad.primitive_transposes[_wrapper] = _transposed

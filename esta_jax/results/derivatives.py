"""Derivatives of the answer, by the implicit function theorem on its optimality conditions.

Where the theorem does not apply, the derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.inputs.call import Inputs
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.objective import Objective
from esta_jax.results.optimality import Conditions
from esta_jax.results.result import Result
from esta_jax.xla.compiling import guarded


def differentiable(
    solve: Callable[[Inputs], Result], objective: Objective, layout: Layout
) -> Callable[[Inputs], Result]:
    """`solve`, with the derivatives of its answer in place of those of its loop."""
    solved = jax.custom_jvp(solve)

    @solved.defjvp
    def _(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Result, Result]:
        if layout.seeds:
            raise TypeError("The answer of a stochastic search has no derivative.")
        if objective.mode is None:
            raise TypeError("The answer has no derivative, as JAX cannot differentiate fun.")
        if not objective.has_forward_mode:
            raise TypeError(
                "The answer's derivative needs forward mode through fun and the constraints, which "
                "a jax.custom_vjp does not allow. Give its rule with jax.custom_jvp instead."
            )
        result = solved(*primals)

        def of_each_trial(inputs: Inputs, change: Inputs, result: Result) -> list[Array]:
            return jax.vmap(functools.partial(_tangent, objective, layout, inputs, change))(result)

        moved = jax.jit(guarded(of_each_trial))(primals[0], tangents[0], result)
        leaves, treedef = jax.tree.flatten(result)
        floats = iter(moved)
        return result, jax.tree.unflatten(
            treedef,
            [
                next(floats) if _is_float(a) else np.zeros(a.shape, jax.dtypes.float0)
                for a in leaves
            ],
        )

    return solved


def _tangent(
    objective: Objective, layout: Layout, inputs: Inputs, change: Inputs, result: Result
) -> list[Array]:
    """The tangents of one trial's floating-point leaves."""
    conditions = Conditions(objective, lax.stop_gradient(layout.flatten(result.x)), inputs)
    step, is_stationary, is_regular = conditions.examine(lax.stop_gradient(inputs))
    x = layout.flatten(result.x) + step
    is_stationary &= result.success
    is_regular &= is_stationary

    multipliers = conditions.multipliers(x, inputs)
    matrix = conditions.matrix(x, multipliers, inputs)
    matrix = jnp.where(is_regular, matrix, jnp.eye(len(matrix), dtype=x.dtype))
    residual, value = jax.jvp(
        functools.partial(conditions.at, x, multipliers), (inputs,), (change,)
    )[1]
    dx = -jnp.linalg.solve(matrix, residual)[: x.size]

    total = sum(jnp.sum(a).astype(x.dtype) for a in jax.tree.leaves(change) if _is_float(a))

    def checked(valid: Any, tree: Any) -> Any:
        return jax.tree.map(lambda a: _nan_unless(valid, total, a) if _is_float(a) else a, tree)

    tangent = checked(is_stationary, result).replace(
        x=layout.unflatten(dx + checked(is_regular, x)),
        fun=value + checked(is_stationary, result.fun),
        history=checked(False, result.history),
        minima=checked(False, result.minima),
    )
    return [leaf for leaf in jax.tree.leaves(tangent) if _is_float(leaf)]


def _nan_unless(valid: Any, tangent: Any, like: Array) -> Array:
    """Zeros if `valid`, and otherwise NaN. In reverse mode, only if the output is used.

    A plain product with NaN would let one failed trial spoil the gradient of the best one.
    """
    return lax.custom_linear_solve(
        lambda v: v,
        jnp.broadcast_to(tangent, like.shape),
        solve=lambda _, b: jnp.where(valid, jnp.zeros_like(b), jnp.nan),
        transpose_solve=lambda _, b: jnp.where(valid | (b == 0), jnp.zeros_like(b), jnp.nan),
    )


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)

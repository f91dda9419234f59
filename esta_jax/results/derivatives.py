"""Derivatives of the answer, by the implicit function theorem on its optimality conditions.

Where the theorem does not apply, the derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core.limits import Limits
from esta_jax.core.units import box_scale, epsilon
from esta_jax.inputs.call import Inputs
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.objective import Objective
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
    conditions = _Conditions(objective, lax.stop_gradient(layout.flatten(result.x)), inputs)
    step, is_stationary, is_regular = conditions.examine(lax.stop_gradient(inputs))
    x = layout.flatten(result.x) + step
    is_minimum = result.is_local_minimum
    is_stationary &= result.success if is_minimum is None else result.success | is_minimum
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


class _Active(NamedTuple):
    """Which bounds and limits hold the answer. A `free` coordinate is held by none of its own."""

    free: Array
    at_lower: Array
    at_upper: Array
    on_lower: Array
    on_upper: Array

    @property
    def tight(self) -> Array:
        return self.on_lower | self.on_upper


class _Conditions:
    """The Karush-Kuhn-Tucker equations at `x`, with the active set that it has."""

    def __init__(self, objective: Objective, x: Array, inputs: Inputs) -> None:
        self._objective, self._x = objective, x
        self._derive = jax.jacrev if objective.mode == "reverse" else jax.jacfwd
        inputs = lax.stop_gradient(inputs)
        box, limits, eps = inputs.space.box(), _limits(inputs, x), epsilon(x)
        self._box = box
        self._reach = jnp.abs(x) + jnp.minimum(box_scale(box, x), 1)
        near = eps**0.7 * self._reach
        at_lower = (x - box.lower <= near) & (box.integer is None or ~box.integer)
        at_upper = (box.upper - x <= near) & (box.integer is None or ~box.integer) & ~at_lower
        constraints, jacobian = self._measure(x, inputs)[1], self._derivatives(x, inputs)[1]
        near = eps**0.4 * jnp.abs(jacobian) @ jnp.where(box.continuous, self._reach, 0)
        on_lower = (near > 0) & (constraints - limits.lower <= near)
        on_upper = (near > 0) & (limits.upper - constraints <= near) & ~on_lower
        free = box.continuous & ~at_lower & ~at_upper
        self.active = _Active(free, at_lower, at_upper, on_lower, on_upper)

    def multipliers(self, x: Array, inputs: Inputs) -> Array:
        """The multipliers that best balance the gradient."""
        gradient, jacobian = self._derivatives(x, inputs)
        weights = jnp.where(self.active.free, self._reach, 0)
        rows = jnp.where(self.active.tight[:, None], jacobian * weights, 0)
        normal = rows @ rows.T + jnp.diag(~self.active.tight)
        multipliers = -jnp.linalg.solve(
            normal, rows @ jnp.where(self.active.free, gradient * weights, 0)
        )
        return jnp.where(self.active.tight, multipliers, 0)

    def at(self, x: Array, multipliers: Array, inputs: Inputs) -> tuple[Array, Array]:
        """The equations' residual, and the Lagrangian with terms for the bounds too."""
        active, space, limits = self.active, inputs.space, _limits(inputs, x)
        f, constraints = self._measure(x, inputs)
        stationarity = self._lagrangian_gradient(x, multipliers, inputs)
        held = jnp.where(
            active.at_lower, x - space.lower, jnp.where(active.at_upper, x - space.upper, 0)
        )
        slack = jnp.where(
            active.on_lower,
            constraints - limits.lower,
            jnp.where(active.on_upper, constraints - limits.upper, 0),
        )
        still = jnp.where(active.at_lower | active.at_upper, held, x - self._x)
        residual = [
            jnp.where(active.free, stationarity, still),
            jnp.where(active.tight, slack, multipliers),
        ]
        bound_multipliers = jnp.where(active.at_lower | active.at_upper, stationarity, 0)
        return jnp.concatenate(residual), f + multipliers @ slack - bound_multipliers @ held

    def matrix(self, x: Array, multipliers: Array, inputs: Inputs) -> Array:
        """The residual's Jacobian in the point and the multipliers."""
        active, jacobian = self.active, self._derivatives(x, inputs)[1]
        rows = jnp.where(active.tight[:, None], jacobian, 0)
        top = jnp.hstack([jax.jacfwd(self._lagrangian_gradient)(x, multipliers, inputs), rows.T])
        matrix = jnp.vstack([top, jnp.pad(rows, ((0, 0), (0, len(rows))))])
        solved = jnp.concatenate([active.free, active.tight])
        return jnp.where(solved[:, None], matrix, jnp.eye(len(matrix), dtype=x.dtype))

    def examine(self, inputs: Inputs) -> tuple[Array, Array, Array]:
        """A Newton step to the exact answer, whether it is stationary, and whether regular."""
        x, active, reach, eps = self._x, self.active, self._reach, epsilon(self._x)
        solved = jnp.concatenate([active.free, active.tight])
        multipliers = self.multipliers(x, inputs)

        def symmetric(x: Array) -> Array:
            matrix = self.matrix(x, self.multipliers(x, inputs), inputs)
            return jnp.where(solved, matrix, jnp.eye(len(matrix), dtype=x.dtype))

        matrix = symmetric(x)
        scales = _equilibrate(matrix)
        values, vectors = jnp.linalg.eigh(scales[:, None] * matrix * scales)
        rounding = 30 * eps * jnp.max(jnp.abs(values))
        inverse = jnp.where(jnp.abs(values) > rounding, 1 / values, 0)
        residual = jnp.where(solved, self.at(x, multipliers, inputs)[0], 0)
        step = -(scales * (vectors @ (inverse * ((scales * residual) @ vectors))))[: x.size]

        gradient, jacobian = self._derivatives(x, inputs)
        hessian = jnp.abs(jax.jacfwd(self._lagrangian_gradient)(x, multipliers, inputs))
        bend, stationarity = (
            hessian @ jnp.where(active.free, reach, 0),
            self._lagrangian_gradient(x, multipliers, inputs),
        )
        forces = jnp.abs(gradient) + jnp.abs(multipliers) @ jnp.abs(jacobian)
        balanced = (jnp.abs(stationarity) <= eps**0.3 * (bend + forces)) & (
            jnp.abs(step) <= eps**0.25 * reach
        )
        is_stationary = jnp.all(balanced | ~active.free) & jnp.all(jnp.isfinite(multipliers))
        step = jnp.where(is_stationary & active.free, self._box.clip(x + step) - x, 0)

        # At a degenerate minimum the least curvature is an artefact, and one step changes it.
        least = jnp.min(jnp.abs(values))
        after = jnp.min(
            jnp.abs(jnp.linalg.eigvalsh(scales[:, None] * symmetric(x + step) * scales))
        )
        is_regular = (least > rounding) & (jnp.abs(after - least) < 0.1 * least)
        # On a bound or a limit that exerts no force, the derivative differs from side to side.
        limits, faint = _limits(inputs, x), eps**0.6 * (hessian @ reach)
        pushes = jnp.where(active.at_lower, stationarity, -stationarity) > faint
        presses = (
            jnp.where(active.on_lower, -multipliers, multipliers) * (jnp.abs(jacobian) @ reach)
            > faint @ reach
        )
        is_regular &= jnp.all(pushes | active.free | ~self._box.continuous)
        is_regular &= jnp.all(presses | ~active.tight | (limits.lower == limits.upper))
        return step, is_stationary, is_regular

    def _measure(self, x: Array, inputs: Inputs) -> tuple[Array, Array]:
        f, constraints = self._objective.measure(x, inputs.data)
        return f, x[:0] if constraints is None else constraints

    def _derivatives(self, x: Array, inputs: Inputs) -> tuple[Array, Array]:
        derivatives = self._derive(lambda x: jnp.append(*self._measure(x, inputs)))(x)
        return derivatives[0], derivatives[1:]

    def _lagrangian_gradient(self, x: Array, multipliers: Array, inputs: Inputs) -> Array:
        def lagrangian(x: Array) -> Array:
            f, constraints = self._measure(x, inputs)
            return f + multipliers @ constraints

        return self._derive(lagrangian)(x)


def _limits(inputs: Inputs, x: Array) -> Limits:
    return inputs.limits or Limits(x[:0], x[:0], x[:0])


def _equilibrate(matrix: Array) -> Array:
    """Scales that take the units out of a symmetric matrix (Ruiz, 2001)."""

    def improve(_: int, scales: Array) -> Array:
        largest = jnp.max(jnp.abs(scales[:, None] * matrix * scales), axis=1)
        return scales / jnp.sqrt(jnp.where(largest > 0, largest, 1))

    return lax.fori_loop(0, 12, improve, jnp.ones_like(matrix[0]))

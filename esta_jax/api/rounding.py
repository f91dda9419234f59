"""How far rounding may have moved the objective's value: a running error analysis.

Each operation rounds its result v by up to eps |v|, which moves the value f by that times df/dv
(Linnainmaa, 1976). One pass of reverse mode gives all those derivatives. Their terms are small on a
kink or a step, and huge where a formula cancels, as (1 - cos x) / x^2 does near 0.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.units import epsilon
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.objective import Objective
from esta_jax.xla.jaxprs import carried_by, opened

# The estimate is a root of summed squares, and no bound. The error stays within this many of it.
MARGIN = 4


class ErrorAnalysis:
    """Of one objective.

    Attributes:
        value_and_error: From `(x, data)` to the value and the size of its rounding error. It is
            traced once, which takes longer than compiling it does.
        is_possible: It takes reverse mode. A callback would see calls that `nfev` does not count.
    """

    def __init__(self, objective: Objective) -> None:
        self.value_and_error = jax.jit(functools.partial(_value_and_error, objective))
        is_pure = not (objective.can_raise or objective.jaxpr.effects)
        self.is_possible = (
            objective.mode == "reverse"
            and is_pure
            and objective._derived(self.value_and_error) is not None
        )


def _value_and_error(objective: Objective, x: Array, data: list[Any]) -> tuple[Array, Array]:
    x, data = jax.tree.map(lax.stop_gradient, (x, data))
    jaxpr = jax.make_jaxpr(lambda x, data: objective.measure(x, data)[0])(x, data)
    operands = [x, *jax.tree.leaves(data)]
    varies = [True] + [False] * (len(operands) - 1)

    def perturbed(size: Array) -> Array:
        return _perturbed(jaxpr, operands, varies, size)[0]

    value, squares = jax.value_and_grad(perturbed)(jnp.zeros_like(x[0]))
    return value, jnp.sqrt(squares)


class UpperBound(Objective):
    """The most that an objective's true value may be. Rounding makes no lows in this."""

    def __init__(self, objective: Objective, layout: Layout, data: list[Any]) -> None:
        def bound(x: Array, data: list[Any]) -> tuple[Any, ...]:
            value, *others = objective.evaluate(x, data)
            return value + MARGIN * _value_and_error(objective, x, data)[1], *others

        self.constraint_shapes = objective.constraint_shapes
        self._trace(bound, layout, data)


def _perturbed(jaxpr: Any, operands: Sequence[Any], varies: Sequence[bool], size: Array) -> Any:
    """Evaluate `jaxpr`, with each float that varies with x moved by `size` roundings."""
    body = opened(jaxpr)
    values = dict(zip([*body.constvars, *body.invars], [*jaxpr.consts, *operands], strict=True))
    varying = {variable for variable, flag in zip(body.invars, varies, strict=True) if flag}

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if _is_literal(v) else values[v] for v in variables]

    for equation in body.eqns:
        name, own = equation.primitive.name, read(equation.invars)
        flags = [not _is_literal(v) and v in varying for v in equation.invars]
        if not any(flags):
            results = _applied(body, equation, values)
        elif name == "jit":
            results = _perturbed(equation.params["jaxpr"], own, flags, size)
        elif name == "scan":
            results = _perturbed_scan(equation, own, flags, size)
        elif name == "cond":
            results = _perturbed_cond(equation, own, flags, size)
        else:
            results = [_moved(result, size) for result in _applied(body, equation, values)]
        values.update(zip(equation.outvars, results, strict=True))
        varying.update(equation.outvars if any(flags) else ())
    return read(body.outvars)


def _perturbed_scan(equation: Any, operands: list[Any], varies: list[bool], size: Array) -> Any:
    step, carried = equation.params["jaxpr"], carried_by(equation)
    first_carry, first_row, carries = carried.start, carried.stop, len(carried)
    flags = [*varies[:first_carry], *[True] * carries, *varies[first_row:]]

    def perturbed_step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _perturbed(step, [*operands[:first_carry], *carry, *row], flags, size)
        return results[:carries], results[carries:]

    carry, rows = lax.scan(
        perturbed_step,
        operands[first_carry:first_row],
        operands[first_row:],
        length=equation.params["length"],
        reverse=equation.params["reverse"],
    )
    return [*carry, *rows]


def _perturbed_cond(equation: Any, operands: list[Any], varies: list[bool], size: Array) -> Any:
    branches = [
        lambda branch=branch: _perturbed(branch, operands[1:], varies[1:], size)
        for branch in equation.params["branches"]
    ]
    return lax.switch(operands[0], branches)


def _applied(body: Any, equation: Any, values: dict[Any, Any]) -> Any:
    """The results of one equation."""
    inputs = list({v: None for v in equation.invars if not _is_literal(v)})
    alone = body.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])
    return jax.core.eval_jaxpr(alone, [], *(values[v] for v in inputs))


def _is_literal(variable: Any) -> bool:
    return hasattr(variable, "val")


def _moved(value: Any, size: Array) -> Any:
    return _rounded(value, size) if jnp.issubdtype(value.dtype, jnp.floating) else value


@jax.custom_vjp
def _rounded(value: Array, size: Array) -> Array:
    """`value` itself. The derivative by `size` is the sum of its roundings' squared effects."""
    return value


@jax.jit
def _squared_effects(value: Array, size: Array, cotangent: Array) -> Array:
    effects = cotangent * (epsilon(value) * value)
    # A derivative that is not finite, as of a root at 0 or in a branch not taken, is no evidence.
    return jnp.sum(jnp.where(jnp.isfinite(effects), effects, 0).astype(size.dtype) ** 2)


_rounded.defvjp(
    lambda value, size: (value, (value, size)),
    lambda kept, cotangent: (cotangent, _squared_effects(*kept, cotangent)),
)

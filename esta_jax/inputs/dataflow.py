"""Which arrays a traced objective reads from outside its arguments, and what it makes of one."""

from collections.abc import Collection, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from esta_jax.xla.jaxprs import equations, nested, opened


def constants(jaxpr: Any) -> list[Any]:
    """The arrays that are compiled into it, at any depth."""
    inner = (one for equation in equations(jaxpr) for one in nested(equation))
    found = (c for one in (jaxpr, *inner) for c in getattr(one, "consts", ()))
    return list({id(c): c for c in found if np.ndim(c)}.values())


def becomes_float(
    jaxpr: Any, operands: Sequence[Any], array: Any, not_through: Collection[str] = ()
) -> bool:
    """Whether the integers of `array` are converted to floats, as no seed or index is.

    `array` is one of the `operands` or of the `constants`. Integers that are computed from it count
    too, unless by one of the primitives `not_through`.
    """

    def is_converted(jaxpr: Any, marks: Sequence[bool]) -> bool:
        body, consts = opened(jaxpr), getattr(jaxpr, "consts", ())
        # A loop or a conditional has its own operands first, and those of its body last.
        marked = {v for v, mark in zip(body.invars[::-1], marks[::-1], strict=False) if mark}
        marked |= {v for v, c in zip(body.constvars, consts, strict=False) if c is array}
        for equation in body.eqns:
            name = equation.primitive.name
            own = [not hasattr(v, "val") and v in marked for v in equation.invars]
            if any(is_converted(inner, own) for inner in nested(equation)):
                return True
            if not any(own) or name in not_through:
                continue
            if name == "convert_element_type" and _holds(equation.outvars[0], jnp.inexact):
                return True
            marked |= {v for v in equation.outvars if _holds(v, jnp.integer)}
        return False

    return is_converted(jaxpr, [operand is array for operand in operands])


def _holds(variable: Any, kind: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), kind)

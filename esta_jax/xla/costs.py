"""What a traced function costs for one point, read from its equations and never from a clock."""

import math
from typing import Any, NamedTuple

from esta_jax.xla.jaxprs import is_jaxpr, opened

# Their work is that of a square matrix's side for each of its numbers.
_DECOMPOSITIONS = ("cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve", "geqrf")


class Cost(NamedTuple):
    """Of all that depends on the point. The rest is computed once for a whole batch.

    Attributes:
        operations: They are infinite for a loop of unknown length, or a call to Python.
        footprint: The numbers in the largest array.
    """

    operations: float
    footprint: int


def cost_of(jaxpr: Any) -> Cost:
    """The point is the first argument."""
    return _cost(opened(jaxpr), [place == 0 for place in range(len(opened(jaxpr).invars))])


def _cost(jaxpr: Any, flags: list[bool]) -> Cost:
    varying = {id(variable) for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    operations, footprint = 0.0, 1
    for equation in jaxpr.eqns:
        own = [id(operand) in varying for operand in equation.invars]
        if not any(own):
            continue
        varying.update(map(id, equation.outvars))
        size = max((getattr(result.aval, "size", 1) for result in equation.outvars), default=1)
        inner = [_cost(body, _passed(equation, body, own)) for body in _bodies(equation)]
        work = sum(cost.operations for cost in inner) if inner else size * _depth(equation)
        name = equation.primitive.name
        is_unknown = name == "while" or name.endswith("callback")
        operations += math.inf if is_unknown else work * max(equation.params.get("length", 1), 1)
        # A plain call may return what does not vary, such as the data that a gradient keeps.
        sizes = [cost.footprint for cost in inner] + [size] * (name == "scan" or not inner)
        footprint = max(footprint, *sizes)
    return Cost(operations, footprint)


def _bodies(equation: Any) -> list[Any]:
    values = (v if isinstance(v, tuple) else (v,) for v in equation.params.values())
    return [opened(item) for items in values for item in items if is_jaxpr(item)]


def _passed(equation: Any, body: Any, flags: list[bool]) -> list[bool]:
    """Which arguments of `body` vary. In a loop, any that is carried may come to."""
    count = len(body.invars)
    if equation.primitive.name == "scan":
        first = equation.params.get("num_consts", 0)
        carried = range(first, first + equation.params.get("num_carry", count))
        return [flag or place in carried for place, flag in enumerate(flags)]
    return flags if len(flags) == count and equation.primitive.name != "while" else [True] * count


def _depth(equation: Any) -> float:
    """The operations for each number of the result."""
    name, shape = equation.primitive.name, getattr(equation.invars[0].aval, "shape", ())
    if name == "dot_general":
        return math.prod(shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    return math.prod(shape[-1:]) if name in _DECOMPOSITIONS else 1

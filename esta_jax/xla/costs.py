"""What a traced function costs for one point, read from its equations and never from a clock."""

import math
from typing import Any, NamedTuple

from esta_jax.xla.jaxprs import carried_by, expanded, nested, opened

# Their work is that of a square matrix's side for each of its numbers.
_DECOMPOSITIONS = ("cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve", "geqrf")


class Cost(NamedTuple):
    """Of all that depends on the point. The rest is computed once for a whole batch.

    Attributes:
        operations: They are infinite for a loop of unknown length, or a call to Python.
        footprint: The numbers in the largest array, or in all those that a scan fills.
    """

    operations: float
    footprint: int


def cost_of(jaxpr: Any) -> Cost:
    """The point is the first argument."""
    program = opened(expanded(jaxpr))
    return _cost(program, [place == 0 for place in range(len(program.invars))])


def _cost(jaxpr: Any, flags: list[bool]) -> Cost:
    varying = {id(variable) for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    operations, footprint = 0.0, 1
    for equation in jaxpr.eqns:
        own = [id(operand) in varying for operand in equation.invars]
        if not any(own):
            continue
        varying.update(map(id, equation.outvars))
        name = equation.primitive.name
        sizes = [getattr(result.aval, "size", 1) for result in equation.outvars]
        bodies = map(opened, nested(equation))
        if inner := [_cost(body, _passed(equation, body, own)) for body in bodies]:
            # Its results may not vary, such as the data that a gradient keeps.
            work, held = sum(cost.operations for cost in inner), max(c.footprint for c in inner)
        else:
            held = max(sizes, default=1)
            work = held * _depth(equation)
        if name == "scan":  # It fills all its results together.
            work, held = work * equation.params["length"], max(held, sum(sizes))
        operations += math.inf if name == "while" or name.endswith("callback") else work
        footprint = max(footprint, held)
    return Cost(operations, footprint)


def _passed(equation: Any, body: Any, flags: list[bool]) -> list[bool]:
    """Which arguments of `body` vary. In a loop, any that is carried may come to."""
    count = len(body.invars)
    if equation.primitive.name == "scan":
        carried = carried_by(equation)
        return [flag or place in carried for place, flag in enumerate(flags)]
    return flags if len(flags) == count and equation.primitive.name != "while" else [True] * count


def _depth(equation: Any) -> float:
    """The operations for each number of the result."""
    name, shape = equation.primitive.name, getattr(equation.invars[0].aval, "shape", ())
    if name == "dot_general":
        return math.prod(shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    return math.prod(shape[-1:]) if name in _DECOMPOSITIONS else 1

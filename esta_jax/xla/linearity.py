"""The coordinates in which a traced function is linear, read from its equations.

It errs toward nonlinear: an operation that it does not know bends all that it reads.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

from esta_jax.xla.jaxprs import CALLS, expanded, nested, opened

# An index or a condition that depends on x has passed through a nonlinear operation already.
_LINEAR_NAMES = """
add add_any broadcast_in_dim complex concatenate conj copy cumsum dynamic_slice dynamic_update_slice
fft gather imag neg pad real reduce_sum reshape rev scatter scatter-add select_n slice split squeeze
stack sub tile transpose unstack
"""
_LINEAR = frozenset(_LINEAR_NAMES.split())
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")


class _Value(NamedTuple):
    """How an array depends on x. A set of coordinates is an integer with a bit for each.

    Attributes:
        products: Pairs of sets, between whose members it may have a second derivative.
        places: The coordinate of each entry, as long as the array is only a piece of x.
    """

    reads: int = 0
    products: frozenset[tuple[int, int]] = frozenset()
    places: np.ndarray | None = None


def linear_coordinates(jaxpr: Any, result: int) -> np.ndarray:
    """Flags for a set of them in which this result is jointly linear, but for a constant.

    The first argument is x, a vector. Of two coordinates that multiply, at most one is in the set.
    """
    program = opened(expanded(jaxpr))
    n = program.invars[0].aval.size
    arguments = [_piece(np.arange(n))] + [_Value()] * (len(program.invars) - 1)
    bends = np.zeros((n, n), bool)
    for pair in _results(program, arguments)[result].products:
        bends[np.ix_(*([i for i in range(n) if side >> i & 1] for side in pair))] = True
    bends |= bends.T
    is_linear = np.zeros(n, bool)
    for i in np.argsort(bends.sum(1), kind="stable"):
        is_linear[i] = not (bends[i, i] or bends[i, is_linear].any())
    return is_linear


def _results(jaxpr: Any, arguments: list[_Value]) -> list[_Value]:
    known = {id(variable): value for variable, value in zip(jaxpr.invars, arguments, strict=True)}

    def read(variables: Any) -> list[_Value]:
        return [known.get(id(variable), _Value()) for variable in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if any(operand.reads for operand in operands):
            known.update(zip(map(id, equation.outvars), _after(equation, operands), strict=True))
    return read(jaxpr.outvars)


def _after(equation: Any, operands: list[_Value]) -> list[_Value]:
    name = equation.primitive.name
    if name in CALLS:
        return _results(opened(next(nested(equation))), operands)
    if operands[0].places is not None and (pieces := _pieces(equation, operands[0].places)):
        return list(map(_piece, pieces))
    reads = functools.reduce(operator.or_, (operand.reads for operand in operands))
    products = frozenset().union(*(operand.products for operand in operands))
    if name in _PRODUCTS:
        products |= {(operands[0].reads, operands[1].reads)}
    elif name == "div":
        products |= {(reads, operands[1].reads)}
    elif name not in _LINEAR and not _is_to_floats(equation):
        products |= {(reads, reads)}
    return [_Value(reads, products)] * len(equation.outvars)


def _piece(places: np.ndarray) -> _Value:
    return _Value(sum(1 << place for place in np.unique(places).tolist()), places=places)


def _pieces(equation: Any, places: np.ndarray) -> list[np.ndarray]:
    """The `places` of its results, if it only cuts or reshapes its operand."""
    name, params = equation.primitive.name, equation.params
    if name == "slice":
        strides = params["strides"] or [1] * places.ndim
        return [places[*map(slice, params["start_indices"], params["limit_indices"], strides)]]
    if name == "split":
        return np.split(places, np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        return list(np.moveaxis(places, params["axis"], 0))
    if name == "transpose":
        return [places.transpose(params["permutation"])]
    is_reshaped = name == "squeeze" or (name == "reshape" and params["dimensions"] is None)
    if is_reshaped or _is_to_floats(equation):
        return [places.reshape(equation.outvars[0].aval.shape)]
    return []


def _is_to_floats(equation: Any) -> bool:
    is_conversion = equation.primitive.name == "convert_element_type"
    return is_conversion and equation.outvars[0].aval.dtype.kind in "fc"

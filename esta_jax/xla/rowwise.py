"""Whether a traced function treats each row by itself, so that further rows change no other.

It compares two traces, for two numbers of rows. An axis is that of the rows if its length differs
between them. It errs toward no.
"""

import math
from typing import Any

from esta_jax.xla.computation import are_equal, constant
from esta_jax.xla.jaxprs import CALLS, expanded, nested, opened

# An operation that has no other parameters than these, and keeps the rows, is elementwise.
_ELEMENTWISE = frozenset(
    {"accuracy", "new_dtype", "weak_type", "out_dtype", "sharding", "y", "rounding_method"}
)
# These lose the axis of rows, or change its length, if they work along it.
_SHAPING_NAMES = """
argmax argmin broadcast_in_dim concatenate dot_general gather iota reduce_and reduce_max reduce_min
reduce_or reduce_prod reduce_sum reshape slice split squeeze stack transpose unstack
"""
_SHAPING = frozenset(_SHAPING_NAMES.split())
# Their parameters of these names hold the number of rows.
_SIZES = frozenset({"shape", "new_sizes", "limit_indices", "slice_sizes", "sharding"})


def is_rowwise(short: Any, long: Any, lengths: tuple[int, int]) -> bool:
    """`short` and `long` are traces for these numbers of rows."""
    short, long = expanded(short), expanded(long)
    constants = ([constant(one) for one in getattr(side, "consts", ())] for side in (short, long))
    first, second = opened(short).eqns, opened(long).eqns
    if len(first) != len(second) or not are_equal(*map(tuple, constants)):
        return False
    return all(_keeps_rows_apart(*pair, lengths) for pair in zip(first, second, strict=True))


def _keeps_rows_apart(short: Any, long: Any, lengths: tuple[int, int]) -> bool:
    name, bodies = short.primitive.name, list(zip(nested(short), nested(long), strict=False))
    if not are_equal(_outline(short), _outline(long)):
        return False
    if not all(is_rowwise(*pair, lengths) for pair in bodies):
        return False
    operands, results = (
        [_row_axes(*pair, lengths) for pair in zip(first, second, strict=True)]
        for first, second in ((short.invars, long.invars), (short.outvars, long.outvars))
    )
    if None in operands + results:
        return False
    if bodies:  # A scan along the rows has another length, and so another outline.
        return name in (*CALLS, "cond", "scan", "while") or not any(operands)
    if not any(operands):
        return True
    if name == "reshape" and all(results):
        sides = (short.invars[0], operands[0]), (short.outvars[0], results[0])
        return len({math.prod(side.aval.shape[: axes[0]]) for side, axes in sides if axes}) == 1
    is_shuffle = name == "gather" and all(operands)
    return all(results) and not is_shuffle and (name in _SHAPING or {*short.params} <= _ELEMENTWISE)


def _outline(equation: Any) -> tuple[Any, ...]:
    """All that must not depend on the number of rows."""
    has_bodies = any(True for _ in nested(equation))
    params = {
        name: value
        for name, value in equation.params.items()
        if (name in ("length", "reverse") if has_bodies else name not in _SIZES)
    }
    literals = [constant(one.val) if hasattr(one, "val") else None for one in equation.invars]
    return equation.primitive, params, literals, len(equation.outvars)


def _row_axes(short: Any, long: Any, lengths: tuple[int, int]) -> list[int] | None:
    """The axis of rows, if there is one; or `None` if the array depends on them in another way."""
    first, second = (getattr(variable.aval, "shape", ()) for variable in (short, long))
    sizes = list(zip(first, second, strict=False))
    axes = [axis for axis, (one, other) in enumerate(sizes) if one != other]
    is_plain = len(first) == len(second) and [sizes[axis] for axis in axes] in ([], [lengths])
    return axes if is_plain else None

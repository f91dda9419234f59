"""Control flow that is Python's if `xp` is NumPy, and JAX's if it is `jax.numpy`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from esta_jax.core.batching import varying

T = TypeVar("T")


def chosen(xp: Any, flag: Any, yes: T, no: T) -> T:
    if xp is np:
        return yes if flag else no
    return jax.tree.map(lambda a, b: xp.where(flag, a, b), yes, no)


def repeated(xp: Any, goes_on: Callable[[T], Any], step: Callable[[T], T], carry: T) -> T:
    if xp is not np:
        return lax.while_loop(goes_on, step, varying(carry, carry))
    while goes_on(carry):
        carry = step(carry)
    return carry


def each(xp: Any, fun: Callable[..., T], *rows: Any) -> T:
    """The stacked results for each row of the arguments. They take turns, which spares memory."""
    if xp is np:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(fun, *rows))
    return lax.map(lambda row: fun(*row), rows)


def each_side(xp: Any, fun: Callable[[Any, Any], T], x: Any) -> T:
    """`fun(axis, way)` for each axis of `x`, and on a second axis for the ways -1 and 1."""
    axes, ways = xp.repeat(xp.arange(x.size), 2), xp.tile(xp.array([-1, 1], x.dtype), x.size)
    results = each(xp, fun, axes, ways)
    return jax.tree.map(lambda leaf: leaf.reshape(x.size, 2, *leaf.shape[1:]), results)

"""Calls of the user's Python functions. Worker processes import this, so it needs no JAX."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Any]


def call_each(
    functions: dict[str, Callable[..., Any]], args: tuple, copies: list[Any]
) -> list[Any]:
    """Each function's result. Each gets its own copy of `x`, and the last is for the error."""
    results = []
    for (name, function), first in zip(functions.items(), copies, strict=False):
        try:
            results.append(function(*first, *args))
        except Exception as error:
            with np.printoptions(precision=17, floatmode="unique"):
                error.add_note(f"{name} was called with x = {copies[-1][0]!r}")
            raise
    return results


@dataclasses.dataclass(frozen=True)
class ScipyFunction:
    """A function in SciPy's convention, which has a batch on the last axis, as one in ours."""

    function: Callable[..., Any]
    args: tuple
    vectorized: bool
    is_constraint: bool = False

    def __call__(self, x: np.ndarray) -> Any:
        if not self.vectorized:
            returned = self.function(x, *self.args)
            is_wrapped = isinstance(returned, tuple) and len(returned) == 1
            return np.ravel(returned) if self.is_constraint or is_wrapped else returned
        returned = self.function(x.T, *self.args)
        return np.atleast_2d(returned).T if self.is_constraint else returned

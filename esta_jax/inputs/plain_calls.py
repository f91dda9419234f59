"""Calls of the user's Python functions. Worker processes import this, so it needs no JAX."""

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

"""Objectives as a user of SciPy would write them: the very same formulas, on NumPy."""

import types
from collections.abc import Callable
from typing import Any

import numpy as np

from esta_jax.problems import functions, paper

_UNSHIFTED = ("michalewicz", "trid", "schwefel_2_26")


def on_numpy(function: Any) -> Callable[..., Any]:
    """A function of `jnp`, with NumPy in its place, also in the functions of its module."""
    scope: dict[str, Any] = function.__globals__ | {"jnp": np}
    for name, value in function.__globals__.items():
        if isinstance(value, types.FunctionType) and value.__globals__ is function.__globals__:
            scope[name] = types.FunctionType(value.__code__, scope)
    return types.FunctionType(function.__code__, scope)


def in_numpy(number: str, n: int) -> Callable[[np.ndarray], float]:
    """One of F1 to F15."""
    formula, shift = on_numpy(getattr(functions, paper.IDS[number])), np.arange(1.0, n + 1)
    return formula if paper.IDS[number] in _UNSHIFTED else lambda x: formula(x - shift)

"""Functions in SciPy's convention. Worker processes import this, so it needs no JAX."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np


@dataclasses.dataclass
class ScipyFunction:
    """A function in SciPy's convention, which has a batch on the last axis, as one in ours.

    SciPy's random points never lie exactly on a bound, where a logarithm or a factorization may
    fail. Ours do, so there such an error counts as NaN.

    Attributes:
        shape: Of what it returns for one point. A constraint's is `None` until it has returned.
    """

    function: Callable[..., Any]
    args: tuple
    vectorized: bool
    bounds: tuple[Any, Any]
    is_constraint: bool = False
    shape: tuple[int, ...] | None = ()

    def __call__(self, x: np.ndarray) -> Any:
        lower, upper = self.bounds
        try:
            returned = self._call(x.copy())
        except (ArithmeticError, ValueError):  # NumPy's LinAlgError is among these.
            if self.shape is None or not np.any(((x == lower) | (x == upper)) & (lower < upper)):
                raise
            if self.vectorized and len(x) > 1:
                return np.stack([np.reshape(self(row[None]), self.shape) for row in x])
            return np.full(x.shape[:-1] + self.shape, np.nan)
        if self.is_constraint:
            self.shape = returned.shape[self.vectorized :]
        return returned

    def _call(self, x: np.ndarray) -> Any:
        if not self.vectorized:
            returned = self.function(x, *self.args)
            is_wrapped = isinstance(returned, tuple) and len(returned) == 1
            return np.ravel(returned) if self.is_constraint or is_wrapped else returned
        returned = self.function(x.T, *self.args)
        return np.atleast_2d(returned).T if self.is_constraint else returned

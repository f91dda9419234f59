"""What is being fitted, what is wanted of the fit, and how its function is reached."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from esta_jax.core import checks
from esta_jax.core.limits import Limits
from esta_jax.core.pytree import Record, static
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.space import Space


class Wanted(NamedTuple):
    """What to infer.

    Attributes:
        level: That of the intervals, if any.
        unit: For a likelihood, the rise of `fun` at one standard error. Else `None`.
        is_estimated: Whether the noise comes from the residuals.
    """

    level: float | None
    unit: float | None
    is_estimated: bool


def read_level(intervals: Any, options: dict[str, Any]) -> float | None:
    if intervals is None:
        return None
    if isinstance(intervals, bool) or not checks.positive("intervals", intervals) < 1:
        raise ValueError(f"intervals is a level between 0 and 1, such as 0.95, not {intervals!r}.")
    if options.get("constraints"):
        raise ValueError("intervals follow the bounds alone, and so take no constraints.")
    return float(intervals)


class FitProblem(Record):
    """All but the function itself.

    Attributes:
        loss: A `Loss`, or `None` for a likelihood.
        measured: The `Measurements` of a curve, without `x`. `None` for any other fit.
        omitted: How many residuals stand in for missing or masked data. They cost nothing.
        is_python: Whether the function is Python's, whose own calls are counted.
    """

    space: Space
    limits: Limits | None
    max_evals: Any
    loss: Any
    measured: Any
    omitted: Any
    wanted: Wanted = static()
    layout: Layout = static()
    is_python: bool = static()

    @property
    def dtype(self) -> np.dtype:
        """That of the search. On the host, our own arithmetic is in float64 all the same."""
        return self.layout.dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)


class Linear(NamedTuple):
    """The residuals at a point, their transposed Jacobian, and the error of each of its rows."""

    residuals: Any
    jacobian: Any
    relative_errors: Any


class Curved(NamedTuple):
    """A value, with its gradient and Hessian in given units, and their relative error."""

    fun: Any
    gradient: Any
    matrix: Any
    relative_error: Any


class Model(Protocol):
    """A fit's function, for code whose `xp` is NumPy on the host and `jax.numpy` in a trace."""

    xp: Any

    def value(self, x: Any) -> Any:
        """That of the objective."""

    def linearize(self, x: Any) -> Linear:
        """For a fit with a loss."""

    def hessian(self, x: Any, scales: Any, multipliers: Any = None) -> Curved:
        """That of the Lagrangian, in units of `scales`. An axis whose scale is 0 is left out."""

    def constraints(self, x: Any) -> tuple[Any, Any]:
        """Their values and their Jacobian."""

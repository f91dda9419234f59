"""The one value that the user's arguments become, and that every driver takes."""

import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from esta_jax.core.limits import Limits
from esta_jax.core.protocol import Solver, Tuning
from esta_jax.inputs.controls import Controls
from esta_jax.inputs.layout import Layout
from esta_jax.inputs.space import Space

F = TypeVar("F")


class Inputs(NamedTuple):
    """All that may change between calls without compiling again.

    Attributes:
        data: The arrays of `args`.
        tuning: The solver's real-valued settings.
    """

    key: Any
    space: Space
    max_evals: Any
    target: Any
    data: list[Any]
    limits: Limits | None = None
    tuning: Tuning | None = None

    def is_valid(self) -> Array:
        """The checks of the bounds, the limits and the settings, for those that were traced."""
        valid = self.space.is_valid()
        for value in jax.tree.leaves(self.tuning):
            valid &= ~jnp.any(jnp.isnan(value))
        return valid & jnp.all(self.limits.lower <= self.limits.upper) if self.limits else valid


@dataclasses.dataclass(frozen=True)
class Blueprint:
    """All that a program is compiled for, apart from the objective.

    Attributes:
        solver: With a slot for each entry of `Inputs.tuning`.
        given: The user's solver with its values, unless they are traced. No program reads it.
        is_wide: Whether the search has JAX's 64-bit mode, whatever the caller's code has.
        is_costly: Whether the solver is to be sparing with points.
    """

    solver: Solver
    layout: Layout
    trials: int
    history: bool
    is_wide: bool
    is_costly: bool = True
    given: Solver | None = dataclasses.field(default=None, compare=False)


@dataclasses.dataclass(frozen=True)
class Call(Generic[F]):
    """A checked call.

    Attributes:
        objective: An `Objective` if JAX has traced it, or else a `PythonObjective`.
        args: As the user gave them, for a checkpoint to know them by.
        has_trials: Whether the result is to keep its axis of trials.
        measurements: Those of a curve, for a checkpoint likewise.
    """

    objective: F
    args: tuple
    inputs: Inputs
    blueprint: Blueprint
    controls: Controls
    has_trials: bool
    measurements: Any = None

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
from esta_jax.solvers.auto.solver import Auto
from esta_jax.solvers.auto.surrogate.solver import modelled

F = TypeVar("F")


class Evaluated(NamedTuple):
    """Earlier evaluations: flat points, and for each its value and any constraints' levels."""

    points: Any
    answers: Any


class Inputs(NamedTuple):
    """All that may change between calls without compiling again.

    Attributes:
        data: The arrays of `args`.
        tuning: The solver's real-valued settings.
        evaluated: The best of those of a warm start.
    """

    key: Any
    space: Space
    max_evals: Any
    target: Any
    data: list[Any]
    limits: Limits | None = None
    tuning: Tuning | None = None
    evaluated: Evaluated | None = None

    def is_valid(self) -> Array:
        """The checks of the bounds, the limits and the settings, for those that were traced."""
        valid = self.space.is_valid()
        for value in jax.tree.leaves(self.tuning):
            valid &= ~jnp.any(jnp.isnan(value))
        if self.evaluated is not None:
            valid &= jnp.all(self.space.box().clip(self.evaluated.points) == self.evaluated.points)
        return valid & jnp.all(self.limits.lower <= self.limits.upper) if self.limits else valid


@dataclasses.dataclass(frozen=True)
class Blueprint:
    """All that a program is compiled for, apart from the objective.

    Attributes:
        solver: With a slot for each entry of `Inputs.tuning`.
        given: The user's solver with its values, unless they are traced. No program reads it.
        is_wide: Whether the search has JAX's 64-bit mode, whatever the caller's code has.
        is_costly: Whether the solver is to be sparing with points.
        workers: For values from Python, whose driver says what each point cost: it fills each batch
            to a multiple of this. It is 0 for a compiled objective.
    """

    solver: Solver
    layout: Layout
    trials: int
    history: bool
    is_wide: bool
    is_costly: bool = True
    workers: int = 0
    given: Solver | None = dataclasses.field(default=None, compare=False)

    @property
    def shuns_repeats(self) -> bool:
        """The published algorithms, and a user's own, get every evaluation that they ask for."""
        return isinstance(self.solver._as_given(), Auto) and not self.layout.seeds

    @property
    def spares(self) -> int:
        """The rows that end each batch, only to fill it. Many of them may be known points too."""
        return 3 * max(self.workers - 1, 0)

    def for_python(self, has_gradient: bool) -> "Blueprint":
        solver, workers = self.solver, 1
        is_ours = type(solver).__module__.startswith("esta_jax.")
        if is_ours and isinstance(solver, Auto) and not has_gradient:
            workers = solver.width or 1
            solver = modelled(solver, self.layout.size)
        return dataclasses.replace(self, solver=solver, workers=workers)


@dataclasses.dataclass(frozen=True)
class Call(Generic[F]):
    """A checked call.

    Attributes:
        objective: An `Objective` if JAX has traced it, or else a `PythonObjective`.
        args: As the user gave them, for a checkpoint to know them by.
        has_trials: Whether the result is to keep its axis of trials.
        measurements: Those of a curve, for a checkpoint likewise.
        evaluated: All those of a warm start.
    """

    objective: F
    args: tuple
    inputs: Inputs
    blueprint: Blueprint
    controls: Controls
    has_trials: bool
    measurements: Any = None
    evaluated: Evaluated | None = None

    def was_given(self, x: Any) -> bool:
        """Whether the value at `x` is the user's word, which `fun` need not match to each digit."""
        return self.evaluated is not None and bool((self.evaluated.points == x).all(1).any())

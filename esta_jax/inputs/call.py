"""The one value that the user's arguments become, and that every runner takes."""

import dataclasses
import functools
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core.limits import Limits
from esta_jax.core.protocol import Features, Solver, Traits, Tuning
from esta_jax.inputs.controls import Controls
from esta_jax.inputs.layout import Layout, is_traced
from esta_jax.inputs.space import Space

F = TypeVar("F")

# A program takes this many of the best points, or fewer if they would hold more numbers. The count
# is fixed, so that another number of earlier points needs no new program.
_MOST_POINTS, _MOST_NUMBERS = 256, 2**14
# Points that miss the constraints by less than this rank among the feasible ones.
_NEARLY_FEASIBLE = 1e-6


class Evaluated(NamedTuple):
    """Earlier evaluations: flat points, and for each its value and any constraints' values."""

    points: Any
    answers: Any

    def ranking(self, limits: Limits | None) -> Any:
        """The rows, from the best to the worst."""
        xp: Any = jnp if is_traced((self, limits)) else np
        values, constraints = self.answers[:, 0], self.answers[:, 1:]
        keys = [xp.where(xp.isnan(values), np.inf, values)]
        if limits is not None:
            with np.errstate(invalid="ignore"):
                excess = xp.max(
                    xp.maximum(limits.lower - constraints, constraints - limits.upper), 1
                )
            keys += [xp.maximum(excess, _NEARLY_FEASIBLE), keys[0] == np.inf]
        return xp.lexsort(tuple(keys))

    def best(self, limits: Limits | None) -> "Evaluated":
        """The best first, and then the first again with no value, up to the fixed count."""
        xp: Any = jnp if is_traced((self, limits)) else np
        numbers = self.points.shape[1] + self.answers.shape[1] - 1
        count = int(np.clip(_MOST_NUMBERS // numbers, 1, _MOST_POINTS))
        is_real = np.arange(count) < len(self.points)
        order = self.ranking(limits)[np.arange(count) * is_real]
        points, answers = (xp.asarray(part)[order] for part in self)
        values = xp.where(is_real & ~xp.isnan(answers[:, 0]), answers[:, 0], np.inf)
        return Evaluated(points, xp.column_stack([values, answers[:, 1:]]))


class Inputs(NamedTuple):
    """All that may change between calls without compiling again.

    Attributes:
        data: The arrays of `args`.
        tuning: The solver's real-valued settings.
        evaluated: The best of those of a warm start.
        starts: The points to search from, one to a row.
        linear: For a traced fit, flags for coordinates in which its residuals are jointly linear.
    """

    key: Any
    space: Space
    max_evals: Any
    target: Any
    data: list[Any]
    limits: Limits | None = None
    tuning: Tuning | None = None
    evaluated: Evaluated | None = None
    starts: Any = None
    linear: Any = None

    def is_valid(self) -> Array:
        """The checks of the bounds, the limits and the settings, for those that were traced."""
        valid = self.space.is_valid()
        for value in jax.tree.leaves(self.tuning):
            valid &= ~jnp.any(jnp.isnan(value))
        for points in jax.tree.leaves((self.evaluated and self.evaluated.points, self.starts)):
            valid &= jnp.all(self.space.box().clip(points) == points)
        return valid & jnp.all(self.limits.lower <= self.limits.upper) if self.limits else valid


@dataclasses.dataclass(frozen=True)
class StaticSettings:
    """All that a program is compiled for, apart from the objective.

    Attributes:
        solver: With a slot for each entry of `Inputs.tuning`.
        given: The user's solver with its values, unless they are traced. No program reads it.
        x64: Whether the search has JAX's 64-bit mode, whatever the caller's code has.
    """

    solver: Solver
    features: Features
    layout: Layout
    trials: int
    history: bool
    x64: bool
    given: Solver | None = dataclasses.field(default=None, compare=False)

    @functools.cached_property
    def traits(self) -> Traits:
        return self.solver._traits(self.features)

    @property
    def width(self) -> int:
        """The runner fills each batch to a multiple of this, with the spare rows that end it."""
        is_filled = self.features.is_external and not self.features.has_gradient
        return self.traits.width if is_filled else 1

    @property
    def spares(self) -> int:
        """More than could be needed, since many of them may be known points too."""
        return 3 * (self.width - 1)

    def with_features(self, **features: Any) -> "StaticSettings":
        return dataclasses.replace(self, features=self.features._replace(**features))


@dataclasses.dataclass(frozen=True)
class Call(Generic[F]):
    """A checked call.

    Attributes:
        objective: An `Objective` if JAX has traced it, or else a `PythonObjective`.
        args: As the user gave them, for a checkpoint to know them by.
        has_trials: Whether the result is to keep its axis of trials.
        measurements: Those of a curve, for a checkpoint likewise.
        evaluated: All those of a warm start.
        groups: If not 0, the trials are divided in order among so many groups of a table. Each
            has its own data, `of_group`, and the random numbers that it would have alone.
    """

    objective: F
    args: tuple
    inputs: Inputs
    static: StaticSettings
    controls: Controls
    has_trials: bool
    measurements: Any = None
    evaluated: Evaluated | None = None
    groups: int = 0

    def was_given(self, x: Any) -> bool:
        """Whether the value at `x` is the user's word, which `fun` need not match to each digit."""
        return self.evaluated is not None and bool((self.evaluated.points == x).all(1).any())


def of_group(data: list[Any], group: Any) -> list[Any]:
    """An objective that serves several groups of a table has the number of one first in `data`."""
    return data if group is None else [group, *data[1:]]

"""What STA, DaSTA and POSTA share: the original operators, and a translation after each success."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esta_jax import operators
from esta_jax.core import checks
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Batch, Phase, Solver, Task
from esta_jax.core.state import State

# Trials under one vmap take the lowest phase first, so those that translate catch up with the rest.
TRANSLATION, EXPANSION, ROTATION, AXESION = range(4)


class OriginalState(State):
    """A `State` in the middle of an iteration. Its archive is not used.

    Attributes:
        phase: The operator that draws the next batch.
        operator: The operator whose turn it is, which a translation does not end.
        nit: Iterations completed.
        previous: The incumbent before the last batch.
    """

    phase: Array
    operator: Array
    nit: Array
    previous: Array

    @classmethod
    def at(cls, x: Array, fx: Array, **own: Any) -> Self:
        """The state before the first iteration, with every factor at 1."""
        first = jnp.int32(EXPANSION)
        return cls.create(
            x, fx, 1.0, 1, phase=first, operator=first, nit=jnp.int32(0), previous=x, **own
        )


S = TypeVar("S", bound=OriginalState)


def move(state: S, point: Array, value: Array, when: Array) -> S:
    """Make `point` the incumbent if `when` holds."""
    return state.replace(
        previous=state.best,
        best=jnp.where(when, point, state.best),
        fbest=jnp.where(when, value, state.fbest),
    )


def proceed(state: S, improved: Array, last: ArrayLike = True) -> tuple[S, Array]:
    """Set the next phase, and say whether the iteration has ended.

    A translation follows an operator that `improved`. Otherwise the next operator does, if this was
    the `last` application of the present one.
    """
    translate = improved & (state.phase != TRANSLATION)
    passed = ~translate & last
    ended = passed & (state.operator == AXESION)
    operator = jnp.where(ended, EXPANSION, state.operator + passed)
    phase = jnp.where(translate, TRANSLATION, operator)
    return state.replace(phase=phase, operator=operator, nit=state.nit + ended), ended


def halve(factor: Array, floor: float, when: Array) -> Array:
    """If `when` holds: half the factor, or 1 again once that is below the floor."""
    return jnp.where(when, jnp.where(factor / 2 < floor, 1, factor / 2), factor)


@dataclasses.dataclass(frozen=True)
class OriginalSolver(Solver):
    """Four batches of one shape. The loop clips whatever they leave outside the box."""

    samples: int = 30
    boundary: str = "clip"

    def __post_init__(self) -> None:
        self._settle(
            samples=checks.integer("samples", self.samples),
            boundary=checks.one_of("boundary", self.boundary, ("clip", "redraw")),
        )

    def phases(self, task: Task) -> Sequence[Phase]:
        def phase(operator: Callable[..., Array]) -> Phase:
            def ask(key: Array, state: OriginalState, task: Task) -> Ask:
                box = task.box if self.boundary == "redraw" else None
                return Ask(operator(key, state, self.samples, box=box))

            return Phase(ask, self._tell)

        order = (_along_last_step, operators.expansion, operators.rotation, operators.axesion)
        return [phase(operator) for operator in order]

    def _tell(self, key: Array, state: Any, batch: Batch, task: Task) -> Any:
        raise NotImplementedError


def _along_last_step(key: Array, state: OriginalState, samples: int, box: Box | None) -> Array:
    return operators.translation(key, state, samples, previous=state.previous, box=box)

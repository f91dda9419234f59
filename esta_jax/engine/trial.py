"""A trial between two batches, and what it is stepped with."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core.box import Box
from esta_jax.core.limits import Limits
from esta_jax.core.logarithms import Logarithms
from esta_jax.core.protocol import Tuning
from esta_jax.core.pytree import Record
from esta_jax.core.status import RUNNING
from esta_jax.inputs.call import Evaluated, Inputs
from esta_jax.inputs.objective import Objective
from esta_jax.xla.plan import Load


class Setting(Record):
    """What a call fixes for all its trials.

    Attributes:
        data: The arrays of `args`.
        reserve: A trial pauses once less than this is left of its budget. A checkpoint keeps that
            state, in which no batch has been cut short, so a larger budget can go on from it.
    """

    box: Box
    x0: Array | None
    data: list[Any]
    max_evals: Array
    target: Array
    reserve: Array
    limits: Limits | None
    logarithms: Logarithms | None
    tuning: Tuning | None
    evaluated: Evaluated | None

    @classmethod
    def of(cls, inputs: Inputs) -> "Setting":
        space, max_evals, target = inputs.space, inputs.max_evals, inputs.target
        reserve, own = jnp.zeros_like(max_evals), (inputs.limits, space.logarithms(), inputs.tuning)
        return cls(
            space.box(), space.x0, inputs.data, max_evals, target, reserve, *own, inputs.evaluated
        )

    @property
    def searched(self) -> Box:
        """The box as the solver sees it. `inward` takes a point there, and `outward` back."""
        return self.logarithms.inner if self.logarithms else self.box

    def inward(self, x: Any) -> Any:
        return jax.tree.map(self.logarithms.inward, x) if self.logarithms else x

    def outward(self, z: Any) -> Any:
        return jax.tree.map(self.logarithms.outward, z) if self.logarithms else z


class Answer(NamedTuple):
    """What a batch's points gave. `gradients` are those of `Stepper.merit`.

    `costs` is what each adds to `nfev + ngev`, where known points or values may cost nothing.
    """

    values: Array
    levels: Array | None = None
    gradients: Array | None = None
    costs: Array | None = None


class Trial(Record):
    """A trial between two batches.

    Attributes:
        state: The solver's. It is blank before the first batch.
        x: The best point. Under constraints it has the lowest `shortfall` of those with a finite
            value, if there are any, and among such points the lowest `fun`.
        seeking: Whether it tries starting points, for want of a finite value or of a second one.
        earlier_nit: The iterations of a solver that it was taken over from.
        flat: Whether all finite values so far were equal, though they need not have been.
    """

    key: Array
    state: Any
    x: Array
    fun: Array
    nfev: Array
    ngev: Array
    steps: Array
    status: Array
    history: Array | None
    levels: Array | None
    shortfall: Array | None
    seeking: Array
    flat: Array
    earlier_nit: Array

    @property
    def nit(self) -> Array:
        return self.earlier_nit + self.state.nit

    @property
    def feasible(self) -> Array:
        return jnp.asarray(True) if self.shortfall is None else self.shortfall == 0

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def spent(self) -> Array:
        return self.nfev + self.ngev

    @property
    def phase(self) -> Array:
        """0 while it is `seeking`, and otherwise the solver's phase plus 1."""
        return jnp.where(self.seeking, 0, self.state.phase + 1)


class Kind(NamedTuple):
    """Phases whose batches look alike, and so share one compiled copy of the objective.

    Attributes:
        price: What the derivatives at one point add to `ngev`: 0, 1, or n for a Jacobian.
    """

    phases: tuple[int, ...]
    rows: int
    price: int

    @property
    def gradient(self) -> bool:
        return self.price > 0

    @property
    def cost(self) -> int:
        """The most that one batch takes of the budget."""
        return self.rows * (1 + self.price)

    def place(self, phase: Array) -> Array:
        """The place of `phase` among this kind's."""
        if self.phases == tuple(range(self.phases[0], self.phases[-1] + 1)):
            return phase - self.phases[0]
        return jnp.sum(phase > np.array(self.phases, np.int32), dtype=jnp.int32)

    def includes(self, phase: Array) -> Array:
        return functools.reduce(jnp.logical_or, [phase == own for own in self.phases])


def reserve_of(kinds: Sequence[Kind]) -> int:
    """The budget within which a batch may be cut short. The test of noise takes 2 more."""
    return max(kind.cost for kind in kinds) + 2


def load_of(
    kinds: Sequence[Kind],
    state_bytes: int,
    x: jax.ShapeDtypeStruct,
    lockstep: bool = False,
    objective: Objective | None = None,
) -> Load:
    """What a trial asks of its device: for its points alone, or with an objective's work."""
    held = [objective.numbers(kind.price) if objective else 0 for kind in kinds]
    batch = max(kind.rows * max(numbers, x.size) for kind, numbers in zip(kinds, held, strict=True))
    return Load(batch, batch * x.dtype.itemsize + state_bytes, lockstep)

"""A trial between two batches, the problem that it solves, and the shapes of its batches."""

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

# The phase that a trial wants once it has ended.
ENDED = 2**20


class Problem(Record):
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
    starts: Array | None
    linear: Array | None

    @classmethod
    def of(cls, inputs: Inputs, reserve: Any = 0) -> "Problem":
        box = inputs.space.box()
        return cls(
            box=box,
            x0=inputs.space.x0,
            data=inputs.data,
            max_evals=inputs.max_evals,
            target=inputs.target,
            reserve=jnp.asarray(reserve, inputs.max_evals.dtype),
            limits=inputs.limits,
            logarithms=inputs.space.logarithms(),
            tuning=inputs.tuning,
            evaluated=inputs.evaluated,
            # A trial with invalid ones has ended, but a `vmap` still evaluates its rows.
            starts=None if inputs.starts is None else box.clip(inputs.starts),
            linear=inputs.linear,
        )

    @property
    def searched(self) -> Box:
        """The box after `log=`. `inward` takes a point there, and `outward` back."""
        return self.logarithms.inner if self.logarithms else self.box

    def inward(self, x: Any) -> Any:
        return jax.tree.map(self.logarithms.inward, x) if self.logarithms else x

    def outward(self, z: Any) -> Any:
        return jax.tree.map(self.logarithms.outward, z) if self.logarithms else z


class Trial(Record):
    """A trial between two batches. A checkpoint names its arrays by these fields.

    Attributes:
        state: The solver's. It is blank before the first batch.
        x: The best point. Under constraints it has the lowest `violation` of those with a finite
            value, if there are any, and among such points the lowest `fun`.
        constraints: Their values there.
        seeking: Whether it tries starting points, for want of a finite value or of a second one.
        flat: Whether all finite values so far were equal, though they need not have been.
        earlier_nit: The iterations of a solver that it was taken over from.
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
    constraints: Array | None
    violation: Array | None
    seeking: Array
    flat: Array
    earlier_nit: Array

    @property
    def nit(self) -> Array:
        return self.earlier_nit + self.state.nit

    @property
    def feasible(self) -> Array:
        return jnp.asarray(True) if self.violation is None else self.violation == 0

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def spent(self) -> Array:
        return self.nfev + self.ngev

    @property
    def phase(self) -> Array:
        """The one that it wants next: 0 while it is `seeking`, or the solver's plus 1, or `ENDED`.

        Of trials that run together, those with the lowest go first, which keeps them together.
        """
        return jnp.where(self.running, jnp.where(self.seeking, 0, self.state.phase + 1), ENDED)


class Kind(NamedTuple):
    """Phases whose batches look alike, and so share one compiled copy of the objective.

    Attributes:
        gradient_cost: What the derivatives at one point add to `ngev`: 0, 1, or n in a fit.
    """

    phases: tuple[int, ...]
    rows: int
    gradient_cost: int

    @property
    def gradient(self) -> bool:
        return self.gradient_cost > 0

    @property
    def cost(self) -> int:
        """The most that one batch takes of the budget."""
        return self.rows * (1 + self.gradient_cost)

    def place(self, phase: Array) -> Array:
        """The place of `phase` among this kind's."""
        if self.phases == tuple(range(self.phases[0], self.phases[-1] + 1)):
            return phase - self.phases[0]
        return jnp.sum(phase > np.array(self.phases, np.int32), dtype=jnp.int32)

    def includes(self, phase: Array) -> Array:
        return functools.reduce(jnp.logical_or, [phase == own for own in self.phases])


class Shapes(NamedTuple):
    """What a runner must know of a solver on a problem. It is plain data, and can be stored.

    Attributes:
        kinds: The first is that of the starting points.
        size: The numbers in a point.
        constraints: The number of their values.
        weights: The number of those that the solver's merit function reads.
    """

    kinds: Sequence[Kind]
    size: int
    constraints: int
    weights: int
    state_bytes: int
    dtype: str

    @property
    def reserve(self) -> int:
        """The budget within which a batch may be cut short. The test of noise takes 2 more."""
        return max(kind.cost for kind in self.kinds) + 2

    def rows(self, gradient: bool | None = None) -> int:
        """The most in a batch with gradients, in one without, or in any."""
        return max((k.rows for k in self.kinds if gradient in (k.gradient, None)), default=1)

    def load(self, objective: Objective | None = None) -> Load:
        """What a trial asks of its device: for its points alone, or with an objective's work."""
        batch = max(
            kind.rows * max(objective.numbers(kind.gradient_cost) if objective else 0, self.size)
            for kind in self.kinds
        )
        return Load(batch, batch * np.dtype(self.dtype).itemsize + self.state_bytes)

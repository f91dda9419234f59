"""The paper's stall rule, which every comparator offers."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esta_jax.core import checks
from esta_jax.core.protocol import STALL, Solver
from esta_jax.core.pytree import Record
from esta_jax.core.status import Status

_MOST_STALLS = 2**31 - 1


class Tally(Record):
    """The part of a state that counts iterations.

    Attributes:
        phase: The next phase.
        nit: Iterations completed. The first population is not one.
        fbest: The lowest value up to the end of the last iteration.
        stalls: How many iterations in a row have stalled.
    """

    phase: Array
    nit: Array
    fbest: Array
    stalls: Array

    @classmethod
    def begin(cls, fx: Array, **own: Any) -> Self:
        """The state before the first batch."""
        zero = jnp.int32(0)
        return cls(phase=zero, nit=zero, fbest=fx, stalls=zero, **own)

    def end_iteration(self, lowest: Array, counts: ArrayLike = True) -> Self:
        """Note the lowest value that an iteration found."""
        stalled = ~(self.fbest - lowest > STALL) & counts
        return self.replace(
            nit=self.nit + jnp.asarray(counts, jnp.int32),
            fbest=jnp.minimum(self.fbest, lowest),
            stalls=jnp.where(stalled, self.stalls + 1, 0),
        )


@dataclasses.dataclass(frozen=True)
class Comparator(Solver):
    """A solver that spends its budget, unless `stall` iterations in a row stall first."""

    stall: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.stall is not None:
            self._settle(stall=checks.integer("stall", self.stall))

    @property
    def stops_itself(self) -> bool:
        return self.stall is not None

    def done(self, state: Tally) -> Array:
        if self.stall is None:
            return jnp.asarray(False)
        return state.stalls >= min(self.stall, _MOST_STALLS)

    def verdict(self, state: Tally) -> int:
        return int(Status.STALLED)

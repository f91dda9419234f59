"""The state of `Auto`: what it knows, and each search's own state."""

from jax import Array

from esta_jax.core.pytree import Record
from esta_jax.solvers.auto.axes import Axes
from esta_jax.solvers.auto.catalogue import Catalogue
from esta_jax.solvers.auto.descents.population import Population
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.solvers.auto.rotation import Rotation
from esta_jax.solvers.auto.schedule import Ledger
from esta_jax.solvers.auto.starts import Walker
from esta_jax.solvers.auto.translation import Translation

NOBODY = -1


class AutoState(Record):
    """A trial of `Auto` between two rounds.

    Attributes:
        restarts: Descents begun from fresh starts.
        hops: Descents begun after hops.
        running: For each search but the descents, whether one is under way.
        ended: Whether it has ended, and is yet to be entered.
        turns: How many of it have begun.
        sweeper: The walk that the sweep under way belongs to, by its first hop; or `NOBODY`, if it
            began at the incumbent.
        lead: The lowest point of the rotation under way.
        form: That rotation's kind.
        wide_turns: Wide rotations begun.
        wide_credit: By how much the narrow ones have outspent their share.
    """

    phase: Array
    nit: Array
    converged: Array
    incumbent: Incumbent
    ledger: Ledger
    population: Population
    walker: Walker
    restarts: Array
    hops: Array
    running: Array
    ended: Array
    turns: Array
    axes: Axes
    sweeper: Array
    rotation: Rotation
    lead: Array
    form: Array
    wide_turns: Array
    wide_credit: Array
    translation: Translation
    catalogue: Catalogue | None

    @property
    def best(self) -> Array:
        return self.incumbent.x

    @property
    def fbest(self) -> Array:
        return self.incumbent.f

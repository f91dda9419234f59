"""The state of `Auto`: what it knows, and each search's own state."""

from jax import Array

from esta_jax.core.pytree import Record
from esta_jax.solvers.auto.basin_hopping import Walk
from esta_jax.solvers.auto.budget import Budget
from esta_jax.solvers.auto.descents.decades import Decades
from esta_jax.solvers.auto.descents.differences import Differences
from esta_jax.solvers.auto.descents.lanes import Descents
from esta_jax.solvers.auto.feasibility import Feasibility
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.solvers.auto.minima import Catalogue
from esta_jax.solvers.auto.samplers.cma_es import Strategy
from esta_jax.solvers.auto.samplers.differential_evolution import Population
from esta_jax.solvers.auto.samplers.probe import Probe
from esta_jax.solvers.auto.samplers.sweep import Sweep

# The phases of an epoch. Under `vmap` the lowest goes first, so all trials go through it together.
DESCEND, SAMPLE, REVIEW = range(3)

# Where a lane's descent began: it has none; at a fresh point; at one of very uneven scales; a hop
# away from the walk; a hop of an earlier walk; at the best point; beside a minimum to be listed;
# at a low sample that is not feasible.
IDLE, FRESH, REMOTE, HOP, STRAY, FINISH, CHECK, LEAD = range(8)

# The runs of CMA-ES: over the whole box with a growing population, small, and at the best point.
WIDE, NARROW, POLISH = range(3)


class AutoState(Record):
    """A trial of `Auto` between two rounds.

    Attributes:
        turn: The rounds of this phase so far.
        best: The lowest point of all rounds. The next review makes it the incumbent.
        fbest: Its value.
        takes_part: Which searches have a share of this epoch.
        origins: Where each lane's descent began.
        has_effect: The coordinates along which any descent has seen a slope.
        regime: That of the run of CMA-ES.
        wide_runs: The wide runs of CMA-ES so far.
        wide_credit: By how much the other runs have outspent their share.
        evolutions: The runs of differential evolution so far.
    """

    phase: Array
    nit: Array
    converged: Array
    turn: Array
    best: Array
    fbest: Array
    incumbent: Incumbent
    budget: Budget
    takes_part: Array
    descents: Descents
    decades: Decades
    differences: Differences | None
    origins: Array
    has_effect: Array
    walk: Walk
    sweep: Sweep
    probe: Probe
    strategy: Strategy
    regime: Array
    wide_runs: Array
    wide_credit: Array
    population: Population | None
    evolutions: Array
    catalogue: Catalogue | None
    feasibility: Feasibility | None

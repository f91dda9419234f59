"""How points compare under constraints: by feasibility first, and then by value (Deb, 2000).

That order is one number, the point's *standing*: f at a feasible point, and otherwise a huge number
that grows with the violation. No sample ever meets an equality, though. So once a feasible point is
known the samplers see f plus a penalty, and their lowest point is a *lead* for a descent to repair.
Each lead stiffens the penalty, which tends to the strict order until a new minimum is found.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core.batching import choose
from esta_jax.core.limits import Limits
from esta_jax.core.protocol import Batch
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, spread
from esta_jax.solvers.auto.descents.lanes import Descents
from esta_jax.solvers.auto.sizes import BLOCK

# A violation of one unit costs this many units of f at first, and grows so with each lead.
_FIRST_PENALTY, _STIFFENING = 0.1, 4.0


class Feasibility(Record):
    """What a trial knows of its constraints.

    Attributes:
        unit: How much f varies over the box, or 0 until the first batch has shown it.
        units: Likewise for each level.
        blocked: The limits beyond which f has had no value.
        passed: Those beyond which it has had one.
        multipliers: Those of the lowest descent so far.
        rounding: That of the levels there.
        fdescent: Its value.
        fanswer: The lowest value of a feasible point, which the result reports.
        answer_multipliers: Those there. That point may be a mirror image of the lowest descent's.
        lead: The lowest sample that is not feasible, if `flead` is below the best value.
        lagrangians: The Lagrangian at the points of the probe.
    """

    unit: Array
    units: Array
    blocked: Array
    passed: Array
    multipliers: Array
    rounding: Array
    fdescent: Array
    fanswer: Array
    answer_multipliers: Array
    penalty: Array
    lead: Array
    flead: Array
    lagrangians: Array

    @property
    def walls(self) -> Array:
        """The limits beyond which f has never had a value."""
        return self.blocked & ~self.passed

    def shortfall(self, f: Array, levels: Array, limits: Limits) -> Array:
        """Rounding excuses a point only at the lowest descent's value. Elsewhere it is unknown."""
        doubt = 4 * jnp.sum(jnp.abs(self.multipliers) * self.rounding)
        is_there = jnp.abs(f - self.fdescent) <= doubt + 100 * epsilon(f) * jnp.abs(f)
        return limits.violation(levels, self.units, jnp.where(is_there[:, None], self.rounding, 0))

    def rank(self, f: Array, levels: Array, limits: Limits) -> Array:
        """The standing of a point that is not feasible. One without a value comes last."""
        violation = jnp.log1p(jnp.sum(limits.excess(levels) / self.units, -1))
        return huge(f) * (1 + violation) * jnp.where(jnp.isfinite(f), 1, 1e3).astype(f.dtype)


def huge(like: Array) -> float:
    """The standing from which a point is not feasible."""
    return float(jnp.finfo(like.dtype).max) ** 0.75


def init(x: Array, limits: Limits) -> Feasibility:
    zeros, zero = jnp.zeros_like(limits.lower), jnp.zeros((), x.dtype)
    unknown, probe = zero + jnp.inf, jnp.zeros(BLOCK, x.dtype)
    none, penalty = zeros > 0, zero + _FIRST_PENALTY
    return Feasibility(
        zero, zeros, none, none, zeros, zeros, unknown, unknown, zeros, penalty, x, unknown, probe
    )


def with_units(known: Feasibility, batch: Batch) -> Feasibility:
    """From the first batch, which is spread over the box."""
    units = spread(jnp.column_stack([batch.evaluation.value, batch.evaluation.constraints]))
    return choose(known.unit == 0, known.replace(unit=units[0], units=units[1:]), known)


def with_walls(known: Feasibility, batch: Batch, limits: Limits) -> Feasibility:
    f, levels = batch.evaluation.value, batch.evaluation.constraints
    is_beyond = (limits.excess(levels) > 0) & ~jnp.isnan(levels) & (limits.lower < limits.upper)
    has_value = jnp.isfinite(f)[:, None]
    return known.replace(
        blocked=known.blocked | jnp.any(is_beyond & ~has_value, 0),
        passed=known.passed | jnp.any(is_beyond & has_value, 0),
    )


def with_answer(
    known: Feasibility, batch: Batch, multipliers: Array, limits: Limits
) -> Feasibility:
    """`multipliers` has a column for each of the leading rows. The last serves the other rows."""
    f, levels = batch.evaluation.value, batch.evaluation.constraints
    values = jnp.where((known.shortfall(f, levels, limits) == 0) & ~jnp.isnan(f), f, jnp.inf)
    own = jnp.take(multipliers, jnp.argmin(values), 1, mode="clip")
    lower = known.replace(fanswer=jnp.min(values), answer_multipliers=own)
    return choose(lower.fanswer < known.fanswer, lower, known)


def judged(known: Feasibility, batch: Batch, limits: Limits) -> Batch:
    """With the standings for values. Only descents have a tolerance: samples would use it up."""
    f, levels = batch.evaluation.value, batch.evaluation.constraints
    is_inside = jnp.all(limits.excess(levels) == 0, 1) & jnp.isfinite(f)
    standings = jnp.where(is_inside, f, known.rank(f, levels, limits))
    row = jnp.argmin(standings)
    return batch._replace(values=standings, best=batch.points[row], fbest=standings[row])


def penalized(
    known: Feasibility, batch: Batch, fbest: Array, limits: Limits
) -> tuple[Feasibility, Array]:
    """With any new lead; and the samplers' values for a batch that has been `judged`."""
    f, levels = batch.evaluation.value, batch.evaluation.constraints
    weights = jnp.abs(known.multipliers) + known.penalty * known.unit / known.units
    merits = f + jnp.sum(weights * limits.excess(levels), 1)
    has_merit = jnp.isfinite(merits) & (
        (fbest < huge(f)) | (known.shortfall(f, levels, limits) == 0)
    )
    values = jnp.where(has_merit, merits, batch.values)
    row = jnp.argmin(values)
    with_lead = known.replace(lead=batch.points[row], flead=values[row])
    return choose(values[row] < known.flead, with_lead, known), values


def probed(known: Feasibility, turn: Array, f: Array, levels: Array) -> Feasibility:
    lagrangian = weighed(known.multipliers, f, levels)
    is_now = np.arange(BLOCK) == turn
    return known.replace(lagrangians=jnp.where(is_now, lagrangian, known.lagrangians))


def weighed(multipliers: Array, f: Array, levels: Array) -> Array:
    """The Lagrangian, but for a constant."""
    return f + jnp.sum(jnp.where(multipliers != 0, multipliers * levels, 0), -1)


def reviewed(known: Feasibility, lanes: Descents, lane: Array, is_new: Array) -> Feasibility:
    """After an epoch in which this `lane` is the lowest, and that found a minimum if `is_new`."""
    f, model = jax.tree.map(lambda leaf: leaf[..., lane], (lanes.f, lanes.model))
    multipliers = choose(model.has_slopes, model.multipliers, known.multipliers)
    lower = known.replace(multipliers=multipliers, rounding=model.grain, fdescent=f)
    known = choose(f < known.fdescent, lower, known)
    return known.replace(penalty=jnp.where(is_new, _FIRST_PENALTY, known.penalty))


def handed_over(known: Feasibility) -> Feasibility:
    """Once a descent has started from the lead."""
    penalty = jnp.minimum(known.penalty * _STIFFENING, 1 / epsilon(known.penalty))
    return known.replace(penalty=penalty, flead=known.flead + jnp.inf)

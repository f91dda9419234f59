"""How points compare under constraints: by feasibility first, and then by value (Deb, 2000).

That order is one number, the point's *merit*: f at a feasible point, and otherwise a huge number
that grows with the violation. No sample ever meets an equality, though. So once a feasible point is
known the samplers see f plus a penalty, and their lowest point is a *lead* for a descent to repair.
Each lead stiffens the penalty, which tends to the strict order until a new minimum is found.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from esta_jax.core.batching import choose
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.limits import Limits
from esta_jax.core.protocol import Batch, Task
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, spread
from esta_jax.solvers.auto.incumbent import Incumbent

# A violation of one unit costs this many units of f at first, and grows so with each lead.
_FIRST_PENALTY, _STIFFENING = 0.1, 4.0


class Repairs(NamedTuple):
    """The points of runs that follow the constraints, with the runs on the last axis.

    Attributes:
        has_multipliers: Whether those have been measured.
        rounding: That of each constraint's value.
    """

    x: Array
    merit: Array
    multipliers: Array
    has_multipliers: Array
    rounding: Array


class Feasibility(Record):
    """What a trial knows of its constraints.

    Attributes:
        unit: How much f varies over the box, or 0 until the survey has shown it.
        units: Likewise for each constraint.
        blocked: The limits beyond which f has had no value.
        passed: Those beyond which it has had one.
        multipliers: Those of the lowest descent so far.
        rounding: That of the constraints there.
        fdescent: Its value.
        fanswer: The lowest value of a feasible point, which the result reports.
        answer_multipliers: Those there. That point may be a mirror image of the lowest descent's.
        lead: The lowest sample that is not feasible, if `flead` is below the best value.
    """

    limits: Limits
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

    @property
    def walls(self) -> Array:
        """The limits beyond which f has never had a value."""
        return self.blocked & ~self.passed

    def violation(self, batch: Evaluation) -> Array:
        """Rounding excuses a point only at the lowest descent's value. Elsewhere it is unknown."""
        f, error = batch.value, 4 * jnp.sum(jnp.abs(self.multipliers) * self.rounding)
        is_there = jnp.abs(f - self.fdescent) <= error + 100 * epsilon(f) * jnp.abs(f)
        excused = jnp.where(is_there[:, None], self.rounding, 0)
        return self.limits.violation(batch.constraints, self.units, excused)

    def merit_outside(self, f: Array, constraints: Array) -> Array:
        """That of a point that is not feasible. One without a value comes last."""
        violation = jnp.log1p(jnp.sum(self.limits.excess(constraints) / self.units, -1))
        return huge(f) * (1 + violation) * jnp.where(jnp.isfinite(f), 1, 1e3).astype(f.dtype)

    def merit(self, batch: Evaluation) -> Array:
        """With no tolerance."""
        f, constraints = batch.value, batch.constraints
        is_inside = jnp.all(self.limits.excess(constraints) == 0, 1) & jnp.isfinite(f)
        return jnp.where(is_inside, f, self.merit_outside(f, constraints))

    def in_units(self, survey: Evaluation) -> "Feasibility":
        units = spread(jnp.column_stack([survey.value, survey.constraints]))
        return self.replace(unit=units[0], units=units[1:])

    def with_walls(self, batch: Evaluation) -> "Feasibility":
        limits, has_value = self.limits, jnp.isfinite(batch.value)[:, None]
        is_beyond = (limits.excess(batch.constraints) > 0) & ~jnp.isnan(batch.constraints)
        is_beyond &= limits.lower < limits.upper
        return self.replace(
            blocked=self.blocked | jnp.any(is_beyond & ~has_value, 0),
            passed=self.passed | jnp.any(is_beyond & has_value, 0),
        )

    def with_answer(self, batch: Evaluation, multipliers: Array) -> "Feasibility":
        """`multipliers` has a column for each of the leading rows. The last serves the others."""
        counts = (self.violation(batch) == 0) & ~jnp.isnan(batch.value)
        values = jnp.where(counts, batch.value, jnp.inf)
        own = jnp.take(multipliers, jnp.argmin(values), 1, mode="clip")
        lower = self.replace(fanswer=jnp.min(values), answer_multipliers=own)
        return choose(lower.fanswer < self.fanswer, lower, self)

    def penalized(self, batch: Batch, fbest: Array) -> tuple["Feasibility", Array]:
        """With any new lead; and the samplers' values, for a batch of merits."""
        measured = batch.evaluation
        weights = jnp.abs(self.multipliers) + self.penalty * self.unit / self.units
        values = measured.value + jnp.sum(weights * self.limits.excess(measured.constraints), 1)
        applies = (fbest < huge(fbest)) | (self.violation(measured) == 0)
        values = jnp.where(jnp.isfinite(values) & applies, values, batch.values)
        row = jnp.argmin(values)
        with_lead = self.replace(lead=batch.points[row], flead=values[row])
        return choose(values[row] < self.flead, with_lead, self), values

    def with_descent(self, lowest: Repairs) -> "Feasibility":
        """With the point of one run, if that is the lowest so far."""
        multipliers = choose(lowest.has_multipliers, lowest.multipliers, self.multipliers)
        lower = self.replace(
            multipliers=multipliers, rounding=lowest.rounding, fdescent=lowest.merit
        )
        return choose(lowest.merit < self.fdescent, lower, self)

    def softened(self, is_new: Array) -> "Feasibility":
        """With the first penalty again, if the best minimum `is_new`."""
        return self.replace(penalty=jnp.where(is_new, _FIRST_PENALTY, self.penalty))

    def has_lead(self, best: Incumbent) -> Array:
        return self.flead < best.fbest - best.margin(epsilon(best.best) ** 0.5)

    def handed_over(self) -> "Feasibility":
        """Once a descent has started from the lead."""
        penalty = jnp.minimum(self.penalty * _STIFFENING, 1 / epsilon(self.penalty))
        return self.replace(penalty=penalty, flead=self.flead + jnp.inf)


def init(x: Array, task: Task) -> Feasibility:
    assert task.limits is not None
    zeros, zero = jnp.zeros_like(task.limits.lower), jnp.zeros((), x.dtype)
    none, highest = zeros > 0, zero + jnp.inf
    return Feasibility(
        limits=task.limits,
        unit=zero,
        units=zeros,
        blocked=none,
        passed=none,
        multipliers=zeros,
        rounding=zeros,
        fdescent=highest,
        fanswer=highest,
        answer_multipliers=zeros,
        penalty=zero + _FIRST_PENALTY,
        lead=x,
        flead=highest,
    )


def huge(like: Array) -> float:
    """The merit from which a point is not feasible."""
    return float(jnp.finfo(like.dtype).max) ** 0.75


def unknown(like: Array) -> Array:
    """A merit above that of any point."""
    return jnp.full_like(like, 1e7 * huge(like))

"""Differential evolution among the integer points that meet the linear equalities.

Such points are too rare for any sample or hop to find, and a descent cannot move an integer. So the
first batch measures which constraints are linear. Each mutant is then rounded to a nearby integer
point on the equalities. One that lies beyond the box or a linear limit is ranked by how far, and is
never evaluated.
"""

import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.limits import Limits
from esta_jax.core.protocol import Ask, Task
from esta_jax.core.pytree import Record
from esta_jax.solvers.auto.equalities import linear, members, reduction
from esta_jax.solvers.auto.feasibility import huge
from esta_jax.solvers.auto.filling import filled
from esta_jax.solvers.auto.search import (
    BLOCK,
    Answers,
    Context,
    Needs,
    Outcome,
    Plan,
    Policy,
    Runs,
    Search,
    Stage,
    Summary,
)

# The fewest members; and the fewest random points at which a constraint must prove linear.
_MEMBERS, _CHECKS = 32, 8
# The mutants of a member. The one that lies least outside is kept.
_MUTANTS = 8
# A run ends after so many rounds in which its lowest member has kept its integers.
_IDLE_ROUNDS = 2 * BLOCK
# The runs after the last gain, and while no point is feasible.
_RUNS, _RUNS_IF_INFEASIBLE = 12, 60
# A run that ends at the best point's integers counts as so many.
_HIT = 3


class EqualitiesState(Record):
    """`runs` are those since the last gain. It `is_needed` unless no equality reads an integer."""

    linear: linear.Linear
    basis: reduction.Basis
    members: members.Members
    runs: Array
    is_measured: Array
    is_needed: Array


class Equalities(Search):
    """A try is one round."""

    def __init__(self, task: Task, width: int) -> None:
        self._rows = filled(max(_MEMBERS, task.box.size + 1 + _CHECKS), width)
        self.policy = Policy(Stage("rounding", BLOCK), share=6, rough_share=6, points=self._rows)

    @staticmethod
    def is_usual(task: Task, width: int) -> bool:
        return task._features.has_constraints and task._features.has_integer_equalities

    def init(self, context: Context) -> EqualitiesState:
        x = context.best.best
        unknown = linear.init(x, context.box, _limits(context))
        return EqualitiesState(
            linear=unknown,
            basis=_basis(unknown, context),
            members=members.empty(self._rows, x),
            runs=jnp.zeros((), x.dtype),
            is_measured=jnp.asarray(False),
            is_needed=jnp.asarray(True),
        )

    def ask(self, key: Array, state: EqualitiesState, context: Context) -> Ask:
        """The memo has the points before the box clips them, and their violations."""
        (drawing, mutating), box, old = random.split(key), context.box, state.members
        samples = box.sample(drawing, (self._rows,))
        is_empty = (old.violation == jnp.inf)[:, None]
        parents = jnp.where(is_empty, samples, old.x)
        mutants = jnp.where(is_empty, samples, old.mutants(mutating, _MUTANTS, box))
        x = _rounded(state, parents, mutants, _limits(context))

        violation = state.linear.violation(x, box, _limits(context))
        violation = jnp.where(old.holds(x), jnp.inf, violation)
        kept = jnp.argmin(violation, 0), jnp.arange(self._rows)
        x, violation = x[kept], violation[kept]
        violation = jnp.where(members.is_repeat(x), jnp.inf, violation)

        stencil = linear.stencil(state.linear, samples, box)
        wanted = (violation == 0) | ~state.is_measured
        return Ask(jnp.where(state.is_measured, x, stencil), wanted, memo=(x, violation))

    def tell(self, state: EqualitiesState, answers: Answers, context: Context) -> EqualitiesState:
        box, limits, (x, violation) = context.box, _limits(context), answers.memo
        known = linear.measured(state.linear, answers.points, answers.evaluation.constraints, box)
        first = state.replace(
            linear=known,
            basis=_basis(known, context),
            is_measured=jnp.asarray(True),
            is_needed=jnp.any(known.reads_integers & (limits.lower == limits.upper)),
        )
        later = state.replace(members=state.members.selected(x, answers.values, violation, box))
        state = choose(state.is_measured, later, first)
        return state.replace(basis=reduction.reduce(state.basis))

    def has_points(self, state: EqualitiesState) -> Array:
        return state.is_needed & (state.members.idle < _IDLE_ROUNDS)

    def summary(self, state: EqualitiesState, context: Context) -> Summary:
        x, f, has_ended = state.members.x[0], state.members.f[0], ~self.has_points(state)
        runs = Runs(x, f, has_ended, is_under_way=state.is_needed, is_independent=True)
        return Summary(runs, tries=float(BLOCK))

    def conclude(
        self, state: EqualitiesState, outcome: Outcome, context: Context
    ) -> tuple[EqualitiesState, Needs]:
        assert context.box.integer is not None
        is_feasible = context.best.fbest < huge(state.runs)
        # The real coordinates are left to the descents.
        agrees = ~jnp.any((state.members.x[0] != context.best.best) & context.box.integer)
        worth = jnp.where(agrees & is_feasible, _HIT, 1) * outcome.ended[0]
        runs = jnp.where(outcome.gains, 0, state.runs + worth)
        due = context.patience * jnp.where(is_feasible, _RUNS, _RUNS_IF_INFEASIBLE)
        return state.replace(runs=runs), Needs(new_runs=state.is_needed & (runs < due))

    def restart(
        self, key: Array, state: EqualitiesState, plan: Plan, context: Context
    ) -> EqualitiesState:
        return state.replace(members=choose(plan.ended[0], state.members.emptied(), state.members))


def _limits(context: Context) -> Limits:
    assert context.task.limits is not None
    return context.task.limits


def _basis(known: linear.Linear, context: Context) -> reduction.Basis:
    assert context.box.integer is not None
    equalities = known.weights(_limits(context))[:, None] * known.jacobian
    return reduction.init(known.scale, equalities, context.box.integer)


def _rounded(state: EqualitiesState, parents: Array, mutants: Array, limits: Limits) -> Array:
    """Integer points on the equalities, near the `mutants` of the integer `parents`."""
    weights = state.linear.weights(limits)
    residuals = jnp.where(weights > 0, weights * (limits.lower - state.linear.at(parents)), 0)
    residuals = jnp.broadcast_to(residuals, (len(mutants), *residuals.shape))
    return parents + reduction.rounded(state.basis, mutants - parents, residuals)

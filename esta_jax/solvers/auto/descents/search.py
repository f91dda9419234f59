"""The descents as a search: which of them begin, and when each is given up."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.protocol import Ask, Known, Minima, Task
from esta_jax.core.pytree import Record
from esta_jax.core.units import in_units
from esta_jax.solvers.auto import starts
from esta_jax.solvers.auto.descents import (
    basin_hopping,
    beginnings,
    decades,
    differences,
    iterates,
    minima,
    patience,
    scouts,
)
from esta_jax.solvers.auto.descents.beginnings import (
    CHECK,
    FINISH,
    FRESH,
    GIVEN,
    HOP,
    IDLE,
    LEAD,
    REMOTE,
    STRAY,
    Beginning,
)
from esta_jax.solvers.auto.descents.iterates import FEWEST_STEPS, Iterates, StepRule
from esta_jax.solvers.auto.descents.marquardt import LevenbergMarquardt
from esta_jax.solvers.auto.descents.quasi_newton import QuasiNewton
from esta_jax.solvers.auto.descents.sqp import SQP
from esta_jax.solvers.auto.feasibility import Repairs
from esta_jax.solvers.auto.filling import filled
from esta_jax.solvers.auto.incumbent import FINISHES, Incumbent
from esta_jax.solvers.auto.search import (
    BLOCK,
    FEW_AXES,
    HOPELESS,
    MOST_AXES,
    ROUND_NUMBERS,
    Answers,
    Context,
    Flag,
    Needs,
    Outcome,
    Plan,
    Policy,
    Runs,
    Search,
    Stage,
    Summary,
    is_costly_fit,
    is_fit,
    shares,
)
from esta_jax.solvers.auto.stopping import Patience
from esta_jax.xla.fusion import once

# A step of all descents holds no more numbers than this, unless there are only two.
_MOST_NUMBERS = 2048
# A costly search adds a descent after so many epochs: by differences, and with gradients.
_EPOCHS_FOR_EACH = (24, 8)
# The most steps that a descent takes, and so many more for each axis.
_MOST_STEPS, _MOST_STEPS_FOR_EACH = 2000, 100
# Exact gradients of few coordinates are cheap, and fits crawl along valleys before they drop.
# So such descents have longer, until so many runs agree on the best point.
_HOPELESS_IN_FEW, _AGREED = 1e6, 3
# A descent may be crawling after about this many evaluations, which end most in few coordinates:
# if its last steps made less than this share of its decrease, and exceed this share of the scale.
_CRAWL_AFTER, _SLOWED, _SHORT_STEP = 60, 0.3, 1e-3


class DescentsState(Record):
    """The descents, and where to begin the next.

    Attributes:
        origins: Where each began.
        is_scout: Which are scouts, where the problem suits them.
        begun: The tries that began with this epoch.
        fstart: The value at which the very first began.
        queue: The user's starts that are still to come, if any were given.
    """

    iterates: Iterates
    decades: decades.Decades
    differences: differences.Differences | None
    origins: Array
    is_scout: Array | None
    begun: Array
    fstart: Array
    walk: basin_hopping.Walk
    catalogue: minima.Catalogue | None
    queue: starts.Queue | None


class Descents(Search):
    """A try is one descent.

    The first place is also that of the descents from the best point, and the last that of the
    checks of minima and of the leads.
    """

    def __init__(self, task: Task, width: int) -> None:
        n, features = task.box.size, task._features
        self._rule: StepRule = LevenbergMarquardt() if is_fit(features) else QuasiNewton()
        if features.has_constraints:
            self._rule = SQP()
        usual = filled(min(4 * n, max(ROUND_NUMBERS // n, 1)), 8)
        if task.is_costly:
            usual = min(n, 4 if task.has_gradient else 3)
        self._usual = usual = max(2, min(usual, _MOST_NUMBERS // n))
        # By differences, a descent asks for one value and for n in turn.
        self._count = (
            filled(usual, width) if task.has_gradient else max(usual, 2 * width // (n + 1))
        )
        self._listed, self._is_frugal = features.minima, task.is_costly and width == 1
        self.policy = Policy(
            stage=Stage("descending", BLOCK * (1 if task.is_costly else 2), task.has_gradient),
            **shares(task, exact=(1, 1), by_values=(2, 0.3), on_lattice=3),
            points=self._count * (1 if task.has_gradient else min(n + 1, MOST_AXES) / 2),
            least_promise=0.1,
            needs_smoothness=True,
            starts=self._count,
            opens=True,
            finishes=True,
            repairs=features.has_constraints,
        )

    def patience(self, context: Context) -> Patience:
        return patience.of_descents(self._usual, self._usual * self.policy.stage.rounds, context)

    def init(self, context: Context) -> DescentsState:
        """With one descent, from the starting point."""
        best, box, count = context.best, context.box, self._count
        ones, is_first = jnp.ones(count, box.dtype), np.arange(count) == 0
        x, given = best.best[:, None] * ones, context.task._starts
        new = beginnings.fresh(x, best.scale[:, None])
        if given is not None:
            new = beginnings.given(x, box)
        scale = new.scale * box.continuous[:, None] * ones
        first = iterates.init(x, scale, new.length * ones, self._rule.init(count, context))
        state = DescentsState(
            iterates=first.replace(is_running=jnp.asarray(is_first)),
            decades=decades.init(box, count, is_fit(context.task._features)),
            differences=None if context.task.has_gradient else differences.init(count, context),
            origins=jnp.asarray(new.origin * is_first, jnp.int32),
            is_scout=jnp.zeros(count, bool) if scouts.suit(context.task) else None,
            begun=jnp.zeros_like(best.fbest),
            fstart=best.fbest,
            walk=basin_hopping.init(best, count),
            catalogue=minima.init(best.best, self._listed, box) if self._listed else None,
            queue=starts.queue(given, best.best),
        )
        if not is_costly_fit(context.task._features):
            return state
        return _begun(state, new, jnp.asarray(is_first), context)

    def ask(self, key: Array, state: DescentsState, context: Context) -> Ask:
        now, box = state.iterates, context.box
        if state.differences is None:
            return Ask(state.decades.outward(now.trial, box).T, now.is_running)
        points, wanted = differences.ask(state.differences, now, _stencil(state, context))
        points = state.decades.outward(points, box).transpose(2, 0, 1)
        return Ask(points.reshape(-1, box.size), wanted.T.ravel())

    def tell(self, state: DescentsState, answers: Answers, context: Context) -> DescentsState:
        old, table, rule = state.iterates, state.differences, self._rule
        if table is None:
            stretch = jnp.where(state.decades.marks.T, answers.points, 1)
            rows, told = answers.evaluation.chained(stretch), old.is_running
            measured = jax.tree.map(lambda field: jnp.moveaxis(field, 0, -1), rows)
        else:
            table, measured, is_complete = differences.tell(
                table, old, answers.evaluation, _stencil(state, context)
            )
            told = old.is_running & (is_complete | ~rule.accepts(old, measured, context))
            table = table.cleared(told | ~old.is_running)
        new = rule.tell(old, measured, told, state.decades.box(context.box), context)
        if state.is_scout is not None:
            is_over = state.is_scout & scouts.are_slow(new, _rivals(state, context))
            new = new.replace(is_running=new.is_running & ~is_over)
        if is_fit(context.task._features) and state.catalogue is None:
            is_over = self._is_needless(state.replace(iterates=new), context)
            new = new.replace(is_running=new.is_running & ~is_over)
        return state.replace(iterates=new, differences=table)

    def _is_needless(self, state: DescentsState, context: Context) -> Array:
        """What the next review would end. A fit's Jacobian costs too much to wait for that."""
        best, f = context.best, state.iterates.f
        ties = (f >= best.fbest) & (f <= best.fbest + best.margin(context.tol))
        ties &= (context.evidence.hits > 0) & (state.origins != FINISH)
        return ties | self._is_given_up(state, f, context)

    def has_points(self, state: DescentsState) -> Array:
        return jnp.any(state.iterates.is_running)

    def summary(self, state: DescentsState, context: Context) -> Summary:
        now, origins, best = (
            state.decades.seen(state.iterates, context.box),
            state.origins,
            context.best,
        )
        outlook = self._rule.outlook(now)
        # Under constraints a descent comes from outside, and is feasible only at its end.
        may_lead = context.feasibility is not None and outlook < best.fbest
        if state.differences is not None:  # Its differences, or its next point, may be the best.
            is_near = best.is_near(now.x, best.best) | best.is_near(now.trial, best.best)
            may_lead |= is_near & (now.f - best.fbest < jnp.inf)
        is_fresh = (origins == FRESH) | (origins == REMOTE)
        # A scout ends short of its minimum, so it is no sample of the minima.
        is_sample = (origins == FRESH) & (state.is_scout is None or ~state.is_scout)
        arrives = basin_hopping.may_arrive(state.walk, now.f, origins == HOP, context)
        runs = Runs(
            x=now.x,
            f=now.f,
            has_ended=~now.is_running | self._is_given_up(state, outlook, context),
            is_under_way=origins != IDLE,
            is_independent=is_fresh | arrives | (origins == GIVEN),
            is_fresh=is_sample,
            is_young=(origins == FRESH) & (now.steps <= self.policy.stage.rounds),
            is_from_best=origins == FINISH,
            may_lead=may_lead,
            ends_at_tie=state.catalogue is None and origins != FINISH,
            ends_near_minimum=False,
            takes_leads=np.arange(self._count) == self._count - 1,
            is_crawling=_is_crawling(state),
            slope=jnp.where(now.is_first, jnp.inf, jnp.max(jnp.abs(now.gradient), 0)),
        )
        lowest = jnp.argmin(now.f)
        scale = jnp.where((origins <= REMOTE) | (origins == GIVEN), now.scale, 0)[:, lowest]
        return Summary(runs, state.begun, scale, has_effect=jnp.any(now.gradient != 0, 1))

    def _is_given_up(self, state: DescentsState, outlook: Array, context: Context) -> Array:
        """Whether each is too slow to catch its rival, or has had its steps."""
        now, origins, task, fbest = state.iterates, state.origins, context.task, context.best.fbest
        factor: Any = HOPELESS
        if task.has_gradient and task.box.size <= FEW_AXES and not task.limits:
            factor = jnp.where(context.evidence.confirmations < _AGREED, _HOPELESS_IN_FEW, HOPELESS)
        is_hopeless = factor * now.pace < outlook - _rivals(state, context)
        is_hopeless &= now.steps > FEWEST_STEPS
        if (table := state.differences) is not None:  # Its first gain may await its gradient.
            is_hopeless &= (now.pace > 0) | (table.filled == 0)
        # A start of very uneven scales either suits the problem at once or not at all.
        is_remote = (origins == REMOTE) & (now.f > fbest)
        most_steps = _MOST_STEPS + _MOST_STEPS_FOR_EACH * task.box.size
        return is_hopeless | (now.steps >= jnp.where(is_remote, self._rule.trial_steps, most_steps))

    def conclude(
        self, state: DescentsState, outcome: Outcome, context: Context
    ) -> tuple[DescentsState, Needs]:
        now, origins, catalogue, ended = (
            state.iterates,
            state.origins,
            state.catalogue,
            outcome.ended,
        )
        walk, is_over = basin_hopping.walked(
            state.walk, outcome, ended & (origins == HOP), self._usual, context
        )
        following = jnp.where(ended, IDLE, jnp.where((origins == HOP) & is_over, STRAY, origins))
        # The last few are not waited for, unless they lead.
        needs = Needs(epoch=4 * jnp.sum(following != IDLE) > self._count)
        if catalogue is not None:
            is_stuck = ~now.is_running & (origins != REMOTE)
            catalogue = minima.entered(
                catalogue, outcome.runs.x, now.f, ended, is_stuck, context.best
            )
            wants_more = minima.wants_more(catalogue, context.patience)
            needs = Needs(wants_more, needs.epoch | jnp.any(catalogue.unchecked))
        if context.feasibility is not None:
            has_lead = context.feasibility.has_lead(context.best) | jnp.any(following == LEAD)
            needs = needs._replace(epoch=needs.epoch | has_lead)
        if state.queue is not None:
            is_owed = (state.queue.left > 0) | jnp.any(following == GIVEN)
            needs = needs._replace(epoch=needs.epoch | is_owed)
        now = now.replace(is_running=now.is_running & ~ended)
        return state.replace(iterates=now, origins=following, walk=walk, catalogue=catalogue), needs

    def restart(
        self, key: Array, state: DescentsState, plan: Plan, context: Context
    ) -> DescentsState:
        assert plan.starts is not None
        hopping, checking, scouting = random.split(key, 3)
        best, box, place = context.best, context.box, np.arange(self._count)
        new, strides = beginnings.fresh_or_hop(hopping, state.walk, plan.starts, context)
        begins = plan.begins & (state.origins == IDLE)
        if self._is_frugal:  # Descents that share a small budget all end nowhere.
            epochs = place * _EPOCHS_FOR_EACH[context.task.has_gradient]
            begins &= epochs.astype(box.dtype) <= context.epochs
        for_scouts: Flag = False
        if state.is_scout is not None:
            for_scouts, new, strides = scouts.sent(scouting, new, strides, self._usual, context)

        finishes, is_last = plan.must_finish & (place == 0), place == place[-1]
        new, begun = choose(finishes, beginnings.finish(context), new), begins | finishes
        if (catalogue := state.catalogue) is not None:
            checks = (state.origins[-1] == IDLE) & jnp.any(catalogue.unchecked)
            catalogue, beside, reach = minima.checking(checking, catalogue, checks, box)
            check = beginnings.check(beside, reach)
            new, begun = choose(checks & is_last, check, new), begun | (checks & is_last)
        if context.feasibility is not None:
            follows = plan.follows_lead & is_last
            lead = beginnings.lead(context.feasibility.lead, best.scale)
            new, begun = choose(follows, lead, new), begun | follows
        if (queue := state.queue) is not None:
            is_free = (state.origins == IDLE) & ~(begun & (new.origin >= FINISH))
            queue, x, takes = queue.served(is_free, context.task._starts)
            new = choose(takes, beginnings.given(x, box), new)
            begun, begins = begun | takes, begins & ~takes
        if state.is_scout is not None:
            for_scouts &= new.origin <= HOP
            state = state.replace(is_scout=jnp.where(begun, for_scouts, state.is_scout))
        tries = (begins & ~finishes) * jnp.where(for_scouts, scouts.TRY, 1).astype(box.dtype)
        return _begun(state, new, begun, context).replace(
            begun=jnp.sum(tries),
            queue=queue,
            walk=state.walk.replace(has_strode=jnp.where(begun, strides, state.walk.has_strode)),
            catalogue=catalogue,
        )

    def informed(
        self, state: DescentsState, known: Known, is_warm_start: bool, context: Context
    ) -> DescentsState:
        if state.catalogue and known.findings and known.findings.minima:
            return state.replace(
                catalogue=minima.with_known(state.catalogue, known.findings.minima)
            )
        return state

    def repairs(self, state: DescentsState, context: Context) -> Repairs:
        now, model = state.iterates, state.iterates.model
        x = state.decades.outward(now.x, context.box)
        return Repairs(x, now.f, model.multipliers, model.has_multipliers, model.grain)

    def minima(self, state: DescentsState, best: Incumbent) -> Minima | None:
        return (
            None if state.catalogue is None else minima.lowest(state.catalogue, best, self._listed)
        )


def _rivals(state: DescentsState, context: Context) -> Array:
    """The value that each must be able to beat, to be worth going on with."""
    origins = state.origins
    rivals = jnp.where(origins == HOP, state.walk.f, context.best.fbest)
    if state.catalogue is not None:
        rivals = jnp.where(origins == CHECK, jnp.inf, state.catalogue.rival)
    return rivals if state.queue is None else jnp.where(origins == GIVEN, jnp.inf, rivals)


def _stencil(state: DescentsState, context: Context) -> differences.Stencil:
    has_walls = context.feasibility is not None and jnp.any(context.feasibility.walls)
    box = state.decades.box(context.box)
    return differences.stencil(state.iterates, context.best.relative_noise, has_walls, box)


def _is_crawling(state: DescentsState) -> Array:
    now = state.iterates
    is_far = jnp.any(jnp.abs(in_units(now.trial - now.x, now.scale)) > _SHORT_STEP, 0)
    is_late = now.steps * (len(now.x) + 1) >= _CRAWL_AFTER
    return is_far & is_late & (now.pace < _SLOWED * (state.fstart - now.f))


def _begun(state: DescentsState, new: Beginning, begun: Array, context: Context) -> DescentsState:
    """With the `new` descents in the places that have `begun`, in logarithms where those suit."""
    best, column, is_remote = context.best, starts.as_column(context.box), new.origin == REMOTE
    x = once(column.clip(new.x))
    marks = starts.is_small(x, column) & starts.decades_matter(best.best, context.box)
    if context.feasibility is not None:  # Logarithms would bend the constraints that are linear.
        marks &= is_remote
    marks |= column.spans_decades & (x > 0) & is_remote
    if is_costly_fit(context.task._features):
        marks |= column.spans_decades & (column.lower > 0) & ~new.is_uniform
    if context.task._linear is not None:  # They are solved for, whatever their size.
        marks &= ~context.task._linear[:, None]
    is_linear = (new.origin == CHECK) | ((new.origin == FINISH) & (best.finishes_due < FINISHES))
    marks = jnp.where(begun, marks & ~is_linear, state.decades.marks)
    logarithms = state.decades.replace(marks=once(marks))
    x, scale = logarithms.inward(x, new.scale * column.continuous, context.box)
    first = iterates.init(x, scale, new.length, state.iterates.model)
    return state.replace(
        iterates=choose(begun, first, state.iterates),
        decades=logarithms,
        differences=state.differences and state.differences.cleared(begun),
        origins=jnp.where(begun, jnp.asarray(new.origin, jnp.int32), state.origins),
    )

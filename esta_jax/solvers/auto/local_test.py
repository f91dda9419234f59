"""The local test: whether the best point is a minimum. It stays whichever searches are chosen.

A *probe* takes one value in each round of a block, ever farther along one line. It tells how noisy
f is there, how large its changes are, and whether the point is smooth and level. A point passes if
it is, and descents from it have found nothing lower; or if a search that polishes has converged
to it, which shows a minimum on a kink too.

Without descents, only a polish will do. With neither, a *poll* of ever shorter random steps stands
in for the descents. A point that nothing can vouch for does not pass.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.evaluation import lagrangian
from esta_jax.core.protocol import Ask
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon
from esta_jax.solvers.auto import feasibility
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.solvers.auto.search import (
    BLOCK,
    SAMPLING,
    Answers,
    Context,
    Flag,
    Policy,
    Search,
    Stage,
)

# The probe's steps, as powers of epsilon. The first two are nil, and repeat the point. The last two
# are long, and go both ways.
_POWERS = np.array([np.inf, np.inf, 0.97, 0.88, 0.8, 0.7, 0.62, 0.5, 0.4, 0.32, 0.2, 0.2])
_SHORT = 8
# As Python floats, which leave a float32 search in float32.
_SHORT_POWER, _LONG_POWER = float(_POWERS[_SHORT]), float(_POWERS[-1])
# A smallest change above this share of f is a step of the landscape, and not rounding.
_COARSEST = 1e-5
# The rounding of a sum spans this many of its smallest changes.
_GRAINS = 3
# The share of the slope of f that the multipliers may leave at a smooth minimum.
_KKT_RTOL = 1e-3
# The poll's points in a round, and the share of lower ones at which its step stays as it is.
_POLL_ROWS, _POLL_SUCCESS = 8, 0.2
# It has found nothing once its step is this power of epsilon, as a share of the scale.
_POLL_POWER = 0.75
# It is crawling, and gives up, after so many epochs without a gain: at least, and for each axis.
_POLL_EPOCHS, _POLL_EPOCHS_FOR_EACH = 20, 3


class Probe(Record):
    """`changes` are those of f from `fbase`, a multiple of `direction` away from `base`.

    Under constraints it is the Lagrangian, at the same points, that is level at a minimum.
    """

    base: Array
    fbase: Array
    direction: Array
    changes: Array
    lagrangians: Array | None


class Readings(NamedTuple):
    """`depth` is how much f rises around the point: a size for values near 0."""

    noise: Array
    depth: Array
    is_smooth: Array


class Poll(Record):
    """A (1 + λ) evolution strategy. `idle` counts its rounds since the last gain."""

    x: Array
    f: Array
    step: Array
    idle: Array

    @property
    def is_over(self) -> Array:
        return self.step < epsilon(self.x) ** _POLL_POWER


class LocalTestState(Record):
    probe: Probe
    poll: Poll | None


class LocalTest(Search):
    """It has rounds as a search does, but no runs. The review calls on it directly."""

    def __init__(self, searches: Any, stages: Sequence[Stage]) -> None:
        """Each field of the policy of the `searches` has an entry for each of them."""
        # Rounds of its own would be one more loop to compile. It prefers those without gradients.
        hosts = [
            stage for stage in stages if stage.rounds < math.inf and not searches.repairs.any()
        ]
        self.policy = Policy(SAMPLING if SAMPLING in stages or not hosts else hosts[0])
        self._searches = searches
        self._can_finish, self._can_polish = searches.finishes.any(), searches.polishes.any()

    def init(self, context: Context) -> LocalTestState:
        x, fx, zero = context.best.best, context.best.fbest, jnp.zeros_like(context.best.fbest)
        polls = not (self._can_finish or self._can_polish)
        return LocalTestState(
            probe_at(x, fx, x, context.box, context.feasibility is not None),
            Poll(x, fx, zero + epsilon(x) ** _LONG_POWER, zero) if polls else None,
        )

    def ask(self, key: Array, state: LocalTestState, context: Context) -> Ask:
        point, best = probe_point(state.probe, context.turn)[None], context.best
        if (poll := state.poll) is None:
            return Ask(point, (context.turn < BLOCK)[None])
        steps = random.normal(key, (_POLL_ROWS, poll.x.size), poll.x.dtype)
        points = poll.x + poll.step * best.scale * context.box.continuous * steps
        polls = (best.finishes_due > 0) & ~poll.is_over & jnp.any(context.box.continuous)
        return Ask(jnp.vstack([point, points]), jnp.array([~best.is_probed, *[polls] * _POLL_ROWS]))

    def tell(self, state: LocalTestState, answers: Answers, context: Context) -> LocalTestState:
        probe, poll, value, known = state.probe, state.poll, answers.values[0], context.feasibility
        if known is not None:  # From a feasible point it sees f itself, also beyond a limit.
            f, constraints = answers.evaluation.value[0], answers.evaluation.constraints[0]
            value = jnp.where(probe.fbase < feasibility.huge(f), f, value)
            level = lagrangian(known.multipliers, value, constraints)
            probe = probe.replace(lagrangians=_noted(probe.lagrangians, context.turn, level))
        if poll is not None:
            poll = _polled(poll, answers.points[1:], answers.values[1:], context)
        return LocalTestState(probed(probe, context.turn, value), poll)

    def measured(self, state: LocalTestState, took_part: Array, context: Context) -> Incumbent:
        """The incumbent, with what the epoch's probe has shown of it."""
        old = context.best
        new = old.replace(**readings(state.probe)._asdict(), is_probed=jnp.asarray(True))
        return choose(took_part & ~old.is_probed, new, old)

    def judged(
        self,
        state: LocalTestState,
        best: Incumbent,
        old: Incumbent,
        is_polished: Array,
        context: Context,
    ) -> Incumbent:
        """The new incumbent, with how far it has come in the test."""
        is_finished = best.is_polished | is_polished
        best = best.replace(is_polished=is_finished)
        if not self._can_polish:  # Only a probe can pass it, and the last may have come too early.
            is_stale = ~best.is_smooth & (best.fbest < old.fbest)
            best = best.replace(is_probed=best.is_probed & ~is_stale)
        if self._can_finish:
            return best
        if state.poll is not None:
            is_finished = state.poll.is_over & ~_is_behind(state.poll, best, context)
        return best.replace(finishes_due=jnp.where(is_finished, 0, best.finishes_due))

    def must_finish(self, best: Incumbent) -> Flag:
        return best.finishes_due > 0 if self._can_finish else False

    def must_polish(self, best: Incumbent) -> Array:
        return ~best.is_polished & ~(best.is_smooth & self._can_finish) & self._can_polish

    def helpers(self, best: Incumbent, must_finish: Flag, context: Context) -> Array:
        """The searches that it needs."""
        searches, must_polish = self._searches, self.must_polish(best) & best.is_probed
        measuring = self._hosts(context) & ~best.is_probed
        return measuring | (searches.finishes & must_finish) | (searches.polishes & must_polish)

    def restarted(self, key: Array, state: LocalTestState, context: Context) -> LocalTestState:
        best, poll = context.best, state.poll
        direction = best.size * random.symmetric(key, best.best.shape, best.best.dtype)
        is_constrained = context.feasibility is not None
        if poll is not None:
            poll = choose(_is_behind(poll, best, context), self.init(context).poll, poll)
        return LocalTestState(
            probe_at(best.best, best.fbest, direction, context.box, is_constrained), poll
        )

    def is_due(
        self, state: LocalTestState, takes_part: Array, leads: Array, context: Context
    ) -> Array:
        """Whether it takes part in the next epoch. A search that leads is about to move on."""
        best, is_calm, hosts = context.best, ~jnp.any(leads), self._hosts(context)
        probes = ~best.is_probed & jnp.where(jnp.any(hosts), jnp.any(takes_part & hosts), is_calm)
        if state.poll is None:
            return probes
        patience = BLOCK * (_POLL_EPOCHS + _POLL_EPOCHS_FOR_EACH * best.best.size)
        return probes | (is_calm & (best.finishes_due > 0) & (state.poll.idle < patience))

    def _hosts(self, context: Context) -> Array:
        """The searches that look for a plateau beside the probe. With no patience, none does."""
        return self._searches.finds_plateaus & (context.patience > 0)


def probe_at(x: Array, fx: Array, direction: Array, box: Box, is_constrained: bool) -> Probe:
    """It keeps to any bound that `x` lies on: off a bound, f may rise by a hundred decades."""
    room = jnp.minimum(x - box.lower, box.upper - x)
    is_inside = room > epsilon(x) ** _LONG_POWER * jnp.abs(direction)
    direction, zeros = (
        jnp.where(is_inside & box.continuous, direction, 0),
        jnp.zeros(BLOCK, x.dtype),
    )
    return Probe(x, fx, direction, zeros, zeros if is_constrained else None)


def probe_point(probe: Probe, turn: Array) -> Array:
    steps = epsilon(probe.base) ** _POWERS * np.append(np.ones(BLOCK - 1), -1)
    step = lax.dynamic_index_in_dim(jnp.asarray(steps, probe.base.dtype), turn, 0, False)
    return probe.base + step * probe.direction


def probed(probe: Probe, turn: Array, value: Array) -> Probe:
    change = jnp.where(value < jnp.inf, jnp.abs(value - probe.fbase), 0)
    return probe.replace(changes=_noted(probe.changes, turn, change))


def readings(probe: Probe) -> Readings:
    changes, eps = probe.changes, epsilon(probe.changes)
    long = jnp.minimum(changes[-1], changes[-2])
    depth = long / eps**_LONG_POWER
    grain = jnp.min(jnp.where((changes > 0) & (np.inf > _POWERS), changes, jnp.inf))
    grain = jnp.where(grain <= _COARSEST * (jnp.abs(probe.fbase) + depth), grain, 0)
    noise = jnp.maximum(jnp.maximum(changes[0], changes[1]), _GRAINS * grain)
    # The change grows with the step on a kink, and with its square at a smooth minimum.
    ratio = eps ** (_SHORT_POWER - _LONG_POWER)
    short, allowed = changes[_SHORT], noise
    if probe.lagrangians is not None:
        allowed += _KKT_RTOL * short
        changes = jnp.nan_to_num(jnp.abs(probe.lagrangians - probe.lagrangians[0]), posinf=0)
        short, long = changes[_SHORT], jnp.maximum(changes[-1], changes[-2])
    return Readings(noise, depth, short <= ratio**1.4 * long + allowed)


def _noted(values: Any, turn: Array, value: Array) -> Array:
    return jnp.where(np.arange(BLOCK) == turn, value, values)


def _polled(old: Poll, points: Array, values: Array, context: Context) -> Poll:
    """By Rechenberg's rule of one success in five."""
    row, success = jnp.argmin(values), jnp.mean(values < old.f, dtype=values.dtype)
    new = choose(values[row] < old.f, old.replace(x=points[row], f=values[row]), old)
    gains = new.f < old.f - context.best.margin(context.tol)
    step = jnp.minimum(old.step * jnp.exp(2 * (success - _POLL_SUCCESS)), 1)
    return new.replace(step=step, idle=jnp.where(gains, 0, old.idle + 1))


def _is_behind(poll: Poll, best: Incumbent, context: Context) -> Array:
    """Whether a search has found a lower point than the poll's."""
    return best.fbest < poll.f - best.margin(context.tol)

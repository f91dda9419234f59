"""ESTA with several incumbents that share an archive. The design is ours, and not the paper's."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax import operators
from esta_jax.core import checks, random
from esta_jax.core.archive import Archive
from esta_jax.core.box import Box
from esta_jax.core.protocol import STALL, Ask, Batch, Known, Phase, Solver, Task
from esta_jax.core.pytree import Record
from esta_jax.core.state import State
from esta_jax.solvers.efficient import PUBLISHED_ACCURACY, accuracy

_MOST_MEMBERS = 100_000
# One member is left after this many times n + 2 iterations.
_RACE = 10
# The best third of the members lead the others.
_LEADERS = 3
# The archive keeps so many points for each member in the race, and so many for each coordinate.
# With fewer, the members gather too soon, and the last cannot follow a narrow valley.
_POINTS_PER_MEMBER, _POINTS_PER_COORDINATE, _MOST_FOR_COORDINATES = 8, 3, 1000
# A member's alpha at the start, and the share of it that is left after a batch with no long step.
_FIRST_ALPHA, _DECAY = 0.5, 0.95
_BETA = _DELTA = 2.0  # As in ESTA.
# Additive axesion's deviation is log-uniform between the box's width and this share of it.
_SHORTEST_JUMP = 1e-3
# The share of translations toward a leader that have r = 1, and so lead from minimum to minimum.
_WHOLE_STEPS = 0.25
# They move up to this share of the coordinates. With more, all members end in the leader's basin.
_MOST_MOVED = 0.5


class Members(Record):
    """The members, lowest first. The first `racing` still draw candidates.

    Attributes:
        alpha: Each member's factor, as a share of the box's half-width.
        fstart: The lowest value at the start of this iteration.
    """

    phase: Array
    nit: Array
    points: Array
    values: Array
    alpha: Array
    racing: Array
    archive: Archive
    fstart: Array
    converged: Array

    @property
    def best(self) -> Array:
        return self.points[..., 0, :]

    @property
    def fbest(self) -> Array:
        return self.values[..., 0]

    @property
    def owners(self) -> Array:
        """The member that draws each row of a batch. Those in the race share the rows evenly."""
        return lax.iota(jnp.int32, len(self.values))[::-1] % self.racing


class Rows(NamedTuple):
    """What an operator works from, with a row for each candidate.

    Around `origin`, whose factors are 1, the paper's operators give unit steps.
    """

    x: Array
    radius: Array
    state: Members
    origin: State
    box: Box


def rotation(key: Array, rows: Rows) -> Array:
    return rows.radius * operators.rotation(key, rows.origin, len(rows.x))


def expansion(key: Array, rows: Rows) -> Array:
    z = operators.expansion(key, rows.origin, len(rows.x), additive=True)
    return rows.radius * z / rows.box.size**0.5


def axesion(key: Array, rows: Rows) -> Array:
    """The multiplicative form measures from an archived point, so that 0 is no special place."""
    step, anchor, form, length = random.split(key, 4)
    count, dtype = len(rows.x), rows.box.dtype
    relative = _DELTA * (rows.x - rows.state.archive.sample(anchor, count))
    share = _SHORTEST_JUMP ** random.uniform(length, (count, 1), dtype)
    absolute = 2 * share * _half_width(rows.box)
    scale = jnp.where(random.uniform(form, (count, 1), dtype) < 0.5, relative, absolute)
    return scale * operators.axesion(step, rows.origin, count, additive=True)


def translation(key: Array, rows: Rows) -> Array:
    """In second order alone. The first would put members on top of each other."""
    return _BETA * operators.predictive_translation(key, rows.origin, len(rows.x), order=2)


def toward_leader(key: Array, rows: Rows) -> Array:
    """`r (leader - x + A[i] - A[j])`: both orders at once, in a random share of the coordinates."""
    who, head, tail, length, how_many, which = random.split(key, 6)
    state, count, dtype = rows.state, len(rows.x), rows.box.dtype
    leader = state.points[random.integers(who, (count,), -(-state.racing // _LEADERS))]
    trend = state.archive.sample(head, count) - state.archive.sample(tail, count)
    r = jnp.minimum(random.uniform(length, (count, 1), dtype) / (1 - _WHOLE_STEPS), 1)
    lots = random.uniform(which, rows.x.shape, dtype)
    share = _MOST_MOVED * random.uniform(how_many, (count, 1), dtype)
    moved = lots <= jnp.maximum(share, lots.min(1, keepdims=True))  # At least one.
    return jnp.where(moved, r * (leader - rows.x + trend), 0)


_ITERATION = (rotation, expansion, axesion, translation, toward_leader, toward_leader)


@dataclasses.dataclass(frozen=True)
class PopulationESTA(Solver):
    """Our population form of ESTA, for functions with many minima. It is not a published method.

    One iteration is rotation, expansion, axesion and three predictive translations: `6 * members`
    evaluations. The worst members leave one by one, and the others take over their candidates. It
    stops when an iteration lowers f by no more than machine epsilon, and every remaining member's
    rotation has come down to `tol`.

    Args:
        members: The incumbents at the start, and the candidates for each operator.
        tol: The accuracy, as for `ESTA`. `None` turns the stopping rule off.
        boundary: `"redraw"` or `"clip"`, as for `ESTA`.
    """

    members: int = 60
    tol: float | None = PUBLISHED_ACCURACY
    boundary: str = "redraw"

    def __post_init__(self) -> None:
        self._settle(
            members=checks.integer("members", self.members, 2, _MOST_MEMBERS),
            tol=None if self.tol is None else checks.positive_setting("tol", self.tol),
            boundary=checks.one_of("boundary", self.boundary, ("redraw", "clip")),
        )

    @property
    def stops_itself(self) -> bool:
        return self.tol is not None

    def done(self, state: Members) -> Array:
        return state.converged & self.stops_itself

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Members:
        """Uniform members that await their values, after the starting point."""
        return Members(
            phase=jnp.int32(0),
            nit=jnp.int32(0),
            points=task.box.sample(key, (self.members,)).at[0].set(x),
            values=jnp.full(self.members, jnp.inf, x.dtype).at[0].set(fx),
            alpha=jnp.full(self.members, _FIRST_ALPHA, x.dtype),
            racing=jnp.int32(self.members),
            archive=Archive.create(x, _archived(self.members, x.size) + self.members),
            fstart=fx,
            converged=jnp.asarray(False),
        )

    def _warm_start(self, state: Members, known: Known, task: Task) -> Members:
        """The lowest of the user's starts take the place of uniform members."""
        if task._starts is None or known.points is None or known.values is None:
            return state
        points, values = (table[: len(task._starts)] for table in (known.points, known.values))
        values = jnp.where((values < jnp.inf) & jnp.any(points != state.best, 1), values, jnp.inf)
        # The sort is stable, so a start without a value yields to a uniform member.
        points, values = jnp.vstack([state.points, points]), jnp.append(state.values, values)
        kept = jnp.argsort(values, stable=True)[: self.members]
        archive = state.archive.extend(points[kept[1:]], values[kept[1:]] < jnp.inf)
        return state.replace(points=points[kept], values=values[kept], archive=archive)

    def phases(self, task: Task) -> Sequence[Phase]:
        """Phase 0 evaluates the first members. All share one `tell`, which spares a branch."""
        asks = {draw: functools.partial(self._ask, draw) for draw in _ITERATION}
        return [Phase(_ask_first, self._tell), *(Phase(asks[d], self._tell) for d in _ITERATION)]

    def _ask(
        self, draw: Callable[[Array, Rows], Array], key: Array, state: Members, task: Task
    ) -> Ask:
        drawing, redraw = random.split(key)
        box, x = task.box, state.points[state.owners]
        radius = state.alpha[state.owners, None] * _half_width(box)
        origin = State.create(jnp.zeros_like(x[0]), 0, factor=1).replace(archive=state.archive)
        points = x + draw(drawing, Rows(x, radius, state, origin, box))
        return Ask(box.redraw(redraw, points) if self.boundary == "redraw" else points)

    def _tell(self, key: Array, state: Members, batch: Batch, task: Task) -> Members:
        box = task.box
        state = _select(state, batch, box)
        ends = state.phase == len(_ITERATION)
        nit, race = state.nit + ends, _RACE * (box.size + 2)
        gone = jnp.minimum(nit, race).astype(box.dtype) / race * (self.members - 1)
        racing = self.members - gone.astype(jnp.int32)
        radius = jnp.max(state.alpha[state.owners]) * jnp.max(_half_width(box))
        stalled = ~(state.fstart - state.fbest > STALL)
        return state.replace(
            phase=jnp.where(ends, 1, state.phase + 1),
            nit=nit,
            racing=racing,
            archive=state.archive.newest(_archived(racing, box.size)),
            fstart=jnp.where(ends, state.fbest, state.fstart),
            converged=ends & stalled & (radius <= accuracy(self.tol, box.dtype)),
        )


def _ask_first(key: Array, state: Members, task: Task) -> Ask:
    """In the order of `owners`, which puts the members without a value first."""
    return Ask(state.points[::-1], jnp.sum(state.values == jnp.inf))


def _select(state: Members, batch: Batch, box: Box) -> Members:
    """Move each member to its lowest candidate if that is lower, archive it, and rank them."""
    count, owners = len(state.values), state.owners
    lowest = jax.ops.segment_min(batch.values, owners, count)
    rows = jnp.where(batch.values == lowest[owners], lax.iota(jnp.int32, count), 0)
    moves = lowest < state.values
    found = batch.points[jax.ops.segment_max(rows, owners, count)]
    points = jnp.where(moves[:, None], found, state.points)
    values = jnp.where(moves, lowest, state.values)
    # As in ESTA, alpha follows the step. A few candidates prove little, so it falls only slowly.
    half_width = jnp.maximum(_half_width(box), jnp.finfo(box.dtype).tiny)
    step = jnp.max(jnp.abs(points - state.points) / half_width, 1)
    alpha = jnp.clip(step, _DECAY * state.alpha, 1)
    order = jnp.argsort(values, stable=True)
    return state.replace(
        points=points[order],
        values=values[order],
        alpha=alpha[order],
        archive=state.archive.extend(points, moves),
    )


def _archived(members: Any, n: int) -> Any:
    """How many points the archive keeps while so many members are in the race."""
    return _POINTS_PER_MEMBER * members + min(_POINTS_PER_COORDINATE * n, _MOST_FOR_COORDINATES)


def _half_width(box: Box) -> Array:
    return box.high / 2 - box.low / 2  # The width could overflow.

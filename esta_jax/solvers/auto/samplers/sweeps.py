"""A sweep: axesion with a line search in the basin that each jump lands in. It takes one block.

Each row owns one axis. It jumps along it, and then closes in on the bottom of that basin, so that
basins are compared by their minima. In the last round, the moves that paid are tried together,
which on a separable problem mends every coordinate at once.

Its jumps also show a plateau, where some coordinates have no effect. A peak far from the data has
no height, place or width that matters, and changing one at a time shows nothing. So the next sweeps
also draw all such coordinates again, together.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from esta_jax import operators
from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Task
from esta_jax.core.pytree import Record
from esta_jax.core.state import State
from esta_jax.core.units import box_scale, epsilon, in_units, reflect
from esta_jax.solvers.auto.samplers import line_search
from esta_jax.solvers.auto.search import (
    BLOCK,
    MOST_AXES,
    ROUND_NUMBERS,
    Answers,
    Context,
    Plan,
    Policy,
    Runs,
    Search,
    Summary,
    is_large,
    shares,
)
from esta_jax.solvers.auto.stopping import Patience
from esta_jax.xla.fusion import once

# The sweeps of all axes that its patience asks for: of each that runs side by side, or in all.
_IF_NOVEL, _IF_ALONE, _IF_ALONE_AND_COSTLY = 8, 25, 6
# The rounds that jump: both ways, and then once at another length.
_JUMPS = 3
# The jumps span this many orders of magnitude below the side of the box.
_DECADES = 3.0
# This share of them repeat one that has paid, which may be the period of the landscape.
_REPEATED = 0.4
# The points that seek a way off a plateau. One in a thousand finds a narrow peak in a wide box.
_REDRAWS = 8000
# Half of their coordinates are uniform, and the others up to this many decades below their bound.
_REDRAWN_DECADES = 6


class Sweep(Record):
    """The tables have a row for each copy, and a column for each axis.

    Attributes:
        base: The point that all rows move from.
        fbase: Its value.
        first_axis: The axis of the first column. Beyond `MOST_AXES`, sweeps take turns.
        landings: Where the jumps land.
        flanding: The values at the last of them.
        basin: How far around its landing a row searches.
        paid: The last jump that paid in each row, in units of its scale, or 0.
        lowest: The lowest value of this sweep.
    """

    base: Array
    fbase: Array
    first_axis: Array
    landings: Array
    flanding: Array
    basin: Array
    lines: line_search.Line
    paid: Array
    lowest: Array

    @property
    def axes(self) -> Array:
        columns, n = lax.iota(jnp.int32, self.basin.shape[1]), self.base.size
        return columns if len(columns) == n else (self.first_axis + columns) % n

    def own(self, vector: Array) -> Array:
        """The entries of a vector that belong to the columns."""
        return vector if self.basin.shape[1] == len(vector) else vector[self.axes]

    def spread(self, table: Array, rest: Array) -> Array:
        """The inverse of `own`, along the last axis. Other coordinates are those of `rest`."""
        columns, n = table.shape[-1], len(rest)
        if columns == n:
            return table
        column = (lax.iota(jnp.int32, n) - self.first_axis) % n
        return jnp.where(column < columns, jnp.take(table, column, -1, mode="clip"), rest)


class Sweeps(Search):
    """A try is one line search along each of up to `MOST_AXES` axes."""

    def __init__(self, task: Task, width: int) -> None:
        n, axes = task.box.size, min(task.box.size, MOST_AXES)
        self._usual = usual = 1 if task.is_costly else math.ceil(ROUND_NUMBERS / 5 / max(n, 6))
        self._shape = max(usual, width // axes), axes
        self._blocks = n / axes  # For one line search along every axis.
        self._redraws = max(1, min(ROUND_NUMBERS // 2 // n, 32))
        self.policy = Policy(
            **shares(task, exact=(0.8, 1), by_values=(0.5, 0.5), on_lattice=1),
            # It may end a long descent at one stroke.
            least_share=0 if task.is_costly or is_large(task) else 0.2,
            points=math.prod(self._shape),
            outdoes=True,  # Its wins are a sign of a separable problem.
            share_behind_finisher=0.1,  # It starts from the point that is about to be replaced.
            must_earn=is_large(task),
            finds_plateaus=not is_large(task),
        )

    def patience(self, context: Context) -> Patience:
        task, on_plateau = context.task, _REDRAWS / (BLOCK * max(self._redraws, 16))
        least = 0 if is_large(task) else self._blocks
        if_alone = _IF_ALONE_AND_COSTLY if task.is_costly else _IF_ALONE * self._usual
        return Patience(
            least=least + context.best.flatness * on_plateau * self._shape[0],
            if_novel=_IF_NOVEL * self._usual * self._blocks,
            if_alone=if_alone * self._blocks,
        )

    def init(self, context: Context) -> Sweep:
        x = context.best.best
        table, zero = jnp.zeros(self._shape, x.dtype), jnp.zeros((), x.dtype)
        landings, lines = jnp.tile(table, (_JUMPS, 1, 1)), line_search.init(*[table] * 3)
        return Sweep(
            x, zero - jnp.inf, jnp.int32(0), landings, table, table, lines, table, zero + jnp.inf
        )

    def ask(self, key: Array, sweep: Sweep, context: Context) -> Ask:
        moves, inert = _moves(sweep, context.turn, context.box), context.best.inert
        points = jnp.vstack(
            [moves.points, redraws(key, sweep.base, inert, self._redraws, context.box)]
        )
        wanted = jnp.append(moves.wanted, jnp.full(self._redraws, jnp.any(inert)))
        return Ask(points, wanted, moves.memo)

    def tell(self, sweep: Sweep, answers: Answers, context: Context) -> Sweep:
        """A redraw that is lower becomes the best point, and the searches go on from that."""
        return _told(sweep, context.turn, answers.values[: -self._redraws], answers.memo)

    def summary(self, sweep: Sweep, context: Context) -> Summary:
        best, eps = context.best, epsilon(sweep.base)
        inert = _inert_axes(sweep, eps**0.2 * best.size, 4 * eps * jnp.abs(sweep.fbase))
        runs = Runs(sweep.base, sweep.lowest, has_ended=True)
        return Summary(runs, self._shape[0], inert=inert & context.box.continuous)

    def restart(self, key: Array, sweep: Sweep, plan: Plan, context: Context) -> Sweep:
        """Half of the sweeps keep to the scale at which the best point was found."""
        (choosing, jumping), best, box = random.split(key), context.best, context.box
        is_own = box.closed & (random.uniform(choosing) < 0.5)
        scale = jnp.where(is_own, best.scale, box_scale(box, best.best))
        return _restarted(jumping, sweep, best, scale, box)


def redraws(key: Array, best: Array, inert: Array, rows: int, box: Box) -> Array:
    """The best point, with its `inert` coordinates drawn again."""
    u, kind = random.uniform(key, (2, rows, best.size), box.dtype)
    zero = jnp.clip(0, box.lower, box.upper)
    shrink = jnp.exp(-math.log(10) * _REDRAWN_DECADES * jnp.maximum(2 * kind - 1, 0))
    return jnp.where(inert, zero + (box.low * (1 - u) + box.high * u - zero) * shrink, best)


def _restarted(key: Array, old: Sweep, state: State, scale: Array, box: Box) -> Sweep:
    """The next sweep, from the best point of `state`."""
    jumping, drawing = random.split(key)
    shape = copies, columns = old.basin.shape
    u = once(random.uniform(drawing, (4, *shape), box.dtype))
    moved = jnp.abs(in_units(old.lines.x - old.own(old.base), old.own(scale)))
    paid = jnp.where((old.lines.f < old.fbase) & (moved > 10**-_DECADES), moved, old.paid)

    new = old.replace(base=state.best, first_axis=(old.first_axis + columns) % box.size)
    base, own_scale, axes = new.own(state.best), new.own(scale), new.axes
    delta = own_scale * jnp.exp(-math.log(10) * _DECADES * u[0])
    each = jnp.broadcast_to(axes, shape).ravel()
    jumps = operators.axesion_moves(jumping, state.replace(delta=delta.ravel()), each, True)
    jump = once(jumps).reshape(shape) - base
    known = paid.ravel()[(u[1] * (copies * columns)).astype(jnp.int32)] * own_scale
    jump = jnp.where((known > 0) & (u[2] < _REPEATED), known, jump)
    if box.integer is not None:
        jump = jnp.where(new.own(box.integer) & (jnp.abs(jump) < 1), jnp.sign(jump), jump)
    jump = once(jump)
    offsets = jnp.stack([jump, -jump, jump * (4 * u[3] - 2 + jnp.sign(u[3] - 0.5) / 2)])
    sides = box if columns == box.size else box.at(axes)
    return new.replace(
        fbase=state.fbest,
        landings=sides.clip(reflect(base + offsets, sides)),
        basin=jnp.abs(jump) * 0.4 * jnp.exp(-3 * (u[2] * 5 % 1) ** 2),
        lines=old.lines.replace(f=jnp.full_like(old.lines.f, jnp.inf)),
        paid=paid,
        lowest=jnp.full_like(old.lowest, jnp.inf),
    )


def _moves(sweep: Sweep, turn: Array, box: Box) -> Ask:
    """The memo has each row's place on its axis."""
    lines, base = sweep.lines, sweep.own(sweep.base)
    landing = lax.dynamic_index_in_dim(sweep.landings, turn, 0, False, allow_negative_indices=False)
    sides = box if len(base) == box.size else box.at(sweep.axes)
    place = once(sides.clip(jnp.where(turn < _JUMPS, landing, line_search.ask(lines))))
    is_own = jnp.eye(len(base), dtype=bool)
    single = jnp.where(is_own, place[..., None], base)

    # In the last round, a row makes its own move and every better one.
    lowest = jnp.min(lines.f, 0)
    winners = jnp.max(jnp.where(lines.f == lowest, lines.x, -jnp.inf), 0)
    joint = jnp.where((lowest <= lowest[:, None]) & (lowest < sweep.fbase), winners, base)
    is_last = turn == BLOCK - 1
    points = sweep.spread(jnp.where(is_last, joint, single), sweep.base)
    wanted = jnp.where(is_last, (lines.f == lowest) & (lowest < sweep.fbase), place != base)
    wanted |= jnp.all(box.lower == box.upper)  # A budget must run out even in a box of one point.
    return Ask(points.reshape(-1, box.size), wanted.ravel(), place)


def _told(sweep: Sweep, turn: Array, values: Array, place: Array) -> Sweep:
    f = values.reshape(place.shape)
    landed = line_search.init(place, f, sweep.basin)
    jumped = choose((turn == 0) | (f < sweep.lines.f), landed, sweep.lines)
    # A row that was not evaluated stands at the base, or belongs to the last round.
    searched = line_search.tell(sweep.lines, place, jnp.where(turn < BLOCK - 1, f, jnp.inf))
    return sweep.replace(
        lines=choose(turn < _JUMPS, jumped, searched),
        flanding=jnp.where(turn == _JUMPS - 1, f, sweep.flanding),
        lowest=jnp.minimum(sweep.lowest, jnp.min(f)),
    )


def _inert_axes(sweep: Sweep, least_jump: Array, rounding: Array) -> Array:
    """The axes along which a jump of at least `least_jump` left f as it was."""
    is_long = jnp.abs(sweep.landings[-1] - sweep.own(sweep.base)) > sweep.own(least_jump)
    is_level = jnp.abs(sweep.flanding - sweep.fbase) <= rounding
    return sweep.spread(jnp.any(is_long & is_level, 0), jnp.zeros(sweep.base.shape, bool))

"""Axesion with a line search, followed by predictive translation.

Each row of a batch owns one axis. It jumps along it, and then closes in on the bottom of the basin
that it landed in, so that basins are compared by their minima. All the moves that paid are then
tried together, which on a separable problem mends every coordinate at once. After the last axis,
translation repeats the whole sweep's step. On a rough landscape, where no descent can finish the
job, a sweep that paid is followed by ever finer ones.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.lanes import choose
from esta_jax.core.protocol import Ask, Batch
from esta_jax.core.pytree import Record
from esta_jax.core.units import in_units, reflect
from esta_jax.solvers.auto import line

_JUMPS = 3
_STEPS = _JUMPS + 7
_DECADES = 3.5
_MULTIPLES = 6
_REFINEMENTS = 24

SEARCH, COMBINE, TRANSLATE, ENDED = range(4)


class Axes(Record):
    """One sweep over all axes.

    Attributes:
        base: The point that the rows move from.
        fbase: Its value.
        origin: Where the sweep began.
        scale: Each coordinate's unit of length.
        lines: Each row's search along its axis.
        jump: How far each row jumps this time, in units of `scale`.
        basin: How far around its landing it looks.
        paid_jump: The last jump that paid in each row, or 0. It outlives the sweep.
        paid_basin: The `basin` of that jump.
        reach: How far each row looks in a refining sweep.
        refinements: Refining sweeps begun, or -1 if there are to be none.
        first_axis: The axis of row 0.
        step: Batches since the rows took their axes.
        stage: What the next batch is for.
    """

    base: Array
    fbase: Array
    origin: Array
    scale: Array
    lines: line.Line
    jump: Array
    basin: Array
    paid_jump: Array
    paid_basin: Array
    reach: Array
    refinements: Array
    first_axis: Array
    step: Array
    stage: Array

    @property
    def axis(self) -> Array:
        return (self.first_axis + lax.iota(jnp.int32, self.jump.size)) % self.base.size


def count_rows(n: int) -> int:
    """Enough rows to fill a batch, and a whole number of batches to a sweep."""
    return n * math.ceil(12 / n) if n < 12 else math.ceil(n / math.ceil(n / 128))


def create(x: Array) -> Axes:
    rows, zero = jnp.zeros(count_rows(x.size), x.dtype), jnp.int32(0)
    lines = line.begin(rows, rows, rows)
    return Axes(x, x[0], x, x, lines, rows, rows, rows, rows, rows, zero, zero, zero, zero)


def begin(axes: Axes, x: Array, fx: Array, scale: Array, refine: Array) -> Axes:
    zero = jnp.int32(0)
    return axes.replace(
        base=x,
        fbase=fx,
        origin=x,
        scale=scale,
        refinements=jnp.where(refine, zero, -1),
        first_axis=zero,
        step=zero,
        stage=zero + SEARCH,
    )


def ask_search(key: Array, axes: Axes, box: Box) -> Ask:
    """A jump in the first few batches, and then a step of the line search."""
    plan, side, length = random.split(key, 3)
    planned = choose(axes.refinements > 0, (axes.reach, 1.5 * axes.reach), _draw_jumps(plan, axes))
    jump, basin = choose(axes.step == 0, planned, (axes.jump, axes.basin))
    # Both directions at exactly this length first: it may be the period of the landscape.
    sign = jnp.where(axes.step == 0, 1, -1)
    stray = jnp.sign(random.symmetric(side, jump.shape)) * 2 ** random.symmetric(length, jump.shape)
    offset = jump * jnp.where(axes.step < 2, sign, stray).astype(jump.dtype)
    offset *= axes.scale[axes.axis]
    if box.whole is not None:
        offset = jnp.where(box.whole[axes.axis] & (jnp.abs(offset) < 1), jnp.sign(offset), offset)
    landing = reflect(axes.base[axes.axis] + offset, box.at(axes.axis))
    position = jnp.where(axes.step < _JUMPS, landing, line.ask(axes.lines))
    position = box.at(axes.axis).clip(position)
    moved = lax.iota(jnp.int32, axes.base.size) == axes.axis[:, None]
    return Ask(jnp.where(moved, position[:, None], axes.base), memo=(position, jump, basin))


def tell_search(axes: Axes, values: Array, memo: tuple[Array, ...]) -> Axes:
    position, jump, basin = memo
    landed = line.begin(position, values, basin * axes.scale[axes.axis])
    landed = choose((axes.step == 0) | (values < axes.lines.f), landed, axes.lines)
    lines = choose(axes.step < _JUMPS, landed, line.tell(axes.lines, position, values))
    axes = axes.replace(lines=lines, jump=jump, basin=basin, step=axes.step + 1)
    return axes.replace(stage=jnp.where(axes.step < _STEPS, SEARCH, COMBINE).astype(jnp.int32))


def ask_combine(axes: Axes) -> Ask:
    """Row k makes the k + 2 best moves at once."""
    f, axis, rows = axes.lines.f, axes.axis, lax.iota(jnp.int32, axes.jump.size)
    ahead = (f < f[:, None]) | ((f == f[:, None]) & (rows < rows[:, None]))
    wins = (f < axes.fbase) & ~jnp.any(ahead & (axis == axis[:, None]), axis=1)
    place = jnp.sum(ahead & wins, axis=1, dtype=jnp.int32)
    owns = wins[:, None] & (axis[:, None] == lax.iota(jnp.int32, axes.base.size))
    moved = jnp.sum(jnp.where(owns, axes.lines.x[:, None], 0), axis=0)
    turn = jnp.min(jnp.where(owns, place[:, None], len(rows) + 1), axis=0)
    count = jnp.maximum(jnp.sum(wins, dtype=jnp.int32) - 1, 0)
    return Ask(jnp.where(turn <= rows[:, None] + 1, moved, axes.base), count)


def tell_combine(axes: Axes, batch: Batch) -> Axes:
    """Go on from the lowest point so far, and remember the jumps that paid."""
    row = lax.argmin(axes.lines.f, 0, jnp.int32)
    moved = lax.iota(jnp.int32, axes.base.size) == axes.axis[row]
    single = jnp.where(moved, axes.lines.x[row], axes.base), axes.lines.f[row]
    lead, flead = _lower(_lower((axes.base, axes.fbase), single), (batch.best, batch.fbest))
    distance = jnp.abs(in_units(axes.lines.x - axes.base[axes.axis], axes.scale[axes.axis]))
    distance, refining = jnp.where(axes.lines.f < axes.fbase, distance, 0), axes.refinements > 0
    paid = (distance > axes.jump / 4) & ~refining
    closer = jnp.maximum(distance / 3, axes.jump / 8)
    reach = jnp.where(distance > 2 * axes.jump, 3 * axes.jump, closer)
    first_axis = axes.first_axis + axes.jump.size
    after_sweep = jnp.where(jnp.any(lead != axes.origin), TRANSLATE, ENDED)
    return axes.replace(
        base=lead,
        fbase=flead,
        paid_jump=jnp.where(paid, distance, axes.paid_jump),
        paid_basin=jnp.where(paid, axes.basin, axes.paid_basin),
        reach=jnp.where(refining, reach, 0.1),
        first_axis=first_axis,
        step=jnp.int32(0),
        stage=jnp.where(first_axis < lead.size, SEARCH, after_sweep).astype(jnp.int32),
    )


def ask_translate(axes: Axes) -> Ask:
    """Whole multiples of the sweep's step: in a lattice of basins they land on the lattice."""
    beta = 2.0 ** np.minimum(np.arange(axes.jump.size), _MULTIPLES)
    return Ask(
        axes.base + beta.astype(axes.base.dtype)[:, None] * (axes.base - axes.origin), _MULTIPLES
    )


def tell_translate(axes: Axes, batch: Batch) -> Axes:
    """Go on to a refining sweep from the lowest point, if one is to be made."""
    lead, flead = _lower((axes.base, axes.fbase), (batch.best, batch.fbest))
    wanted = (axes.refinements >= 0) & (axes.refinements < _REFINEMENTS)
    again = axes.replace(base=lead, fbase=flead, origin=lead, first_axis=jnp.int32(0))
    stage = jnp.where(wanted, SEARCH, ENDED).astype(jnp.int32)
    return again.replace(refinements=axes.refinements + 1, stage=stage)


def _lower(old: tuple[Array, Array], new: tuple[Array, Array]) -> tuple[Array, Array]:
    return choose(new[1] < old[1], new, old)


def _draw_jumps(key: Array, axes: Axes) -> tuple[Array, Array]:
    """Half are of any order of magnitude. The others build on a jump that paid in some row."""
    size, narrowing, donor, reuse, multiple = random.split(key, 5)
    shape, dtype = axes.jump.shape, axes.jump.dtype
    jump = 1.5 * jnp.exp(-math.log(10) * _DECADES * random.uniform(size, shape, dtype))
    basin = jump * 0.4 * jnp.exp(-3 * random.uniform(narrowing, shape, dtype) ** 2)
    row = random.integers(donor, shape, shape[0])
    factor = jnp.asarray([1, 1, 1, 0.5, 2, 3], dtype)[random.integers(multiple, shape, 6)]
    known = jnp.minimum(axes.paid_jump[row] * factor, 1.5)
    reused = (known > 0) & (random.uniform(reuse, shape) < 0.5)
    return choose(reused, (known, jnp.minimum(axes.paid_basin[row], 0.4 * known)), (jump, basin))

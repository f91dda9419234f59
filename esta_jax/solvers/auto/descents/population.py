"""The population of descents: a round takes one step of each, in one batch.

With exact gradients a lane wants one row. By differences it wants one for its trial point, and only
if that is lower, n or 2n more. The lanes' rows are packed to the front, over as many rounds as it
takes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Batch
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon
from esta_jax.solvers.auto.descents import curvature, descent, marquardt
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.xla.fusion import counted_once

# What a lane is doing: nothing; a descent from a fresh start, from one of very uneven scales, after
# a hop, from the incumbent, or from beside a minimum that is to be listed.
IDLE, RESTART, REMOTE, HOP, FINISH, CHECK = range(6)

# Beyond this many numbers in all lanes, a lane's own vectors fill the processor.
_NUMBERS = 2048
_LANES, _LANES_BY_DIFFERENCES, _MOST_ROWS = 8, 4, 128
# A descent whose recent decrease is within this many margins is not merely passing a value.
_RESTING = 1e4
_CHANCES = 4


class Differences(Record):
    """Each lane's f at its trial point, beyond it on each axis, and before. `taken` are in."""

    values: Array
    taken: Array


class Population(Record):
    """The lanes.

    Attributes:
        job: What each is doing.
        ended: Which have ended, and are yet to be entered.
        turn: The number of its restart or hop, which decides the form of that.
        differences: `None` where gradients are exact.
    """

    descent: descent.Descent
    job: Array
    ended: Array
    turn: Array
    differences: Differences | None

    @property
    def busy(self) -> Array:
        return self.job != IDLE


def create(x: Array, scale: Array, limit: int, exact: bool, has_matrix: bool = False) -> Population:
    """One descent from `x`, and idle lanes."""
    lanes = max(2, min(_LANES if exact else _LANES_BY_DIFFERENCES, _NUMBERS // x.size))
    ones, zeros = jnp.ones(lanes, x.dtype), jnp.zeros(lanes, jnp.int32)
    model: Any = curvature.create(x.size, lanes, x.dtype, exact)
    if has_matrix:
        model = marquardt.create(x.size, lanes, x.dtype)
    return Population(
        descent.begin(
            x[:, None] * ones, scale[:, None] * ones, ones / 10, zeros + limit, model, exact
        ),
        job=jnp.where(lax.iota(jnp.int32, lanes) == 0, RESTART, zeros),
        ended=zeros > 0,
        turn=zeros,
        differences=None
        if exact
        else Differences(jnp.zeros((2 * x.size + 1, lanes), x.dtype), zeros),
    )


def as_column(box: Box) -> Box:
    return jax.tree.map(lambda side: side[:, None], box)


def ask(lanes: Population, blur: Array, box: Box) -> Ask:
    """`blur` is the share of f that is noise."""
    x, wanted = descent.ask(lanes.descent, as_column(box)), _wanted(lanes, box)
    n, width = x.shape
    rows = width if lanes.differences is None else min(width * (n + 1), _MOST_ROWS)
    row, (first, stop) = lax.iota(jnp.int32, rows), _places(wanted)
    lane = jnp.minimum(jnp.sum(stop <= row[:, None], 1, dtype=jnp.int32), width - 1)
    lane = counted_once(lane)

    def in_rows(columns: Array) -> Array:
        # A place for each number. With one for each row, XLA would work that out for each number.
        return _take(columns.ravel(), lane[:, None] + width * lax.iota(jnp.int32, n))

    points = in_rows(x)
    if lanes.differences is not None:
        entry = counted_once(row + _take(lanes.differences.taken - first, lane))
        entry = entry[:, None] - lax.iota(jnp.int32, n)
        beyond, before = map(in_rows, _neighbours(x, lanes, blur, box))
        points = jnp.where(entry == 1, beyond, jnp.where(entry == n + 1, before, points))
    return Ask(points, jnp.minimum(stop[-1], rows))


def tell(
    lanes: Population, batch: Batch, rival: Array, best: Incumbent, box: Box, lists: bool = False
) -> tuple[Population, Array]:
    """The lanes after a round, and the evaluations that it took. Each has `rival` to beat.

    If it `lists` minima, one that ties with the best is descended to its end too.
    """
    old, column, wanted = lanes.descent, as_column(box), _wanted(lanes, box)
    (first, stop), rows = _places(wanted), len(batch.values)
    differences, spent = lanes.differences, jnp.minimum(stop[-1], rows)
    row = jnp.minimum(first, rows - 1)
    if differences is None:
        assert batch.gradients is not None
        x, f, gradient = (_take(a, row).T for a in (batch.points, batch.values, batch.gradients))
        told, spent = lanes.busy, 2 * spent
    else:
        x, given = descent.ask(old, column), jnp.clip(rows - first, 0, wanted)
        place = lax.iota(jnp.int32, len(differences.values))[:, None] - differences.taken
        arrived = _take(batch.values, jnp.clip(first + place, 0, rows - 1))
        values = jnp.where((place >= 0) & (place < given), arrived, differences.values)
        f, taken = values[0], differences.taken + given
        is_taken = descent.is_taken(old, x, f)
        told = (given > 0) & (~is_taken | (taken >= _table_size(lanes, box)))
        gradient = jnp.where(is_taken, _slopes(x, values, lanes, best.blur, box), 0)
        differences = Differences(values, jnp.where(told, 0, taken))
    exact = differences is None
    if isinstance(old.model, marquardt.GaussNewton):
        new, stuck = marquardt.tell(old, x, f, gradient, told, column)
    else:
        new, stuck = descent.tell(old, x, f, gradient, told, best, column, exact)
    has_arrived = (lanes.job != FINISH) & _has_arrived(new, best) & (not lists)
    if exact:  # Where rounding hides the last steps, each descent is one more chance at them.
        is_chance = best.is_rounded & (best.hits < _CHANCES) & best.is_near(new.x, best.x)
        has_arrived &= ~is_chance
    given_up = told & ~stuck & (descent.is_hopeless(new, rival, exact) | has_arrived)
    new = new.replace(given_up=given_up)
    return lanes.replace(descent=new, ended=stuck | given_up, differences=differences), spent


def _has_arrived(lanes: descent.Descent, best: Incumbent) -> Array:
    """Whether at a minimum that is known already. Its last digits would tell nothing new."""
    margin, gap = best.margin(best.f, 0), lanes.f - best.f
    is_same = best.is_near(lanes.x, best.x) | ((gap <= margin) & (lanes.pace <= _RESTING * margin))
    return is_same & (gap >= -margin) & (gap < jnp.inf) & ~best.unpolished & (lanes.steps > 1)


def _wanted(lanes: Population, box: Box) -> Array:
    if lanes.differences is None:
        return lanes.busy.astype(jnp.int32)
    taken = lanes.differences.taken
    return lanes.busy * jnp.where(taken == 0, 1, _table_size(lanes, box) - taken)


def _table_size(lanes: Population, box: Box) -> Array:
    """Differences are one-sided until the descent is closing in."""
    size = jnp.where(lanes.descent.closing_in, 2 * box.size + 1, box.size + 1).astype(jnp.int32)
    return jnp.where(jnp.any(box.continuous), size, 1)


def _places(wanted: Array) -> tuple[Array, Array]:
    """Each lane's first row, and the row after its last."""
    lane = lax.iota(jnp.int32, len(wanted))
    stop = jnp.sum(wanted[:, None] * (lane[:, None] <= lane), 0, dtype=jnp.int32)
    stop = counted_once(stop)
    return stop - wanted, stop


def _take(table: Array, rows: Array) -> Array:
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _neighbours(x: Array, lanes: Population, blur: Array, box: Box) -> tuple[Array, Array]:
    box, scale = as_column(box), lanes.descent.scale
    share = jnp.where(lanes.descent.closing_in, blur ** (1 / 3) / 4, 2 * blur**0.5)
    step = jnp.maximum(
        share * jnp.clip(jnp.abs(x), scale / 100, scale), 4 * epsilon(x) * jnp.abs(x)
    )
    step = jnp.where(box.upper - x < jnp.minimum(step, x - box.lower), -step, step)
    return box.clip(x + step), box.clip(x - step)


def _slopes(x: Array, values: Array, lanes: Population, blur: Array, box: Box) -> Array:
    """Beside a bound or a hole, a difference is one-sided."""
    f, fbeyond, fbefore = values[0], values[1 : len(x) + 1], values[len(x) + 1 :]
    beyond, before = _neighbours(x, lanes, blur, box)
    up, down = jnp.isfinite(fbeyond), jnp.isfinite(fbefore) & lanes.descent.closing_in
    rise = jnp.where(up, fbeyond, f) - jnp.where(down, fbefore, f)
    run = jnp.where(up, beyond, x) - jnp.where(down, before, x)
    return jnp.where(run != 0, rise / run, 0)

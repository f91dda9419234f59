"""Gradients by finite differences, which a lane pays for only at a point that it accepts.

A lane fills a table: f at its trial point, beyond it on each axis, and before it on each. It asks
for the first entry alone, and then for up to `MOST_AXES` in a round.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.box import Box
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, in_units
from esta_jax.solvers.auto.descents.lanes import Descents
from esta_jax.solvers.auto.sizes import MOST_AXES


class Differences(Record):
    """The tables, with a column for each lane. The first `filled` entries of each are known.

    Under constraints, one more axis in front holds f and the levels.
    """

    values: Array
    filled: Array


class Stencil(NamedTuple):
    """Each coordinate's two places. The second is only used where a lane `is_central`."""

    beyond: Array
    before: Array
    is_central: Array


def init(lanes: Descents, outputs: tuple[int, ...]) -> Differences:
    n, count = lanes.x.shape
    values = jnp.zeros((*outputs, 2 * n + 1, count), lanes.x.dtype)
    return Differences(values, jnp.zeros(count, jnp.int32))


def stencil(lanes: Descents, relative_noise: Array, is_cramped: Any, box: Box) -> Stencil:
    """Differences are one-sided until the steps are so short that their error would mislead.

    They stay so where it `is_cramped` by walls, since central ones take longer steps.
    """
    x, scale = lanes.trial, lanes.scale
    is_short = jnp.max(jnp.abs(in_units(x - lanes.x, scale)), 0) < relative_noise**0.25
    is_central = is_short & (lanes.f < jnp.inf) & jnp.logical_not(is_cramped)
    share = jnp.where(is_central, relative_noise ** (1 / 3) / 4, 2 * relative_noise**0.5)
    step = jnp.maximum(share * jnp.clip(jnp.abs(x), scale / 100, scale), 4 * epsilon(x) * abs(x))
    step = jnp.where(box.upper - x < jnp.minimum(step, x - box.lower), -step, step) * (scale > 0)
    return Stencil(box.clip(x + step), box.clip(x - step), is_central)


def ask(table: Differences, lanes: Descents, places: Stencil) -> tuple[Array, Array]:
    """Rows of points with a column for each lane, and which of them are wanted."""
    n, (beyond, before, is_central) = len(lanes.x), places
    entry = table.filled + lax.iota(jnp.int32, _rows(n))[:, None]
    place = entry[:, None] - lax.iota(jnp.int32, n)[:, None]
    points = jnp.where(place == 1, beyond, jnp.where(place == n + 1, before, lanes.trial))
    # No difference is taken along a coordinate that cannot move.
    wanted = (entry == 0) | (jnp.any(points != lanes.trial, 1) & (table.filled > 0))
    wanted &= lanes.is_running & (entry < _entries(n, is_central))
    return points, wanted


def tell(
    table: Differences,
    lanes: Descents,
    values: Array,
    places: Stencil,
    accepts: Callable[[Array], Array],
) -> tuple[Differences, Array, Array, Array]:
    """The tables, and for each lane its value, its gradient and whether those are complete.

    The rows are on the last axis of `values`. A slope that could not be measured is NaN.
    """
    (n, count), (beyond, before, is_central) = lanes.x.shape, places
    place = lax.iota(jnp.int32, 2 * n + 1)[:, None] - table.filled
    rows = values[..., : count * _rows(n)].reshape(*values.shape[:-1], count, -1).mT
    place = lax.expand_dims(place, range(values.ndim - 1))
    known = jnp.where(place >= 0, jnp.take_along_axis(rows, place, -2, mode="clip"), table.values)
    f, fbeyond, fbefore = jnp.split(known, [1, n + 1], -2)
    filled = table.filled + jnp.where(table.filled == 0, 1, _rows(n))
    is_complete = filled >= _entries(n, is_central)
    told = lanes.is_running & (~accepts(f[..., 0, :]) | is_complete)

    # Beside a bound or a hole, a difference is one-sided.
    up, down = jnp.isfinite(fbeyond), jnp.isfinite(fbefore) & is_central
    rise = jnp.where(up, fbeyond, f) - jnp.where(down, fbefore, f)
    run = jnp.where(up, beyond, lanes.trial) - jnp.where(down, before, lanes.trial)
    table = Differences(known, jnp.where(told | ~lanes.is_running, 0, filled))
    return table, f[..., 0, :], jnp.where(is_complete & (run != 0), rise / run, jnp.nan), told


def _rows(n: int) -> int:
    return min(2 * n, MOST_AXES)


def _entries(n: int, is_central: Array) -> Array:
    return jnp.where(is_central, 2 * n + 1, n + 1)

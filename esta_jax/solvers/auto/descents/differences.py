"""Gradients by finite differences, which a lane pays for only at a point that it accepts.

A lane fills a table: f at its trial point, beyond it on each axis, and before it on each. It asks
for the first entry alone, and then for up to `MOST_AXES` in a round.
"""

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.box import Box
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, in_units
from esta_jax.solvers.auto.descents.lanes import Descents
from esta_jax.solvers.auto.descents.quasi_newton import satisfies_armijo
from esta_jax.solvers.auto.sizes import MOST_AXES


class Differences(Record):
    """The tables, with a column for each lane. The first `filled` entries of each are known."""

    values: Array
    filled: Array


def init(lanes: Descents) -> Differences:
    n, count = lanes.x.shape
    return Differences(jnp.zeros((2 * n + 1, count), lanes.x.dtype), jnp.zeros(count, jnp.int32))


def ask(
    table: Differences, lanes: Descents, relative_noise: Array, box: Box
) -> tuple[Array, Array]:
    """Rows of points with a column for each lane, and which of them are wanted."""
    n = len(lanes.x)
    beyond, before, is_central = _stencil(lanes, relative_noise, box)
    entry = table.filled + lax.iota(jnp.int32, _rows(n))[:, None]
    place = entry[:, None] - lax.iota(jnp.int32, n)[:, None]
    points = jnp.where(place == 1, beyond, jnp.where(place == n + 1, before, lanes.trial))
    # No difference is taken along a coordinate that cannot move.
    wanted = (entry == 0) | (jnp.any(points != lanes.trial, 1) & (table.filled > 0))
    wanted &= lanes.is_running & (entry < _entries(n, is_central))
    return points, wanted


def tell(
    table: Differences, lanes: Descents, values: Array, relative_noise: Array, box: Box
) -> tuple[Differences, Array, Array, Array]:
    """The tables, and for each lane its value, its gradient and whether those are complete."""
    n, count = lanes.x.shape
    beyond, before, is_central = _stencil(lanes, relative_noise, box)
    place = lax.iota(jnp.int32, 2 * n + 1)[:, None] - table.filled
    arrived = jnp.take_along_axis(
        values[: count * _rows(n)].reshape(count, -1).T, place, 0, mode="clip"
    )
    known = jnp.where(place >= 0, arrived, table.values)
    f, fbeyond, fbefore = known[0], known[1 : n + 1], known[n + 1 :]
    filled = table.filled + jnp.where(table.filled == 0, 1, _rows(n))
    is_accepted = satisfies_armijo(lanes, f) & jnp.isfinite(f)
    told = lanes.is_running & (~is_accepted | (filled >= _entries(n, is_central)))

    # Beside a bound or a hole, a difference is one-sided.
    up, down = jnp.isfinite(fbeyond), jnp.isfinite(fbefore) & is_central
    rise = jnp.where(up, fbeyond, f) - jnp.where(down, fbefore, f)
    run = jnp.where(up, beyond, lanes.trial) - jnp.where(down, before, lanes.trial)
    gradient = jnp.where(is_accepted & (run != 0), rise / run, 0)
    return Differences(known, jnp.where(told | ~lanes.is_running, 0, filled)), f, gradient, told


def _rows(n: int) -> int:
    return min(2 * n, MOST_AXES)


def _entries(n: int, is_central: Array) -> Array:
    return jnp.where(is_central, 2 * n + 1, n + 1)


def _stencil(lanes: Descents, relative_noise: Array, box: Box) -> tuple[Array, Array, Array]:
    """Differences are one-sided until the steps are so short that their error would mislead."""
    x, scale = lanes.trial, lanes.scale
    is_short = jnp.max(jnp.abs(in_units(x - lanes.x, scale)), 0) < relative_noise**0.25
    is_central = is_short & (lanes.f < jnp.inf)
    share = jnp.where(is_central, relative_noise ** (1 / 3) / 4, 2 * relative_noise**0.5)
    step = jnp.maximum(share * jnp.clip(jnp.abs(x), scale / 100, scale), 4 * epsilon(x) * abs(x))
    step = jnp.where(box.upper - x < jnp.minimum(step, x - box.lower), -step, step) * (scale > 0)
    return box.clip(x + step), box.clip(x - step), is_central

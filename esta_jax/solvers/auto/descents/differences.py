"""Gradients by finite differences, which a descent pays for only at a point that it accepts.

It fills a table: f at its trial point, beyond it on each axis, and before it on each. It asks
for the first entry alone, and then for up to `MOST_AXES` in a round.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.box import Box
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, in_units
from esta_jax.solvers.auto.descents.iterates import Iterates
from esta_jax.solvers.auto.search import MOST_AXES, Context


class Differences(Record):
    """The tables, with a column for each descent. The first `filled` entries of each are known.

    That of the constraints has one more axis in front.
    """

    values: Evaluation
    filled: Array

    def cleared(self, which: Array) -> "Differences":
        return self.replace(filled=jnp.where(which, 0, self.filled))


class Stencil(NamedTuple):
    """Each coordinate's two places. The second is only used where it `is_central`."""

    beyond: Array
    before: Array
    is_central: Array


def init(count: int, context: Context) -> Differences:
    values, known = (
        jnp.zeros((2 * context.box.size + 1, count), context.box.dtype),
        context.feasibility,
    )
    constraints = None if known is None else jnp.tile(values, (known.units.size, 1, 1))
    return Differences(Evaluation(values, constraints=constraints), jnp.zeros(count, jnp.int32))


def stencil(now: Iterates, relative_noise: Array, is_cramped: Any, box: Box) -> Stencil:
    """Differences are one-sided until the steps are so short that their error would mislead.

    They stay so where it `is_cramped` by walls, since central ones take longer steps.
    """
    x, scale = now.trial, now.scale
    is_short = jnp.max(jnp.abs(in_units(x - now.x, scale)), 0) < relative_noise**0.25
    is_central = is_short & (now.f < jnp.inf) & jnp.logical_not(is_cramped)
    share = jnp.where(is_central, relative_noise ** (1 / 3) / 4, 2 * relative_noise**0.5)
    step = jnp.maximum(share * jnp.clip(jnp.abs(x), scale / 100, scale), 4 * epsilon(x) * abs(x))
    step = jnp.where(box.upper - x < jnp.minimum(step, x - box.lower), -step, step) * (scale > 0)
    return Stencil(box.clip(x + step), box.clip(x - step), is_central)


def ask(table: Differences, now: Iterates, places: Stencil) -> tuple[Array, Array]:
    """Rows of points with a column for each descent, and which of them are wanted."""
    n, (beyond, before, is_central) = len(now.x), places
    entry = table.filled + lax.iota(jnp.int32, _rows(n))[:, None]
    place = entry[:, None] - lax.iota(jnp.int32, n)[:, None]
    points = jnp.where(place == 1, beyond, jnp.where(place == n + 1, before, now.trial))
    # No difference is taken along a coordinate that cannot move.
    wanted = (entry == 0) | (jnp.any(points != now.trial, 1) & (table.filled > 0))
    wanted &= now.is_running & (entry < _entries(n, is_central))
    return points, wanted


def tell(
    table: Differences, now: Iterates, rows: Evaluation, places: Stencil
) -> tuple[Differences, Evaluation, Array]:
    """The tables, what they give at each trial point, and whether that is complete.

    A derivative that could not be measured is NaN.
    """
    (n, count), (beyond, before, is_central) = now.x.shape, places
    place = lax.iota(jnp.int32, 2 * n + 1)[:, None] - table.filled
    filled = table.filled + jnp.where(table.filled == 0, 1, _rows(n))
    is_complete = filled >= _entries(n, is_central)

    def entered(old: Array, new: Array) -> Array:
        new, own = new.T.reshape(*old.shape[:-2], count, -1).mT, jnp.broadcast_to(place, old.shape)
        return jnp.where(own >= 0, jnp.take_along_axis(new, own, -2, mode="clip"), old)

    def derivatives(known: Array) -> tuple[Array, Array]:
        f, fbeyond, fbefore = jnp.split(known, [1, n + 1], -2)
        # Beside a bound or a hole, a difference is one-sided.
        up, down = jnp.isfinite(fbeyond), jnp.isfinite(fbefore) & is_central
        rise = jnp.where(up, fbeyond, f) - jnp.where(down, fbefore, f)
        run = jnp.where(up, beyond, now.trial) - jnp.where(down, before, now.trial)
        return f[..., 0, :], jnp.where(is_complete & (run != 0), rise / run, jnp.nan)

    known = jax.tree.map(entered, table.values, rows)
    measured = Evaluation(*derivatives(known.value))
    if known.constraints is not None:
        constraints, jacobian = derivatives(known.constraints)
        measured = measured._replace(constraints=constraints, jacobian=jacobian)
    return Differences(known, filled), measured, is_complete


def _rows(n: int) -> int:
    return min(2 * n, MOST_AXES)


def _entries(n: int, is_central: Array) -> Array:
    return jnp.where(is_central, 2 * n + 1, n + 1)

"""A probe of the best point: one value in each round of a block, ever farther along one line.

It tells how noisy f is there, how large its changes are, and whether the minimum is smooth.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon
from esta_jax.solvers.auto.sizes import BLOCK

# The steps, as powers of epsilon. The first two are nil, and repeat the point. The last two are
# long, and go both ways.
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


class Probe(Record):
    """`changes` are those of f from `fbase`, a multiple of `direction` away from `base`."""

    base: Array
    fbase: Array
    direction: Array
    changes: Array


class Readings(NamedTuple):
    """`depth` is how much f rises around the point: a size for values near 0."""

    noise: Array
    depth: Array
    is_smooth: Array


def init(x: Array, fx: Array, direction: Array, box: Box) -> Probe:
    """It keeps to any bound that `x` lies on: off a bound, f may rise by a hundred decades."""
    room = jnp.minimum(x - box.lower, box.upper - x)
    is_inside = room > epsilon(x) ** _LONG_POWER * jnp.abs(direction)
    direction = jnp.where(is_inside & box.continuous, direction, 0)
    return Probe(x, fx, direction, jnp.zeros(BLOCK, x.dtype))


def ask(probe: Probe, turn: Array) -> Ask:
    steps = epsilon(probe.base) ** _POWERS * np.append(np.ones(BLOCK - 1), -1)
    step = lax.dynamic_index_in_dim(jnp.asarray(steps, probe.base.dtype), turn, 0, False)
    return Ask((probe.base + step * probe.direction)[None])


def tell(probe: Probe, turn: Array, values: Array) -> Probe:
    change = jnp.where(values < jnp.inf, jnp.abs(values - probe.fbase), 0)
    return probe.replace(changes=jnp.where(np.arange(BLOCK) == turn, change, probe.changes))


def readings(probe: Probe, lagrangians: Array | None = None) -> Readings:
    """Under constraints it is the Lagrangian, at the same points, that is flat at a minimum."""
    changes, eps = probe.changes, epsilon(probe.changes)
    long = jnp.minimum(changes[-1], changes[-2])
    depth = long / eps**_LONG_POWER
    grain = jnp.min(jnp.where((changes > 0) & (np.inf > _POWERS), changes, jnp.inf))
    grain = jnp.where(grain <= _COARSEST * (jnp.abs(probe.fbase) + depth), grain, 0)
    noise = jnp.maximum(jnp.maximum(changes[0], changes[1]), _GRAINS * grain)
    # The change grows with the step on a kink, and with its square at a smooth minimum.
    ratio = eps ** (_SHORT_POWER - _LONG_POWER)
    short, allowed = changes[_SHORT], noise
    if lagrangians is not None:
        allowed += _KKT_RTOL * short
        changes = jnp.nan_to_num(jnp.abs(lagrangians - lagrangians[0]), posinf=0)
        short, long = changes[_SHORT], jnp.maximum(changes[-1], changes[-2])
    return Readings(noise, depth, short <= ratio**1.4 * long + allowed)

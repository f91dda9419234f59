"""The best point, and what is known of it."""

import jax.numpy as jnp
from jax import Array

from esta_jax.core.box import Box
from esta_jax.core.state import State
from esta_jax.core.units import box_scale, epsilon
from esta_jax.xla.fusion import once

# Values within this many times the noise are the same.
_NOISES = 4
# The minima that predictive translation takes its directions from.
_ARCHIVE = 7
# A coordinate that has no effect anywhere is only this much of a sign of a plateau.
_UNUSED = 0.05
# The descents from a new best point, in the local test.
FINISHES = 2


class Incumbent(State):
    """The state of the paper's operators, whose archive holds the earlier best minima.

    Attributes:
        scale: Each coordinate's unit of length in the search that found it.
        noise: How precise f is seen to be there.
        depth: How much f rises around it: a size for values near 0.
        inert: The coordinates that have no effect there. If there are any, it lies on a plateau.
        is_probed: Whether those three are up to date.
        has_effect: The coordinates that have had an effect anywhere.
        is_smooth: Whether the last probe showed a smooth minimum.
        is_polished: Whether a run has converged to it, which shows a minimum on a kink too.
        finishes_due: The descents that are yet to start from it.
    """

    scale: Array
    noise: Array
    depth: Array
    inert: Array
    is_probed: Array
    has_effect: Array
    is_smooth: Array
    is_polished: Array
    finishes_due: Array

    @property
    def size(self) -> Array:
        """Each coordinate's magnitude."""
        return jnp.minimum(self.scale, jnp.abs(self.best) + self.scale / 100)

    @property
    def relative_noise(self) -> Array:
        share = self.noise / (jnp.abs(self.fbest) + self.depth)
        return jnp.where(share > 1e3 * epsilon(share), jnp.minimum(share, 1e-3), epsilon(share))

    @property
    def flatness(self) -> Array:
        """How strong the signs of a plateau are, from 0 to 1."""
        return jnp.max(self.inert * jnp.where(self.has_effect, 1, _UNUSED)).astype(self.best.dtype)

    @property
    def is_local_minimum(self) -> Array:
        return self.is_probed & (self.finishes_due == 0) & (self.is_smooth | self.is_polished)

    def margin(self, tol: float) -> Array:
        """How far a value may lie from the best and still be the same."""
        eps = epsilon(self.best)
        share = jnp.maximum(tol, 50 * eps)
        return share * jnp.abs(self.fbest) + _NOISES * self.noise + eps * self.depth

    def is_near(self, x: Array, known: Array) -> Array:
        """For each column of `x`, whether it is the point `known`."""
        # Values fix a smooth minimum to the square root of their precision.
        share = jnp.maximum(epsilon(x) ** 0.3, _NOISES * jnp.sqrt(self.relative_noise))
        return jnp.all(jnp.abs(x - known[:, None]) <= (share * self.size)[:, None], 0)


def init(x: Array, fx: Array, box: Box) -> Incumbent:
    zero, no, none = jnp.zeros_like(fx), jnp.asarray(False), jnp.zeros(x.shape, bool)
    return Incumbent.create(
        x, fx, capacity=_ARCHIVE, scale=box_scale(box, x), noise=zero, depth=zero, inert=none,
        is_probed=no, has_effect=none, is_smooth=~no, is_polished=no, finishes_due=zero + FINISHES,
    )  # fmt: skip


def rescaled(best: Incumbent, scale: Array, box: Box) -> Incumbent:
    """No less than the point's own magnitude, and no more than the box's."""
    scale = jnp.maximum(scale, jnp.abs(best.best))
    return best.replace(scale=jnp.minimum(scale, box_scale(box, best.best)))


def lowered(old: Incumbent, x: Array, f: Array, tol: float) -> tuple[Incumbent, Array, Array]:
    """At a point that is no higher; whether that is a gain, and whether also another minimum."""
    gains, is_elsewhere = f < old.fbest - old.margin(tol), ~old.is_near(x[:, None], old.best)[0]
    gains, is_new = once((gains, gains & is_elsewhere))
    # Until the next probe, what was measured at a far larger value shrinks with it.
    shrunk = jnp.where(gains & (jnp.abs(f) < jnp.abs(old.fbest)), jnp.abs(f / old.fbest), 1)
    new = old.replace(
        best=x,
        fbest=f,
        archive=old.archive.append(x, is_new),
        noise=old.noise * shrunk,
        depth=old.depth * shrunk,
        inert=old.inert & ~gains,
        is_probed=old.is_probed & ~gains & ~is_elsewhere,
        is_polished=old.is_polished & ~gains,
        finishes_due=jnp.where(gains, FINISHES, old.finishes_due),
    )
    return new, gains, is_new

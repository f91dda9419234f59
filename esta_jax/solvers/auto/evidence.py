"""What the runs that have ended say of the landscape: a census of the minima that starts reach."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from esta_jax.core.box import Box
from esta_jax.core.pytree import Record, static
from esta_jax.core.units import box_scale, in_units
from esta_jax.solvers.auto.feasibility import huge
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.xla.fusion import once

# The minima that are remembered. An older one counts as new again, which errs toward going on.
_REMEMBERED = 64
# A descent is given up a little short of its minimum. So two ends are the same within this share
# of their height above the best value, and this share of the box.
_SAME_HEIGHT, _SAME_PLACE = 3e-3, 1e-2
# A difference in value matters in full from this share of the range on, or from this share of the
# best value, unless that is 0 to this share of the range.
_OF_RANGE, _OF_VALUE, _ZERO = 0.02, 0.05, 1e-4
# Below this weight, a minimum is as good as the best.
_NO_WEIGHT = 1e-4
# Among many minima the second lowest is often tied. So a tie at another point confirms the best
# only by this much, once this share of the starts have met a rival.
_LEAST_TIE, _MANY_RIVALS = 0.05, 1 / 3
# A misfit is far above the best from this many times the best on.
_FAR = 3
# Misfits within this share of the best are as good, even where descents gain no more than that.
_TIED = 1e-4
# The fewest starts that can be unanimous.
_QUORUM = 4


class Novelty(NamedTuple):
    """The share of the starts that have met a new minimum, whose value matters.

    Attributes:
        rivals: That share again, without the minima that lie level with each other, far above the
            best. More of their kind would not beat it.
    """

    minima: Array
    rivals: Array


class Evidence(Record):
    """`values`, `places` and `is_single` are a ring of the latest minima other than the best.

    Attributes:
        starts: The descents from fresh starts that have ended.
        agreeing: Those that ended at the best minimum.
        distinct: The other minima that they ended at.
        singles: Those of them that only one start reached.
        hits: The independent runs of any kind that reached the best minimum.
        confirmations: Those, with less weight on one that tied with it at another point.
        fearly: The lowest value that a fresh descent has had after its first epoch.
        places: Each minimum's position along one slanted line through the box.
        is_misfit: Whether f cannot fall below 0.
    """

    starts: Array
    agreeing: Array
    distinct: Array
    singles: Array
    hits: Array
    confirmations: Array
    fearly: Array
    values: Array
    places: Array
    is_single: Array
    is_misfit: bool = static()

    @property
    def unseen(self) -> Array:
        """The chance that one more start ends at a new minimum (Good, 1953). At first it is 1."""
        return jnp.minimum((self.singles + (self.agreeing == 1) + 0.5) / (self.starts + 0.5), 1)

    @property
    def is_unanimous(self) -> Array:
        return (self.agreeing >= _QUORUM) & (self.agreeing == self.starts)

    def range(self, fbest: Array) -> Array:
        """What descents gain after their first steps, which leaves out steep walls."""
        return jnp.where(self.fearly < huge(fbest), self.fearly - fbest, 0)

    def is_zero(self, fbest: Array) -> Array:
        return jnp.abs(fbest) <= _ZERO * self.range(fbest)

    def weight(self, difference: Array, fbest: Array) -> Array:
        """How much a `difference` in value matters, from 0 to 1.

        A misfit that is small beside the range may still be far from 0, so its size counts too.
        """
        size = jnp.where(self.is_zero(fbest), jnp.inf, jnp.abs(fbest))
        full = jnp.minimum(_OF_RANGE * self.range(fbest), _OF_VALUE * size)
        if self.is_misfit:
            full = jnp.maximum(full, _TIED * fbest)
        return jnp.where(difference < full, (difference / full) ** 2, 1)

    def novelty(self, fbest: Array) -> Novelty:
        is_used = np.arange(_REMEMBERED, dtype=fbest.dtype) < self.distinct
        heights = self.values - fbest
        weights = is_used * self.weight(heights, fbest)
        second = jnp.min(jnp.where(weights > _NO_WEIGHT, heights, jnp.inf))
        spread = jnp.nan_to_num(jnp.maximum(1 - second / heights, 0), nan=0) ** 2
        with_forgotten = jnp.maximum(self.distinct / _REMEMBERED, 1)
        minima = with_forgotten * jnp.sum(weights)
        rivals = with_forgotten * jnp.sum(weights * spread * self._nearness(heights, fbest))
        nearest = self.weight(second, fbest) * self._nearness(second, fbest)
        rivals += jnp.any(weights > _NO_WEIGHT) * nearest
        shares = jnp.minimum(jnp.stack([minima, rivals]) / self.starts, 1)
        return Novelty(*jnp.where(self.starts > 0, shares, 1))

    def _nearness(self, heights: Array, fbest: Array) -> Array | float:
        """Beside a confirmed fit, one whose misfit is many times as large is hardly a rival."""
        if not self.is_misfit:
            return 1.0
        return jnp.fmin(jnp.fmax(_FAR * jnp.abs(fbest) / heights, 2 / self.confirmations), 1)


class Ends(NamedTuple):
    """For each run: its point and value, whether it has just ended as such a run, and where."""

    x: Array
    f: Array
    is_fresh: Array
    is_independent: Array
    same_point: Array
    same_value: Array


def init(dtype: DTypeLike, is_misfit: bool = False) -> Evidence:
    zero, table = jnp.zeros((), dtype), jnp.full(_REMEMBERED, jnp.inf, dtype)
    counts, ring = (zero, zero, zero, zero, zero, zero), (table, table, table < 0)
    return Evidence(*counts, zero + jnp.inf, *ring, is_misfit)


def counted(
    old: Evidence, ends: Ends, best: Incumbent, last: Incumbent, is_new: Array, box: Box
) -> Evidence:
    """With these `ends`. If `best` `is_new`, the `last` best is one more of the other minima."""
    # Whatever falls onto a plateau ends at its value.
    agrees = ends.same_point | (ends.same_value & best.is_probed & ~jnp.any(best.inert))
    is_hit = ends.is_independent & agrees
    tie = jnp.maximum(1 - old.novelty(best.fbest).rivals / _MANY_RIVALS, _LEAST_TIE)
    weights = is_hit * jnp.where(ends.same_point, 1, tie)
    terms = [ends.is_fresh, ends.is_fresh & agrees, is_hit, weights]
    starts, agreeing, hits, confirmations = jnp.sum(jnp.stack(terms, dtype=box.dtype), 1)
    new = _with_minima(
        old,
        f=jnp.append(last.fbest, ends.f),
        places=_places(jnp.column_stack([last.best, ends.x]), box),
        counts=jnp.append(is_new * old.agreeing, ends.is_fresh & ~agrees),
        fbest=best.fbest,
    )
    return new.replace(
        starts=old.starts + starts,
        agreeing=~is_new * old.agreeing + agreeing,
        hits=~is_new * old.hits + hits,
        confirmations=~is_new * old.confirmations + confirmations,
    )


def _places(x: Array, box: Box) -> Array:
    """The slopes are far from any ratio of small integers, so that mirror images differ."""
    slopes = np.cos(np.arange(1, box.size + 1) ** 2) / np.sqrt(box.size)
    weights = in_units(slopes.astype(box.dtype), box_scale(box, jnp.zeros_like(box.low)))
    return once(jnp.sum(weights[:, None] * x, 0))


def _with_minima(old: Evidence, f: Array, places: Array, counts: Array, fbest: Array) -> Evidence:
    """With ends that so many starts have reached. One without a value is unlike any other."""

    def is_same(values: Array, others: Array) -> Array:
        is_level = jnp.abs(values[:, None] - f) < _SAME_HEIGHT * (f - fbest)
        return is_level & (jnp.abs(others[:, None] - places) < _SAME_PLACE) & (counts > 0)

    def count(flags: Array, axis: int | None = None) -> Array:
        return jnp.sum(flags, axis, dtype=f.dtype)

    known, twins = is_same(old.values, old.places), is_same(f, places) & (counts > 0)[:, None]
    is_earlier = np.tri(len(f), k=-1, dtype=bool).T
    is_new = once((counts > 0) & ~jnp.any(known, 0) & ~jnp.any(twins & is_earlier, 0))
    is_single = is_new & (counts == 1) & (f < jnp.inf) & ~jnp.any(twins & is_earlier.T, 0)
    is_met_again = old.is_single & jnp.any(known, 1)

    before = count(is_earlier & is_new[:, None], 0)
    slots = jnp.where(is_new & (before < _REMEMBERED), (old.distinct + before) % _REMEMBERED, -1)
    takes = np.arange(_REMEMBERED, dtype=f.dtype)[:, None] == once(slots)
    is_taken = jnp.any(takes, 1)
    return old.replace(
        distinct=old.distinct + count(is_new),
        singles=old.singles + count(is_single) - count(is_met_again),
        values=jnp.where(is_taken, jnp.sum(jnp.where(takes, f, 0), 1), old.values),
        places=jnp.where(is_taken, jnp.sum(jnp.where(takes, places, 0), 1), old.places),
        is_single=jnp.where(is_taken, jnp.any(takes & is_single, 1), old.is_single & ~is_met_again),
    )

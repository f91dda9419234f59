"""Which searches take part in the next epoch: more often those that have paid.

Each vector has an entry for each search, and so has each field of a `policy`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from esta_jax.core.pytree import Record
from esta_jax.xla.fusion import once

# A search that lowers the best value in every epoch gets this many times its share more. Half
# of that is left after so many epochs, since by then a leader is mostly crawling along a valley.
_BONUS, _FADING = 6.0, 30
# The weight of the latest epoch in a search's rate of success.
_RECENCY = 0.2


class Budget(Record):
    """What the searches have tried and brought.

    Attributes:
        tries: All so far.
        tries_at_gain: Those up to the last gain, by whichever search.
        tries_at_own_gain: Those up to the search's own last new minimum.
        success: The recent share of its epochs in which it found one.
        wins: The lower basins that it has found. Each counts half as much as the next.
        owed: The share that it has yet to get. It takes part in an epoch once this is 1.
    """

    tries: Array
    tries_at_gain: Array
    tries_at_own_gain: Array
    success: Array
    wins: Array
    owed: Array
    epochs: Array

    def promise(self, policy: Any, is_smooth: Array | bool = True) -> Array:
        """1, but less for a search that is outdone, or that needs a smoothness that is lacking."""
        ratio = ((1 + self.wins) / (1 + jnp.max(self.wins * policy.outdoes))) ** 2
        return jnp.clip(ratio * (is_smooth | ~policy.needs_smoothness), policy.least_promise, 1)


def init(searches: int, dtype: DTypeLike) -> Budget:
    zeros = jnp.zeros(searches, dtype)
    return Budget(zeros, zeros, zeros, zeros, zeros, zeros, epochs=jnp.zeros((), dtype))


def entered(
    old: Budget, took_part: Array, tries: Array, gain: Array, finds: Array, wins: Array
) -> Budget:
    """After an epoch whose `gain` matters so much, from 0 to 1.

    `finds` are the searches with a new minimum, and `wins` those with one in another basin.
    """
    tries = old.tries + took_part * tries
    return old.replace(
        tries=tries,
        tries_at_gain=old.tries_at_gain + gain * (tries - old.tries_at_gain),
        tries_at_own_gain=jnp.where(finds, tries, old.tries_at_own_gain),
        success=old.success + _RECENCY * took_part * (finds - old.success),
        wins=jnp.where(jnp.any(wins), old.wins / 2 + wins, old.wins),
    )


def scheduled(
    old: Budget, policy: Any, active: Array, leads: Array, is_smooth: Array, by_points: bool
) -> tuple[Budget, Array]:
    """Which of the `active` searches take part in the next epoch."""
    if len(active) == 1:
        return old.replace(epochs=old.epochs + 1), active
    is_due = active & (old.epochs >= policy.head_start)
    is_due = jnp.where(jnp.any(is_due), is_due, active)
    bonus = _BONUS * jnp.maximum(old.success, leads / 2) / (1 + (old.epochs / _FADING) ** 2)
    bonus += policy.outdoes * old.wins**3
    shares = jnp.where(is_smooth, policy.share, policy.rough_share)
    shares *= is_due * (1 + bonus) * old.promise(policy)
    if by_points:  # Where points are cheap, only rounds count.
        shares /= policy.points
    if np.isfinite(policy.probation).any():
        worth = ((1 + old.wins) / (1 + jnp.max(old.wins))) ** 2
        shares *= jnp.where(old.tries > policy.probation, worth, 1)
    shares *= jnp.where(jnp.any(leads & policy.finishes), policy.share_behind_finisher, 1)
    shares /= jnp.maximum(jnp.max(shares), jnp.finfo(shares.dtype).tiny)
    owed = old.owed + jnp.maximum(shares, is_due * policy.least_share)
    takes_part = is_due & (owed >= 0.999)
    if not by_points:  # One more search in the same rounds adds little.
        together = policy.stage.name[:, None] == policy.stage.name
        takes_part = is_due & jnp.any(together & takes_part, 1)
    takes_part = once(takes_part)
    return old.replace(owed=jnp.maximum(owed - takes_part, 0), epochs=old.epochs + 1), takes_part

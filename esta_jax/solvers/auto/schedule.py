"""How the evaluations are shared among the searches, and when there have been enough.

An epoch gives each search a turn, in one order for all trials, for as long as its credit lasts. A
search that is cut off goes on in the next epoch, so none can hog the budget.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from esta_jax.core.box import Box
from esta_jax.core.pytree import Record

DESCENTS, SWEEP, ROTATION, TRANSLATION = SEARCHES = range(4)

# The searches' shares where descents find minima on exact gradients; where they find them by
# differences; where they do not; and among whole numbers.
_SMOOTH_SHARES = (1.0, 0.8, 0.7, 0.1)
_DIFFERENCE_SHARES = (1.0, 0.5, 3.0, 1.0)
_ROUGH_SHARES = (1.0, 1.0, 5.0, 3.0)
_LATTICE_SHARES = (3.0, 1.0, 1.5, 1.5)
# A search that lowers the best value on every turn gets this many times its share more.
_LUCK = 6.0
# The evaluations for each coordinate that the others have before a search gets its first.
_HEAD_START = (0, 10, 300, 600)

# The descents without a gain that it takes to stop, if all starts agree.
_FEWEST_DESCENTS = 10
# Likewise if none do, for some n. Basins get smaller with n, until starting more often is no help.
_SIZES, _MOST_DESCENTS = (2, 3, 4, 6, 8, 10, 20, 30, 50), (30, 75, 75, 250, 600, 600, 280, 150, 100)
# Likewise the sweeps.
_FEWEST_SWEEPS, _MOST_SWEEPS = 1, 6
# The evaluations without a gain for a minimum of 4 to 30 coordinates that only one searcher found.
_UNCONFIRMED = 100_000


class Ledger(Record):
    """What the searches have cost and brought. The `fruitless` counts begin anew at each gain.

    Attributes:
        credit: The evaluations that each search may still spend.
        luck: The recent share of its ends that lowered the best value.
        champion: Which search made the last gain.
        spent: All evaluations.
        spent_at_gain: Those up to the last gain.
        fruitless_descents: Descents begun.
        fruitless_sweeps: Sweeps from the incumbent that have ended.
        sweeps: All such sweeps.
        sweeps_at_gain: Those up to the last one that gained.
        attempts: Descents from fresh starts that have ended.
        agreeing: Those that ended at the best value.
        smoothness: The recent share of descents that ended where the gradient vanishes.
    """

    credit: Array
    luck: Array
    champion: Array
    spent: Array
    spent_at_gain: Array
    fruitless_descents: Array
    fruitless_sweeps: Array
    sweeps: Array
    sweeps_at_gain: Array
    attempts: Array
    agreeing: Array
    smoothness: Array

    @property
    def is_smooth(self) -> Array:
        return self.smoothness > 0.5

    @property
    def doubt(self) -> Array:
        """The share of fresh starts that end elsewhere."""
        return jnp.clip(1 - self.agreeing / (self.attempts + 0.5), 0, 1)

    def paid(self, search: int, evaluations: Array | int) -> "Ledger":
        own = np.arange(len(SEARCHES)) == search
        cost = jnp.asarray(evaluations, self.spent.dtype)
        return self.replace(credit=self.credit - own * cost, spent=self.spent + cost)

    def after(self, ended: Array, gained: Array) -> "Ledger":
        """With how many searches of each kind have ended, and which kind has gained."""
        kept = jnp.asarray([0.98, 0.75, 0.6, 0.6], self.luck.dtype) ** ended
        is_gain = jnp.any(gained)
        return self.replace(
            luck=kept * self.luck + (1 - kept) / jnp.maximum(ended, 1) * gained,
            champion=jnp.where(is_gain, gained, self.champion),
            spent_at_gain=jnp.where(is_gain, self.spent, self.spent_at_gain),
            fruitless_descents=jnp.where(is_gain, 0, self.fruitless_descents),
            fruitless_sweeps=jnp.where(is_gain, 0, self.fruitless_sweeps),
            agreeing=jnp.where(is_gain, 0, self.agreeing),
        )

    def after_sweep(self, ended: Array, gained: Array) -> "Ledger":
        """With whether a sweep from the incumbent has `ended`."""
        sweeps = self.sweeps + ended
        return self.replace(
            sweeps=sweeps,
            sweeps_at_gain=jnp.where(gained, sweeps, self.sweeps_at_gain),
            fruitless_sweeps=self.fruitless_sweeps + (ended & ~gained),
        )


def create(n: int, dtype: DTypeLike) -> Ledger:
    zero, credit = jnp.zeros((), dtype), jnp.zeros(len(SEARCHES), dtype)
    blank = dict.fromkeys((field.name for field in dataclasses.fields(Ledger)), zero)
    first = credit + (np.arange(len(SEARCHES)) == DESCENTS) * n
    return Ledger(**blank).replace(
        credit=first, luck=credit, champion=credit > 0, smoothness=zero + 1
    )


def wanted(
    ledger: Ledger, evidence: Array, box: Box, patience: float
) -> tuple[Array, Array, Array]:
    """How many more descents it takes to stop, and whether more sweeps and more of everything."""
    n, doubt = box.size, ledger.doubt**2
    most = float(np.interp(n, _SIZES, _MOST_DESCENTS))
    # Where descents cannot reach a minimum, it is no evidence that they disagree.
    descents = jnp.maximum(
        most * ledger.doubt**1.5 * jnp.where(ledger.is_smooth, 1, 0.1), _FEWEST_DESCENTS
    )
    if box.whole is not None:  # A lattice point has n^2 neighbours that differ in two coordinates.
        descents += 10 * jnp.sum(box.whole) ** 2 * doubt
    most_sweeps = jnp.maximum(_MOST_SWEEPS, 1.5 * ledger.sweeps_at_gain)
    sweeps = _FEWEST_SWEEPS + (most_sweeps - _FEWEST_SWEEPS) * doubt
    alone = _UNCONFIRMED * min(n / 4, float(np.clip(n / 30, 1, 4))) ** 2
    effort = jnp.maximum(alone, ledger.spent_at_gain) / jnp.maximum(evidence, 1) ** 3
    return (
        patience * descents - ledger.fruitless_descents,
        ledger.fruitless_sweeps + 0.5 < patience * sweeps,
        ledger.spent - ledger.spent_at_gain < patience * effort,
    )


def credited(
    ledger: Ledger, active: Array, leads: Array, urgent: Array, box: Box, exact: bool, turn: int
) -> Ledger:
    """The credits for an epoch, in which the most favoured of the `active` searches gets `turn`.

    One that `leads` is below the best value already. One that is `urgent` needs no head start.
    """
    dtype = box.dtype
    smooth = np.array(_SMOOTH_SHARES if exact else _DIFFERENCE_SHARES, dtype)
    shares = jnp.where(ledger.is_smooth, smooth, np.array(_ROUGH_SHARES, dtype))
    if box.whole is not None:
        shares = jnp.asarray(_LATTICE_SHARES, dtype)
    is_due = urgent | (ledger.spent >= box.size * np.array(_HEAD_START, dtype))
    is_due |= ~jnp.any(active & is_due)
    # Descents end so often that their luck says enough.
    champion = ledger.champion & (np.arange(len(SEARCHES)) != DESCENTS)
    shares *= (active & is_due) * (1 + _LUCK * jnp.maximum(ledger.luck, leads / 2 + champion / 3))
    # A sweep starts from the incumbent, which a descent that leads is about to replace.
    shares *= jnp.where(leads[DESCENTS] & (np.arange(len(SEARCHES)) == SWEEP), 0.1, 1)
    grant = turn * shares / jnp.maximum(jnp.max(shares), jnp.finfo(dtype).tiny)
    return ledger.replace(credit=jnp.where(shares > 0, jnp.minimum(ledger.credit + grant, turn), 0))

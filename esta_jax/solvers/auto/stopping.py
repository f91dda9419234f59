"""The stopping rule: each search goes on until it has tried enough since the last gain.

That is a few tries where the fresh starts agree, or differ by too little to matter. It is many
where they keep ending at new minima, above all for the search that is making the progress.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from esta_jax.solvers.auto.evidence import Novelty

# The tries grow with this power of the novelty, so that a few stray ends cost little.
_NOVELTY_POWER = 1.5


class Patience(NamedTuple):
    """The tries that a search is to make after the last gain.

    Attributes:
        least: On any problem.
        if_novel: So many more if every fresh start ends at a new minimum. Hits on the best one do
            not shorten this: they say nothing against a narrower basin.
        if_alone: And so many more again if only one run has reached the best.
        replay: `if_alone` is at least this many times the tries that its own last find took.
    """

    least: Any = 0
    if_novel: Any = 0
    if_alone: Any = 50
    replay: Any = 1.5


def wants_more(
    patience: Patience,
    factor: float,
    tries_since_gain: Array,
    tries_to_own_gain: Array,
    promise: Array,
    novelty: Novelty,
    confirmations: Array,
) -> Array:
    """Which searches have not yet tried enough. `factor` is the user's, and may be infinite."""
    if isinstance(factor, float) and factor == math.inf:
        return jnp.ones(promise.shape, bool)
    if_alone = jnp.maximum(patience.if_alone, patience.replay * tries_to_own_gain)
    if_alone *= novelty.minima**_NOVELTY_POWER / jnp.maximum(confirmations, 1) ** 2
    needed = patience.least + promise * (novelty.rivals * patience.if_novel + if_alone)
    return tries_since_gain + 0.5 < factor * needed

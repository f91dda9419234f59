"""When to stop, and which searches take part in the next epoch.

The vectors have an entry for each search. A *try* is one descent, one line search along every
axis, or one block of CMA-ES or of differential evolution at the usual width.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from esta_jax.core.batching import choose
from esta_jax.core.protocol import Task
from esta_jax.core.pytree import Record
from esta_jax.solvers.auto.sizes import BLOCK, EVOLUTION_LENGTH, MOST_AXES, Sizes
from esta_jax.xla.fusion import once

DESCENTS, SWEEP, CMA_ES, EVOLUTION = SEARCHES = range(4)

# The searches' shares of the evaluations, where the best point is a smooth minimum and where it is
# not: with exact gradients, and by differences. Then those among whole numbers.
_EXACT = (1.0, 0.8, 0.7, 0), (1.0, 1.0, 5.0, 0)
_DIFFERENCES = (2.0, 0.5, 3.0, 3.0), (0.3, 0.5, 3.0, 3.0)
_LATTICE = (3.0, 1.0, 1.5, 1.5)
# A search that lowers the best value in every epoch gets this many times its share more. Half
# of that is left after so many epochs, since by then a leader is mostly crawling along a valley.
_BONUS, _FADING = 6.0, 30
# What is left of a search's share and patience where sweeps outdo it.
_LEAST_PROMISE = (0.1, 1.0, 0.4, 1.0)
# The epochs that the others have before a search gets its first: by differences, with gradients.
_HEAD_START = (0, 0, 24, 32), (0, 0, 8, 0)
# The points that seek a way off a plateau. One in a thousand finds a narrow peak in a wide box.
_REDRAWS = 8000


class Budget(Record):
    """What the searches have tried and brought.

    Attributes:
        tries: All so far.
        tries_at_gain: Those up to the last gain, by whichever search.
        tries_at_own_gain: Those up to the search's own last gain.
        success: The recent share of its epochs in which it gained.
        wins: The lower basins that it has found. Each counts half as much as the next.
        credit: It takes part in an epoch once this is 1.
        starts: The descents from fresh starts that have ended.
        agreeing: Those that ended at the best minimum.
        hits: The independent searchers of any kind that did.
        evidence: Those, with less weight on one that tied with it at another point.
    """

    tries: Array
    tries_at_gain: Array
    tries_at_own_gain: Array
    success: Array
    wins: Array
    credit: Array
    starts: Array
    agreeing: Array
    hits: Array
    evidence: Array
    epochs: Array

    @property
    def doubt(self) -> Array:
        """The share of fresh starts that end elsewhere than at the best minimum."""
        return 1 - self.agreeing / (self.starts + 0.25)

    def promise(self, is_smooth: Array | bool = True) -> Array:
        """1, but less for a search that sweeps outdo, and for descents that end on kinks."""
        ratio = ((1 + self.wins) / (1 + self.wins[SWEEP])) ** 2
        ratio *= jnp.where(is_smooth | (np.arange(4) != DESCENTS), 1, 0)
        return jnp.clip(ratio, np.array(_LEAST_PROMISE, ratio.dtype), 1)


def init(dtype: DTypeLike) -> Budget:
    vector, zero = jnp.zeros(len(SEARCHES), dtype), jnp.zeros((), dtype)
    return Budget(*[vector] * 6, *[zero] * 5)


def wants_more(
    budget: Budget,
    plateau: Array,
    is_smooth: Array,
    is_free_fit: Any,
    task: Task,
    sizes: Sizes,
    patience: float,
) -> Array:
    """The stopping rule: which searches have not yet tried enough since the last gain.

    `plateau` is the weight of the suspicion that the best point lies on one, from 0 to 1. A
    free fit has no parameter on a bound.
    """
    n, doubt, dtype = task.box.size, budget.doubt, task.box.dtype
    sweeps = Sizes.of(task, None).copies  # The tries of one block.
    always = np.array([9, 0.9, 0, 0], dtype)
    if task.limits is not None and task.has_gradient:  # Constraints cut the box into many parts.
        always[DESCENTS] = 24
    in_doubt: Any = np.array([25 * sizes.starts, 8 * sweeps, 0, 0], dtype)
    alone: Any = np.array([n**2 / 5, 12 * sweeps, 50, 50], dtype)
    if task.is_costly:
        in_doubt[DESCENTS] = min(in_doubt[DESCENTS], 15 * n)
        # In few coordinates a descent costs little.
        alone = np.array([n**2 / 5 + 400 / max(n, 2), 6, 5 * min(n, 10), 10 * min(n, 10)], dtype)
    if task.box.integer is not None:  # A lattice point has n^2 neighbours in two coordinates.
        integer = jnp.sum(task.box.integer)
        # Under constraints no sweep can judge even the nearest: each needs a descent.
        neighbours = integer**2 + 10 * integer * (task.limits is not None)
        in_doubt = in_doubt + np.eye(4, dtype=dtype)[0] * 10 * neighbours
    # A fit's starts mostly fail by switching a term off, which is no sign of many basins.
    in_doubt = choose(is_free_fit, in_doubt / jnp.maximum(budget.evidence / 2, 1), in_doubt)
    alone = jnp.maximum(alone, 1.5 * budget.tries_at_own_gain)
    alone /= jnp.maximum(budget.evidence, 1) ** 2
    needed = always + doubt**1.5 * budget.promise(is_smooth) * (in_doubt + alone)
    redrawing = _REDRAWS / (BLOCK * max(sizes.redraws, 16)) * sizes.tries(task)[SWEEP]
    needed += plateau * np.array([200, redrawing, 0, 0], dtype)
    if isinstance(patience, float) and patience == np.inf:
        return jnp.ones(4, bool)
    return budget.tries - budget.tries_at_gain + np.array([0, 0, 1, 1], dtype) < patience * needed


def scheduled(
    budget: Budget, active: Array, leads: Array, is_smooth: Array, task: Task, sizes: Sizes
) -> tuple[Budget, Array]:
    """Which of the `active` searches take part in the next epoch."""
    dtype = task.box.dtype
    smooth, rough = np.array(_EXACT if task.has_gradient else _DIFFERENCES, dtype)
    shares = jnp.where(is_smooth, smooth, rough)
    if task.box.integer is not None:
        shares = jnp.asarray(_LATTICE, dtype)
    is_due = active & (budget.epochs >= np.array(_HEAD_START[task.has_gradient], dtype))
    is_due = jnp.where(jnp.any(is_due), is_due, active)
    bonus = _BONUS * jnp.maximum(budget.success, leads / 2) / (1 + (budget.epochs / _FADING) ** 2)
    bonus += np.eye(4, dtype=dtype)[SWEEP] * budget.wins**3  # A sign of a separable problem.
    shares *= is_due * (1 + bonus) * budget.promise() / _costs(task, sizes)
    if sizes.trials:  # Differential evolution has one whole run to show its worth.
        is_tried = budget.tries * BLOCK * sizes.trials > EVOLUTION_LENGTH * task.box.size
        worth = ((1 + budget.wins) / (1 + jnp.max(budget.wins))) ** 2
        shares *= jnp.where(is_tried & (np.arange(4) == EVOLUTION), worth, 1)
    # A sweep starts from the best point, which a descent that leads is about to replace.
    shares *= jnp.where(leads[DESCENTS] & (np.arange(4) == SWEEP), 0.1, 1)
    shares /= jnp.maximum(jnp.max(shares), jnp.finfo(dtype).tiny)
    if not task.is_costly:  # A sweep may end a long descent at one stroke.
        shares = jnp.maximum(shares, is_due * np.array([0, 0.2, 0, 0], dtype))
    credit = budget.credit + shares
    takes_part = credit >= 0.999
    if not task.is_costly:  # The samplers share their rounds, so one more adds little.
        takes_part |= (np.arange(4) >= SWEEP) & jnp.any((takes_part & is_due)[SWEEP:])
    takes_part = once(takes_part & is_due)
    credit = jnp.maximum(credit - takes_part, 0)
    return budget.replace(credit=credit, epochs=budget.epochs + 1), takes_part


def _costs(task: Task, sizes: Sizes) -> np.ndarray:
    """About the points of each search in an epoch. Where they are cheap, only rounds count."""
    n, ones = task.box.size, np.ones(len(SEARCHES), task.box.dtype)
    step = 1 if task.has_gradient else min(n + 1, MOST_AXES) / 2
    rows = [sizes.lanes * step, sizes.copies * min(n, MOST_AXES), sizes.population, sizes.trials]
    return np.maximum(np.array(rows, ones.dtype) * BLOCK, 1) if task.is_costly else ones

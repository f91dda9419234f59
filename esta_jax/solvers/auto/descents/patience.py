"""How many descents a problem is due after its last gain."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from esta_jax.solvers.auto.descents import scouts
from esta_jax.solvers.auto.search import MOST_AXES, Context, is_fit, is_large
from esta_jax.solvers.auto.stopping import Patience

# The fewest on any problem, and under constraints, which cut the box into many parts.
_LEAST, _LEAST_IF_CONSTRAINED = 9, 24
# There a lone find is followed by several more walks: so many descents for each of so many axes.
_IF_ALONE_AND_CONSTRAINED, _MANY_AXES = 30, 32
# A fit that nothing confirms gets up to this share of those for a novel landscape.
_IF_UNCONFIRMED_FIT = 0.25
# So many more on a plateau.
_ON_PLATEAU = 200
# If every start meets a new minimum: so many for each place, or for each place among scouts. A
# costly problem has at most so many for each axis.
_IF_NOVEL, _IF_NOVEL_AMONG_SCOUTS, _IF_NOVEL_AND_COSTLY = 25, 40, 15
# On a lattice, so many for each neighbour that differs in two coordinates. Under constraints no
# sweep can judge the nearest ones, and each of those counts so many times.
_FOR_EACH_NEIGHBOUR, _NEAREST_NEIGHBOURS = 10, 10
# In many coordinates a descent is long. So there are fewer: at least so many, and otherwise as many
# as take these steps.
_LEAST_IF_LARGE, _STEPS = 4, Patience(least=2_000, if_novel=16_000, if_alone=10_000)


def of_descents(side_by_side: int, steps_of_epoch: float, context: Context) -> Patience:
    task, box, n = context.task, context.box, context.box.size
    is_constrained = task.limits is not None
    least: Any = _LEAST_IF_CONSTRAINED if is_constrained and task.has_gradient else _LEAST
    if_novel: Any = (_IF_NOVEL_AMONG_SCOUTS if scouts.suit(task) else _IF_NOVEL) * side_by_side
    if_alone = n**2 / 5
    if task.is_costly:
        if_novel = min(_IF_NOVEL * side_by_side, _IF_NOVEL_AND_COSTLY * n)
        if_alone += 400 / max(n, 2)  # In few coordinates even a costly descent costs little.
    if scouts.suit(task):  # A lone find beside a plateau may itself be a ledge.
        if_alone += if_novel
    if is_constrained and task.has_gradient:
        if_alone = max(if_alone, _IF_ALONE_AND_CONSTRAINED * min(n, _MANY_AXES))
    if is_fit(task._features) and not task.is_costly:
        least += _IF_UNCONFIRMED_FIT * if_novel * _unconfirmed(context)
    patience = Patience(least, if_novel, if_alone)
    if is_large(task):
        patience = _of_long_descents(patience, steps_of_epoch, context)
    if box.integer is not None:
        axes = jnp.sum(box.integer)
        neighbours = axes * (axes + _NEAREST_NEIGHBOURS * is_constrained)
        patience = patience._replace(if_novel=patience.if_novel + _FOR_EACH_NEIGHBOUR * neighbours)
    return patience._replace(least=patience.least + _ON_PLATEAU * context.best.flatness)


def _unconfirmed(context: Context) -> Array:
    """The unseen share, if no second start has reached the best fit. A plateau has its own tries.

    Fits that lack the same term end apart but at almost one value, which the census discounts.
    """
    evidence, best = context.evidence, context.best
    is_alone = (evidence.confirmations < 2) & (best.flatness == 0) & ~evidence.is_zero(best.fbest)
    return jnp.where(is_alone, evidence.unseen, 0)


def _of_long_descents(usual: Patience, steps_of_epoch: float, context: Context) -> Patience:
    """Where the best value is 0, a loss has most likely reached its floor, and less is spent."""
    evidence, fewer = context.evidence, MOST_AXES / context.box.size
    for_each_step = (evidence.starts + 1) / ((context.epochs + 1) * steps_of_epoch)
    unless_zero = for_each_step * ~evidence.is_zero(context.best.fbest)
    return Patience(
        least=jnp.maximum(max(usual.least * fewer, _LEAST_IF_LARGE), _STEPS.least * unless_zero),
        if_novel=jnp.maximum(usual.if_novel * fewer**2, _STEPS.if_novel * for_each_step),
        if_alone=jnp.maximum(usual.if_alone * fewer**6, _STEPS.if_alone * unless_zero),
        replay=usual.replay * fewer**2,
    )

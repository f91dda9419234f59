"""The second half of the review: stop, or share out the next epoch and restart what has ended."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.protocol import Task
from esta_jax.core.units import box_scale, epsilon
from esta_jax.solvers.auto import basin_hopping, budget, feasibility, minima, starts
from esta_jax.solvers.auto.budget import CMA_ES, DESCENTS, EVOLUTION
from esta_jax.solvers.auto.descents import decades, lanes
from esta_jax.solvers.auto.descents.marquardt import GaussNewton
from esta_jax.solvers.auto.review import Outcome
from esta_jax.solvers.auto.rounds import after_descents
from esta_jax.solvers.auto.samplers import cma_es, differential_evolution, probe, sweep
from esta_jax.solvers.auto.sizes import EVOLUTION_LENGTH, Sizes
from esta_jax.solvers.auto.state import (
    CHECK,
    DESCEND,
    FINISH,
    FRESH,
    HOP,
    IDLE,
    LEAD,
    NARROW,
    POLISH,
    REMOTE,
    WIDE,
    AutoState,
)
from esta_jax.xla.fusion import once

# The share of descents that follow a hop, if all fresh starts agree and if none do.
_FEWEST_HOPS, _MOST_HOPS = 0.15, 0.65
# A costly search adds a lane after so many epochs: by differences, and with gradients.
_EPOCHS_FOR_EACH_LANE = (24, 8)
# The wide runs of CMA-ES get this many times the rounds of the others.
_WIDE_SHARE = 3.0
# Their population triples from run to run until it has about this many samples, and then again.
_GROWTH, _LARGEST_POPULATION = 3, 400


def go_on(
    key: Array, state: AutoState, outcome: Outcome, task: Task, sizes: Sizes, patience: float
) -> AutoState:
    """`patience` is infinite for a search that never stops."""
    best, leads, box = state.incumbent, outcome.leads, task.box
    drawing, hopping, sweeping, choosing = random.split(key, 4)

    # A coordinate that has no effect anywhere is no sign of a plateau.
    plateau = jnp.max(best.inert * jnp.where(state.has_effect, 1, 0.05)).astype(box.dtype)
    is_inside = jnp.all(((best.best > box.lower) & (best.best < box.upper)) | ~box.continuous)
    is_free_fit = isinstance(state.descents.model, GaussNewton) and is_inside
    signs = plateau, best.is_smooth, is_free_fit
    wants = once(budget.wants_more(state.budget, *signs, task, sizes, patience))
    must_finish = (best.finishes_due > 0) & ~jnp.any(leads)
    must_polish = ~best.is_smooth & ~best.is_polished
    descends = wants[DESCENTS]
    # The last few descents are not waited for, unless they lead.
    is_busy = 4 * jnp.sum(state.origins != IDLE) > sizes.lanes
    if state.catalogue is not None:
        descends |= minima.wants_more(state.catalogue, patience)
        is_busy |= jnp.any(state.catalogue.unchecked)
    if state.feasibility is not None:
        is_busy |= _has_lead(state) | jnp.any(state.origins == LEAD)
    must_sample = must_polish & best.is_probed
    if not task.has_gradient:  # A wide run pays only at its end, so a lone find waits for that.
        is_begun = (state.regime == WIDE) & (state.strategy.lowest < jnp.inf)
        must_sample |= is_begun & ~outcome.ended[CMA_ES] & (state.budget.evidence < 2)
    needs = jnp.stack([descends | is_busy | must_finish, ~best.is_probed, must_sample, False])
    active = once((wants | leads | needs) & (np.arange(4) < 3 + (state.population is not None)))
    spent, has_share = budget.scheduled(state.budget, active, leads, best.is_smooth, task, sizes)

    x, scale, is_remote = starts.fresh(drawing, sizes.lanes + 1, best.best, box)
    u = once(random.uniform(choosing, (sizes.lanes + 4 + box.size,), box.dtype))
    chances, picks, direction = jnp.split(u, [sizes.lanes, sizes.lanes + 4])
    fresh = x[:, 1:], scale[:, 1:], is_remote[1:]
    begins = descends & has_share[DESCENTS]
    state, begun = _with_descents(hopping, state, fresh, chances, begins, must_finish, task, sizes)

    is_last = must_polish & best.is_probed & ~jnp.any(wants | leads) & (state.regime != POLISH)
    restarted = _with_strategy(state, x[:, 0], picks, must_polish, is_last, task, sizes)
    state = choose(outcome.ended[CMA_ES] | is_last, restarted, state)
    if state.population is not None:
        length = EVOLUTION_LENGTH * box.size * 2 ** ((state.evolutions + 1) // 2 % 3)
        population = differential_evolution.init(box, sizes.trials, length)
        evolving = state.replace(population=population, evolutions=state.evolutions + 1)
        state = choose(outcome.ended[EVOLUTION], evolving, state)

    sweep_scale = jnp.where(box.closed & (picks[3] < 0.5), best.scale, box_scale(box, best.best))
    takes_part = has_share | ((np.arange(4) == DESCENTS) & must_finish)
    tries = takes_part * sizes.tries(task)
    owed = takes_part[CMA_ES] * jnp.where(state.regime == WIDE, -1, _WIDE_SHARE)
    converged = ~jnp.any(active)
    state = state.replace(
        nit=state.nit + (converged | outcome.is_iteration),
        converged=converged,
        budget=spent.replace(tries=spent.tries + jnp.where(np.arange(4) == DESCENTS, begun, tries)),
        takes_part=takes_part,
        sweep=sweep.restarted(sweeping, state.sweep, best, sweep_scale, box),
        probe=probe.init(best.best, best.fbest, best.size * (2 * direction - 1), box),
        wide_credit=state.wide_credit + owed.astype(box.dtype),
    )
    descends = takes_part[DESCENTS] & jnp.any(state.descents.is_running)
    return state.replace(phase=jnp.where(descends, DESCEND, after_descents(state)))


def _with_descents(
    key: Array,
    state: AutoState,
    fresh: tuple[Array, Array, Array],
    chances: Array,
    begins: Array,
    must_finish: Array,
    task: Task,
    sizes: Sizes,
) -> tuple[AutoState, Array]:
    """With new descents in the idle lanes if it `begins` any; and how many those are.

    The first lane is also that of the descents from the best point, and the last that of checks
    and of leads.
    """
    best, box, (x, scale, is_remote) = state.incumbent, task.box, fresh
    lane, whole = lax.iota(jnp.int32, sizes.lanes), box_scale(box, best.best)
    doubt = state.budget.doubt * jnp.minimum(state.budget.starts / 2, 1)
    hops = once(chances < _FEWEST_HOPS + (_MOST_HOPS - _FEWEST_HOPS) * doubt**2)
    landings, strides = basin_hopping.hops(key, state.walk, best, x, box)
    x = jnp.where(hops, landings, x)
    scale = jnp.where(hops, jnp.where(box.closed, best.scale, whole)[:, None], scale)
    length = jnp.where(hops, state.walk.stride / 2, 0.1)
    origins = jnp.where(hops, HOP, jnp.where(is_remote, REMOTE, FRESH))
    begins &= state.origins == IDLE
    if task.is_costly and sizes.width == 1:  # Descents that share a small budget all end nowhere.
        begins &= lane <= state.budget.epochs / _EPOCHS_FOR_EACH_LANE[task.has_gradient]

    # One descent at each coordinate's own magnitude, and then one at the scale of the box.
    finishes = must_finish & (lane == 0)
    own = jnp.where(best.best == 0, best.scale, jnp.minimum(jnp.abs(best.best), whole))
    if state.feasibility is not None:  # A bound or a limit may hold a coordinate at almost 0.
        own = best.size
    finishing: Any = (
        best.best[:, None],
        choose(best.finishes_due == 2, own, whole)[:, None],
        1e-3,
        FINISH,
    )
    x, scale, length, origins = choose(finishes, finishing, (x, scale, length, origins))
    begun, catalogue = begins | finishes, state.catalogue
    if catalogue is not None:
        is_free = (state.origins[-1] == IDLE) & jnp.any(catalogue.unchecked)
        catalogue, beside, reach = minima.checking(random.fold(key, 1), catalogue, is_free, box)
        checks = is_free & (lane == lane[-1])
        checking: Any = beside[:, None], reach[:, None], 1, CHECK
        x, scale, length, origins = choose(checks, checking, (x, scale, length, origins))
        begun |= checks
    known = state.feasibility
    if known is not None:
        is_free = (state.origins[-1] == IDLE) & _has_lead(state)
        follows = is_free & (lane == lane[-1])
        following: Any = known.lead[:, None], best.scale[:, None], 1e-2, LEAD
        x, scale, length, origins = choose(follows, following, (x, scale, length, origins))
        known, begun = choose(is_free, feasibility.handed_over(known), known), begun | follows

    column = lanes.as_column(box)
    x, is_linear = once(column.clip(x)), (origins == CHECK) | (finishes & (best.finishes_due < 2))
    marks = decades.is_small(x, column) & decades.matter(best.best, box)
    if known is not None:  # Logarithms would bend the constraints that are linear.
        marks &= origins == REMOTE
    marks |= decades.is_wide(column) & (x > 0) & (origins == REMOTE)
    marks = jnp.where(begun, marks & ~is_linear, state.decades.marks)
    logarithms = state.decades.replace(marks=once(marks))
    x, scale = logarithms.inward(x, scale * column.continuous, box)
    new = lanes.init(x, scale, length, state.descents.model)
    table = state.differences
    state = state.replace(
        incumbent=best.replace(finishes_due=best.finishes_due - must_finish),
        descents=choose(begun, new, state.descents),
        decades=logarithms,
        differences=table and table.replace(filled=table.filled * ~begun),
        origins=jnp.where(begun, origins.astype(jnp.int32), state.origins),
        walk=state.walk.replace(has_strode=jnp.where(begun, strides, state.walk.has_strode)),
        catalogue=catalogue,
        feasibility=known,
    )
    return state, jnp.sum(begins & ~finishes, dtype=box.dtype)


def _has_lead(state: AutoState) -> Array:
    assert state.feasibility is not None
    best = state.incumbent
    return state.feasibility.flead < best.fbest - best.margin(epsilon(best.best) ** 0.5)


def _with_strategy(
    state: AutoState,
    fresh: Array,
    u: Array,
    must_polish: Array,
    is_last: Array,
    task: Task,
    sizes: Sizes,
) -> AutoState:
    """The two regimes of BIPOP (Hansen, 2009), with a polish between them where one is needed."""
    best, box = state.incumbent, task.box
    polishes = is_last | (must_polish & (state.regime != POLISH))
    regime = jnp.where(polishes, POLISH, jnp.where(state.wide_credit >= 0, WIDE, NARROW))
    is_wide, whole = regime == WIDE, box_scale(box, best.best)
    is_fresh = is_wide | ((regime == NARROW) & (u[2] < 0.5))
    scale = jnp.where(is_fresh | ~box.closed, whole, best.scale)
    steps = max(1, round(math.log(_LARGEST_POPULATION / sizes.population, _GROWTH)) + 1)
    widest = jnp.exp(math.log(_GROWTH) * (state.wide_runs % steps))
    batches = jnp.where(is_wide, widest, jnp.maximum(widest / 4, 1) ** (u[0] ** 2))
    sigma = jnp.where(is_wide, 0.4, 0.4 * 0.01 ** u[1])
    sigma = jnp.where(polishes, epsilon(u) ** 0.2, sigma)
    mean = choose(is_fresh, fresh, best.best)
    return state.replace(
        strategy=cma_es.init(mean, scale, sigma, batches, sizes.population),
        regime=regime.astype(jnp.int32),
        wide_runs=state.wide_runs + is_wide,
    )

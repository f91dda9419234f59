"""The first half of the review: enter what the epoch has found, and see which searchers ended."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.protocol import Task
from esta_jax.core.units import epsilon, reflect
from esta_jax.solvers.auto import basin_hopping, feasibility, incumbent, minima
from esta_jax.solvers.auto.basin_hopping import Walk
from esta_jax.solvers.auto.budget import CMA_ES, DESCENTS, SWEEP, Budget
from esta_jax.solvers.auto.incumbent import Incumbent
from esta_jax.solvers.auto.samplers import cma_es, differential_evolution, probe, sweep
from esta_jax.solvers.auto.sizes import Sizes
from esta_jax.solvers.auto.state import (
    CHECK,
    FINISH,
    FRESH,
    HOP,
    IDLE,
    POLISH,
    REMOTE,
    STRAY,
    WIDE,
    AutoState,
)
from esta_jax.xla.fusion import once

# A searcher is given up once it lies this many times its recent progress above its rival.
_HOPELESS = 1e3
# Exact gradients of few coordinates are cheap, and fits crawl along valleys before they drop.
# So such descents have longer, until three searchers agree on the best point.
_HOPELESS_IN_FEW, _FEW = 1e6, 16
# A start of very uneven scales either suits the problem at once or not at all.
_REMOTE_STEPS = 60
# A gain this share of the scale away counts as one in another basin.
_BASIN = 1e-2
# Among many minima the second lowest is often tied, so a tie counts for as little as this.
_LEAST_WEIGHT = 0.05


class Outcome(NamedTuple):
    """Of one epoch.

    Attributes:
        ended: For each search but the descents, whether its run has ended.
        leads: Which searches hold the best value and are still under way.
        is_iteration: Whether any search has come to an end.
    """

    ended: Array
    leads: Array
    is_iteration: Array


def enter(state: AutoState, task: Task, sizes: Sizes, tol: float) -> tuple[AutoState, Outcome]:
    box, origins, took_part = task.box, state.origins, state.takes_part
    lanes = state.decades.seen(state.descents, box)
    old = _measured(state, task)
    run, has_converged = cma_es.reviewed(state.strategy, sizes.population, old.margin(tol), box)
    members = run.mean, jnp.full_like(run.lowest, jnp.inf), run.spread, jnp.asarray(False)
    if state.population is not None:
        members = differential_evolution.summary(state.population, sizes.trials)

    # The best point, and who found it.
    lane = jnp.argmin(lanes.f)
    lows = jnp.stack([jnp.min(lanes.f), state.sweep.lowest, run.lowest, members[1]])
    if state.feasibility is not None:  # A sampler's low below the best value is only a lead.
        lows = jnp.where(lows < state.fbest, jnp.inf, lows)
    is_lowest = once((lows == jnp.min(lows)) & took_part)
    has_own_scale = is_lowest[DESCENTS] & (origins[lane] <= REMOTE)
    scale = jnp.where(has_own_scale & (lanes.scale[:, lane] > 0), lanes.scale[:, lane], old.scale)
    best, gains, is_new = incumbent.lowered(old, state.best, state.fbest, scale, tol, box)
    margin = once(best.margin(tol))

    # Where the searchers stand: a column for each lane, then CMA-ES and differential evolution.
    x = jnp.column_stack([lanes.x, reflect(run.mean, box), members[0]])
    run_lows = jnp.stack([run.lowest, members[1]])
    f = jnp.concatenate([lanes.f, run_lows])
    same_value = once(jnp.abs(f - best.fbest) <= margin)
    # Around a rough minimum there may be others at any distance.
    same_point = once(best.is_near(x, best.best) & (f < jnp.inf) & (best.is_smooth | same_value))
    agrees = same_point | same_value

    # Near the best point a descent may still get lower, which only a costly one forgoes.
    has_arrived = (agrees if task.is_costly else same_value)[:-2] & (lanes.f >= old.fbest)
    lanes_end = _descents_end(state, best, has_arrived, task)
    spreads = jnp.stack([run.spread, members[2]])
    runs_end = jnp.stack([has_converged, members[3] | (members[2] <= margin)])
    runs_end |= _HOPELESS * spreads < run_lows - best.fbest
    runs_end |= same_point[-2:] & best.is_local_minimum & best.is_smooth
    runs_end = once(runs_end & took_part[CMA_ES:])
    ended = jnp.concatenate([lanes_end, runs_end])
    is_polished = runs_end[0] & (same_value[-2] | ((state.regime == POLISH) & ~gains))
    best = best.replace(is_polished=best.is_polished | is_polished)

    hopped = lanes_end & (origins == HOP)
    walk, arrives, starts_anew = _walked(
        state.replace(descents=lanes),
        best,
        hopped,
        agrees[:-2],
        same_point[:-2],
        gains,
        margin,
        sizes,
        box,
    )

    is_fresh = (origins == FRESH) | (origins == REMOTE)
    others = jnp.stack([state.regime == WIDE, jnp.asarray(True)])
    independent = ended & jnp.concatenate([is_fresh | arrives, others])
    counted = jnp.pad(lanes_end & (origins == FRESH), (0, 2))
    budget = _counted(state.budget, best, is_new, independent, counted, same_point, agrees, task)
    gained = is_lowest & gains
    is_far = jnp.any(jnp.abs(best.best - old.best) > _BASIN * old.scale)
    wins = gained & is_far & ((np.arange(4) != DESCENTS) | (origins[lane] != FINISH))
    budget = budget.replace(
        wins=jnp.where(jnp.any(wins), budget.wins / 2 + wins, budget.wins),
        tries_at_gain=jnp.where(gains, budget.tries, budget.tries_at_gain),
        tries_at_own_gain=jnp.where(gained & is_new, budget.tries, budget.tries_at_own_gain),
        success=budget.success + 0.2 * took_part * ((gained & is_new) - budget.success),
    )

    catalogue = state.catalogue
    if catalogue is not None:
        is_stuck = ~lanes.is_running & (origins != REMOTE)
        catalogue = minima.entered(catalogue, lanes.x, lanes.f, lanes_end, is_stuck, best)
    holds_best = same_value
    if not task.has_gradient:  # A lane's differences, or its next point, are lower than it is.
        is_own = best.is_near(lanes.x, best.best) | best.is_near(lanes.trial, best.best)
        holds_best |= jnp.pad(is_own & (lanes.f - best.fbest < jnp.inf), (0, 2))
    known = state.feasibility
    if known is not None:  # A descent comes from outside, and is feasible only at its end.
        holds_best |= jnp.pad(lanes.model.outlook < best.fbest, (0, 2))
        known = feasibility.reviewed(known, lanes, lane, is_new)
    is_under_way = ~ended & jnp.pad(origins != IDLE, (0, 2), constant_values=True) & holds_best
    leads = jnp.stack([jnp.any(is_under_way[:-2]), jnp.asarray(False), *is_under_way[-2:]])
    origins = jnp.where((origins == HOP) & starts_anew, STRAY, origins)
    state = state.replace(
        incumbent=best,
        budget=budget,
        descents=state.descents.replace(is_running=lanes.is_running & ~lanes_end),
        origins=jnp.where(lanes_end, IDLE, origins),
        has_effect=state.has_effect | jnp.any(lanes.gradient != 0, 1),
        walk=walk,
        strategy=run,
        catalogue=catalogue,
        feasibility=known,
    )
    is_iteration = jnp.any(ended) | took_part[SWEEP]
    return state, Outcome(jnp.pad(runs_end, (CMA_ES, 0)), leads, is_iteration)


def _measured(state: AutoState, task: Task) -> Incumbent:
    """The incumbent, with what the epoch's sweep and probe have shown of it."""
    old, has_swept = state.incumbent, state.takes_part[SWEEP]
    lagrangians = None if state.feasibility is None else state.feasibility.lagrangians
    new = incumbent.probed(old, probe.readings(state.probe, lagrangians))
    new, eps = choose(has_swept & ~old.is_probed, new, old), epsilon(old.best)
    rounding = 4 * eps * jnp.abs(old.fbest)
    inert = sweep.inert_axes(state.sweep, eps**0.2 * old.size, rounding) & task.box.continuous
    return new.replace(inert=old.inert | (inert & has_swept))


def _walked(
    state: AutoState,
    best: Incumbent,
    hopped: Array,
    agrees: Array,
    same_point: Array,
    gains: Array,
    margin: Array,
    sizes: Sizes,
    box: Box,
) -> tuple[Walk, Array, Array]:
    """The walk, the lanes where it has independently reached the best value, and if it is over."""
    lanes = state.descents
    walk = basin_hopping.walked(state.walk, lanes.x, lanes.f, hopped, best)
    arrives = hopped & agrees & walk.is_independent & (lanes.f == walk.f)
    arrives &= state.walk.f > best.fbest + margin
    is_over = jnp.any(arrives & same_point)
    is_over |= basin_hopping.is_at_the_bottom(walk, sizes.starts, box)
    anew = walk.replace(f=walk.f + jnp.inf, failures=0 * walk.failures, is_independent=True)
    at_best = anew.replace(x=best.best, f=best.fbest, is_independent=False)
    return choose(gains, at_best, choose(is_over, anew, walk)), arrives, is_over


def _descents_end(state: AutoState, best: Incumbent, has_arrived: Array, task: Task) -> Array:
    """They end where they are stuck, too slow to catch their rival, or at the known minimum."""
    lanes, origins, n = state.descents, state.origins, task.box.size
    rival = jnp.where(origins == HOP, state.walk.f, best.fbest)
    if state.catalogue is not None:
        rival = jnp.where(origins == CHECK, jnp.inf, state.catalogue.rival)
        has_arrived = jnp.zeros_like(has_arrived)
    factor: Any = _HOPELESS
    if task.has_gradient and n <= _FEW and not task.limits:
        factor = jnp.where(state.budget.evidence < 3, _HOPELESS_IN_FEW, _HOPELESS)
    outlook = lanes.f if state.feasibility is None else lanes.model.outlook
    is_hopeless = (lanes.steps > 5) & (factor * lanes.pace < outlook - rival)
    is_remote = (origins == REMOTE) & (lanes.f > best.fbest)
    remote_steps = _REMOTE_STEPS if state.feasibility is None else _REMOTE_STEPS / 5
    is_overdue = lanes.steps >= jnp.where(is_remote, remote_steps, 2000 + 100 * n)
    # The first to arrive goes on until it is stuck, since noise may hide its progress.
    has_arrived &= (origins != FINISH) & (state.budget.hits > 0)
    return once((origins != IDLE) & (~lanes.is_running | is_hopeless | is_overdue | has_arrived))


def _counted(
    budget: Budget,
    best: Incumbent,
    is_new: Array,
    independent: Array,
    is_fresh: Array,
    same_point: Array,
    agrees: Array,
    task: Task,
) -> Budget:
    """With the evidence of the searchers that have ended."""
    box, dtype = task.box, task.box.dtype
    # Whatever falls onto a plateau ends at its value, and long steps all end in the same corner.
    agrees = same_point | (agrees & best.is_probed & ~jnp.any(best.inert))
    on_bounds = ((best.best <= box.lower) | (best.best >= box.upper)) & box.continuous
    # Under constraints, a vertex is the usual kind of minimum.
    is_corner = (2 * jnp.sum(on_bounds) > box.size) & (task.limits is None)
    worth = jnp.where(is_corner, 0.5, 1).astype(dtype)
    weights = jnp.where(same_point, 1, jnp.maximum(1 - budget.doubt, _LEAST_WEIGHT))
    hits = independent & agrees
    # Before the probe, it is not known how near two values must be.
    terms = [is_fresh & (agrees | best.is_probed), is_fresh & agrees, hits, hits * weights]
    ends, agreeing, hit, evidence = jnp.sum(jnp.stack([t.astype(dtype) for t in terms]), 1)
    kept = ~is_new
    return budget.replace(
        starts=budget.starts + ends,
        agreeing=kept * budget.agreeing + worth * agreeing,
        hits=kept * budget.hits + hit,
        evidence=kept * budget.evidence + worth * evidence,
    )

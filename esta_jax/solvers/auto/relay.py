"""The descents that have ended hand in their minima, and their lanes start the next at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.lanes import choose
from esta_jax.core.units import box_scale
from esta_jax.solvers.auto import catalogue, incumbent, schedule, starts
from esta_jax.solvers.auto.descents import descent
from esta_jax.solvers.auto.descents.population import CHECK, FINISH, HOP, IDLE, REMOTE, RESTART
from esta_jax.solvers.auto.state import AutoState

# A start of very uneven scales either suits the problem at once or not at all.
_REMOTE_STEPS = 60
# So short a first step keeps a check in its basin.
_CHECKING_STRIDE = 1e-5
# The share of descents that follow a hop, if all fresh starts agree and if none do.
_FEWEST_HOPS, _MOST_HOPS = 0.15, 0.65
# By differences, one more lane wakes after this many evaluations for each coordinate.
_WAKING = 150


def step_limit(n: int) -> int:
    return 2000 + 100 * n


def hand_in(state: AutoState, box: Box, tol: float) -> AutoState:
    """The state with the ended descents entered, and their lanes idle."""
    lanes, walker = state.population, state.walker
    ends, ended = lanes.descent, lanes.ended
    is_fresh, is_hop = ended & (lanes.job == RESTART), ended & (lanes.job == HOP)
    f = jnp.where(ended, ends.f, jnp.inf)

    best, gains, agrees = incumbent.enter(
        state.incumbent,
        incumbent.Ends(
            ends.x,
            f,
            ends.scale,
            independent=(lanes.job == RESTART) | (lanes.job == REMOTE),
            polished=ends.smooth,
            finishing=lanes.job == FINISH,
            descents_due=2 * ((lanes.job == REMOTE) | (ends.steps >= ends.limit)).astype(jnp.int32),
        ),
        state.ledger.doubt,
        box,
        tol,
    )
    # A walk that began anew is one more independent searcher.
    walked = is_hop & (lanes.turn >= walker.first_hop)
    is_above = walker.f >= best.f + best.margin(best.f, tol)
    arrives = walker.is_independent & is_above & jnp.any(walked & agrees & ~gains)
    same_point = best.is_near(ends.x, best.x)
    is_there = jnp.any(walked & same_point)
    best = incumbent.confirmed(best, arrives, is_there, state.ledger.doubt)
    walker = starts.walk(walker, lanes.turn, ends.x, jnp.where(walked, f, jnp.inf), walked, best)
    walker = starts.anew_if(walker, walker.is_independent & is_there, state.hops, box)
    walker = choose(jnp.any(gains), starts.moved_to(walker, best), walker)

    own = jnp.arange(len(schedule.SEARCHES)) == schedule.DESCENTS
    count = jnp.sum(ended, dtype=jnp.int32)
    ledger = state.ledger.after(own * count, own & jnp.any(gains))
    # A descent that never left a plateau, or was given up, says nothing about smoothness.
    tells = (is_fresh | is_hop) & ~ends.given_up & (ends.steepness > 0)
    pace = 1 / jnp.maximum(jnp.minimum(state.nit + 1, 8), count).astype(f.dtype)
    # Where a parameter has switched others off, descents meet at one value and learn nothing.
    is_inside = (ends.x > box.lower[:, None]) & (ends.x < box.upper[:, None])
    is_numb = jnp.any(is_inside & box.continuous[:, None] & (ends.gradient == 0), 0)
    is_numb &= ~same_point
    ledger = ledger.replace(
        attempts=ledger.attempts + jnp.sum(is_fresh),
        agreeing=ledger.agreeing + jnp.sum(is_fresh & agrees & ~is_numb),
        smoothness=ledger.smoothness + pace * jnp.sum(tells * (ends.smooth - ledger.smoothness)),
    )
    if state.catalogue is not None:
        is_minimum, is_check = ends.smooth & (lanes.job != REMOTE), ended & (lanes.job == CHECK)
        known = catalogue.enter(state.catalogue, ends.x, f, is_minimum, is_check, best)
        state = state.replace(catalogue=known)
    lanes = lanes.replace(job=jnp.where(ended, IDLE, lanes.job), ended=jnp.zeros_like(ended))
    return state.replace(
        incumbent=best, ledger=ledger, walker=walker, population=lanes, nit=state.nit + (count > 0)
    )


def launch(key: Array, state: AutoState, wanted: Array, box: Box) -> AutoState:
    """Start up to `wanted` descents in the idle lanes, after any that the incumbent needs."""
    lanes, best, ledger = state.population, state.incumbent, state.ledger
    choosing, starting = random.split(key)
    lane = lax.iota(jnp.int32, len(lanes.job))

    def ahead(flags: Array) -> Array:
        return jnp.sum(flags[:, None] & (lane[:, None] < lane), 0, dtype=jnp.int32)

    # Narrow at first: descents that share a small budget all end nowhere.
    width = 4.0**ledger.attempts if lanes.differences is None else 1
    free = ~lanes.busy & (lane < width + jnp.floor(ledger.spent / (_WAKING * box.size)))
    finishes = free & (ahead(free) == 0) & (best.descents_due > 0) & ~jnp.any(lanes.job == FINISH)
    free &= ~finishes
    checks = (
        free
        & (ahead(free) == 0)
        & (state.catalogue is not None and jnp.any(state.catalogue.unchecked))
    )
    begins = free & ~checks & (ahead(free & ~checks) < wanted)
    hop_share = _FEWEST_HOPS + (_MOST_HOPS - _FEWEST_HOPS) * ledger.doubt**2
    hops = begins & (random.uniform(choosing, lane.shape) < hop_share)
    restarts = begins & ~hops
    turn = jnp.where(hops, state.hops + ahead(hops), state.restarts + ahead(restarts))

    def start(number: Array, turn: Array, is_hop: Array) -> tuple[Array, Array]:
        drawing, hopping = random.split(random.nth(starting, number))
        fresh = starts.fresh(drawing, turn, box, best.x)
        scale = jnp.where(box.closed, best.scale, box_scale(box, best.x))
        hopped = starts.hop(hopping, state.walker, turn, fresh[0], scale, box)
        return choose(is_hop, (hopped, scale), fresh)

    x, scale = jax.vmap(start, out_axes=1)(lane, turn, hops)
    whole = box_scale(box, best.x)
    own_magnitude = jnp.where(best.x == 0, best.scale, jnp.minimum(jnp.abs(best.x), whole))
    finishing = jnp.where(best.descents_due == 2, own_magnitude, whole)
    x, scale = choose(finishes, (best.x[:, None], finishing[:, None]), (x, scale))

    is_remote = restarts & starts.is_remote(turn)
    job = jnp.where(finishes, FINISH, jnp.where(hops, HOP, jnp.where(is_remote, REMOTE, RESTART)))
    stride = jnp.where(finishes, 1e-3, jnp.where(hops, state.walker.stride / 2, 0.1))
    if state.catalogue is not None:
        known, beside = catalogue.begin_check(random.fold(key, 1), state.catalogue, checks, box)
        checking: Any = beside[:, None], whole[:, None], CHECK, _CHECKING_STRIDE
        x, scale, job, stride = choose(checks, checking, (x, scale, job, stride))
        state = state.replace(catalogue=known)
    limit = jnp.where(is_remote, _REMOTE_STEPS, step_limit(box.size)).astype(jnp.int32)
    begun = descent.begin(x, scale, stride, limit, lanes.descent.model, lanes.differences is None)
    started = lanes.replace(descent=begun, job=job.astype(jnp.int32), turn=turn)
    return state.replace(
        population=choose(begins | finishes | checks, started, lanes),
        incumbent=best.replace(descents_due=best.descents_due - jnp.any(finishes)),
        ledger=ledger.replace(fruitless_descents=ledger.fruitless_descents + jnp.sum(begins)),
        hops=state.hops + jnp.sum(hops, dtype=jnp.int32),
        restarts=state.restarts + jnp.sum(restarts, dtype=jnp.int32),
    )

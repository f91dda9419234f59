"""Between two epochs: enter the searches that have ended, stop or go on, and begin the next."""

import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.lanes import choose
from esta_jax.core.units import box_scale, epsilon
from esta_jax.solvers.auto import axes, incumbent, rotation, schedule, starts, translation
from esta_jax.solvers.auto.schedule import ROTATION, SWEEP, TRANSLATION
from esta_jax.solvers.auto.state import NOBODY, AutoState

# A rotation over the whole box with a growing population, a small one, and one at the incumbent.
WIDE, NARROW, POLISH = range(3)

# The wide rotation's population doubles this many times, and then starts small again.
_DOUBLINGS, _SMALL_DOUBLINGS = 6, 2
# The evaluations of a run of translation, for each coordinate.
_TRANSLATION_LENGTH = 2000
_SWEEPS_BEFORE_A_SECOND_OPINION = 3


def enter(state: AutoState, box: Box, tol: float) -> AutoState:
    """The state with its ended sweep, rotation and translation entered."""
    old, ended, run = state.incumbent, state.ended, state.rotation
    lowest = (state.axes.base, state.axes.fbase), (state.lead, run.lowest), state.translation.lowest
    x, f = zip(*lowest, strict=True)
    no, yes, is_polish = jnp.asarray(False), jnp.asarray(True), state.form == POLISH
    due = 1 + jnp.any(old.scale < box_scale(box, old.x)).astype(jnp.int32)
    ends = incumbent.Ends(
        x=jnp.stack(x, 1),
        f=jnp.where(ended[SWEEP:], jnp.stack(f), jnp.inf),
        scale=jnp.stack([old.scale] * 3, 1),
        independent=jnp.stack([no, state.form == WIDE, yes]),
        polished=jnp.stack([no, yes, no]),
        finishing=jnp.stack([no, is_polish, no]),
        descents_due=jnp.stack([due] * 3),
    )
    best, gains, _ = incumbent.enter(old, ends, state.ledger.doubt, box, tol)
    # A polish that found nothing lower has shown as much, unless the incumbent has moved since.
    is_tried = ended[ROTATION] & is_polish & (run.rival <= best.f + best.margin(best.f, tol))
    ledger = state.ledger.after(ended.astype(jnp.int32), jnp.append(no, gains))
    ledger = ledger.after_sweep(ended[SWEEP] & (state.sweeper == NOBODY), gains[0])
    walker = starts.after_sweep(
        state.walker, ended[SWEEP] & (state.sweeper == state.walker.first_hop), x[0], f[0], best
    )
    # What sweeps have found, only a second searcher with sweeps of its own is likely to confirm.
    waited = jnp.maximum(_SWEEPS_BEFORE_A_SECOND_OPINION, ledger.sweeps_at_gain / 2)
    is_due = ledger.champion[SWEEP] & (ledger.fruitless_sweeps >= waited)
    walker = starts.anew_if(walker, is_due & ~walker.is_independent, state.hops, box)
    return state.replace(
        incumbent=best.replace(unpolished=best.unpolished & ~is_tried),
        ledger=ledger,
        walker=choose(jnp.any(gains), starts.moved_to(walker, best), walker),
        running=state.running & ~ended,
        ended=jnp.zeros_like(ended),
        nit=state.nit + jnp.any(ended),
    )


def leaders(state: AutoState, tol: float) -> Array:
    """Which searches are under way and below the incumbent already."""
    lanes, best = state.population, state.incumbent
    descents = jnp.min(jnp.where(lanes.busy, lanes.descent.f, jnp.inf))
    lowest = jnp.stack(
        [descents, state.axes.fbase, state.rotation.lowest, state.translation.lowest[1]]
    )
    is_under_way = state.running | (jnp.arange(len(lowest)) == schedule.DESCENTS)
    return is_under_way & (lowest < best.f - best.margin(best.f, tol))


def begin(key: Array, state: AutoState, must_polish: Array, box: Box) -> AutoState:
    """Begin each search that has credit and is not under way. A needed polish ends a rotation."""
    best, turns = state.incumbent, state.turns
    is_polish = state.form == POLISH
    is_obsolete = jnp.where(
        is_polish, ~best.unpolished & (state.rotation.lowest >= best.f), must_polish
    )
    running = state.running & ~((jnp.arange(len(turns)) == ROTATION) & is_obsolete)
    begins = ~running & (state.ledger.credit > 0)

    whole = box_scale(box, best.x)
    scale = jnp.where(box.closed, best.scale, whole)
    sweep_scale = jnp.where(turns[SWEEP] % 4 < 2, whole, scale)
    walker = state.walker
    is_walkers = walker.is_independent & (walker.f < jnp.inf) & (turns[SWEEP] % 2 == 1)
    base = choose(is_walkers, (walker.x, walker.f), (best.x, best.f))
    sweep = axes.begin(state.axes, *base, sweep_scale, refine=~state.ledger.is_smooth)
    sweeper = jnp.where(is_walkers, walker.first_hop, NOBODY)
    length = _TRANSLATION_LENGTH * box.size * 2.0 ** (turns[TRANSLATION] % 3)
    translated = translation.begin(state.translation, length.astype(box.dtype))
    state = choose(begins[ROTATION], _with_rotation(key, state, must_polish, scale, box), state)
    return state.replace(
        axes=choose(begins[SWEEP], sweep, state.axes),
        sweeper=jnp.where(begins[SWEEP], sweeper, state.sweeper),
        translation=choose(begins[TRANSLATION], translated, state.translation),
        running=running | begins,
        turns=turns + begins,
    )


def _with_rotation(
    key: Array, state: AutoState, must_polish: Array, scale: Array, box: Box
) -> AutoState:
    """The two regimes of BIPOP (Hansen, 2009), with a polish between them where one is needed."""
    best, samples = state.incumbent, state.rotation.samples
    placing, sizing = random.split(key)
    polishes = must_polish | (best.unpolished & (state.form != POLISH))
    form = jnp.where(polishes, POLISH, jnp.where(state.wide_credit >= 0, WIDE, NARROW))
    u = random.uniform(sizing, (3,), box.dtype)
    is_fresh = (form == WIDE) | ((form == NARROW) & (u[2] < 0.5))
    x, scale = choose(is_fresh, starts.fresh(placing, jnp.int32(0), box, best.x), (best.x, scale))
    # On a smooth landscape, a small population finds no more than a descent does.
    skipped = jnp.where(state.ledger.is_smooth, _SMALL_DOUBLINGS, 0)
    doublings = skipped + state.wide_turns % (_DOUBLINGS - skipped)
    widest = jnp.minimum(2**doublings, len(samples.values))
    batches = jnp.where(form == WIDE, widest, jnp.maximum(widest / 4, 1) ** (u[0] ** 2))
    sigma = jnp.where(form == WIDE, 0.4, 0.4 * 0.01 ** u[1])
    sigma, batches = jnp.where(polishes, epsilon(u) ** 0.2, sigma), jnp.where(polishes, 1, batches)
    return state.replace(
        rotation=rotation.begin(samples, x, scale, sigma, batches.astype(jnp.int32), best.f),
        lead=x,
        form=form.astype(jnp.int32),
        wide_turns=state.wide_turns + (form == WIDE),
    )

"""The two kinds of round: a step of all descents, and one batch of all samplers."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax import operators
from esta_jax.core import random
from esta_jax.core.lanes import choose
from esta_jax.core.logarithms import chained
from esta_jax.core.protocol import Ask, Batch, Task
from esta_jax.core.units import reflect
from esta_jax.solvers.auto.budget import CMA_ES, EVOLUTION, SWEEP
from esta_jax.solvers.auto.descents import differences, marquardt, quasi_newton
from esta_jax.solvers.auto.samplers import cma_es, differential_evolution, plateau, probe, sweep
from esta_jax.solvers.auto.sizes import BLOCK, Sizes, filled
from esta_jax.solvers.auto.state import REVIEW, SAMPLE, AutoState


def ask_descents(sizes: Sizes, key: Array, state: AutoState, task: Task) -> Ask:
    lanes, relative_noise = state.descents, state.incumbent.relative_noise
    outward = functools.partial(state.decades.outward, box=task.box)
    if state.differences is None:
        ask = Ask(outward(lanes.trial).T, lanes.is_running)
    else:
        box = state.decades.box(task.box)
        points, wanted = differences.ask(state.differences, lanes, relative_noise, box)
        ask = Ask(
            outward(points).transpose(2, 0, 1).reshape(-1, box.lower.shape[0]), wanted.T.ravel()
        )
    return _widened(key, ask, state, task, sizes.width)


def tell_descents(
    sizes: Sizes, key: Array, state: AutoState, batch: Batch, task: Task
) -> AutoState:
    batch = _without_fillers(batch, sizes)
    old, best, box, table = (
        state.descents,
        state.incumbent,
        state.decades.box(task.box),
        state.differences,
    )
    if table is not None:
        table, f, gradient, told = differences.tell(
            table, old, batch.values, best.relative_noise, box
        )
    else:
        assert batch.gradients is not None
        stretch = jnp.where(state.decades.marks.T, batch.points, 1)
        f, gradient, told = batch.values, chained(batch.gradients, stretch).T, old.is_running
    if isinstance(old.model, marquardt.GaussNewton):
        new = marquardt.tell(old, f, gradient, box)
    else:
        new = quasi_newton.tell(old, f, gradient, told, best.noise, box, is_exact=table is None)
    is_over = (state.turn + 1 >= sizes.descent_rounds) | ~jnp.any(new.is_running)
    state = state.replace(descents=new, differences=table)
    return _after(state, batch, is_over, after_descents(state))


def after_descents(state: AutoState) -> Array:
    return jnp.where(jnp.any(state.takes_part[SWEEP:]), SAMPLE, REVIEW).astype(jnp.int32)


def ask_samplers(sizes: Sizes, key: Array, state: AutoState, task: Task) -> Ask:
    """The rows of the sweep, the probe, CMA-ES, any differential evolution and the plateau."""
    sampling, evolving, redrawing, widening = random.split(key, 4)
    takes_part, inert, box = state.takes_part, state.incumbent.inert, task.box
    asks = [
        (sweep.ask(state.sweep, state.turn, box), takes_part[SWEEP]),
        (probe.ask(state.probe, state.turn), takes_part[SWEEP] & ~state.incumbent.is_probed),
        (cma_es.ask(sampling, state.strategy, sizes.population, box), takes_part[CMA_ES]),
    ]
    if state.population is not None:
        trials = differential_evolution.ask(evolving, state.population, sizes.trials, box)
        asks.append((trials, takes_part[EVOLUTION]))
    redrawn = plateau.ask(redrawing, state.incumbent.best, inert, sizes.redraws, box)
    asks.append((redrawn, takes_part[SWEEP] & jnp.any(inert)))
    joined = Ask(
        jnp.concatenate([ask.points for ask, _ in asks]),
        jnp.concatenate([ask.wanted & has_share for ask, has_share in asks]),
        [ask.memo for ask, _ in asks],
    )
    return _widened(widening, joined, state, task, sizes.width)


def tell_samplers(
    sizes: Sizes, key: Array, state: AutoState, batch: Batch, task: Task
) -> AutoState:
    batch = _without_fillers(batch, sizes)
    ends = np.cumsum([state.sweep.basin.size, 1, sizes.population, sizes.trials])
    values, memos, takes_part = jnp.split(batch.values, ends), batch.memo, state.takes_part
    # A sweep and a probe without a share are begun anew by the review, and need no mask.
    strategy, population = cma_es.tell(state.strategy, values[2], memos[2]), state.population
    if population is not None:
        points = batch.points[ends[2] : ends[3]]
        evolved = differential_evolution.tell(population, points, values[3], memos[3])
        population = choose(takes_part[EVOLUTION], evolved, population)
    state = state.replace(
        sweep=sweep.tell(state.sweep, state.turn, values[0], memos[0]),
        probe=probe.tell(state.probe, state.turn, values[1]),
        strategy=choose(takes_part[CMA_ES], strategy, state.strategy),
        population=population,
    )
    return _after(state, batch, state.turn + 1 >= BLOCK, jnp.int32(REVIEW))


def _after(state: AutoState, batch: Batch, is_over: Array, following: Array) -> AutoState:
    lower = state.replace(best=batch.best, fbest=batch.fbest)
    return choose(batch.fbest < state.fbest, lower, state).replace(
        phase=jnp.where(is_over, following, state.phase),
        turn=jnp.where(is_over, 0, state.turn + 1),
    )


def _widened(key: Array, ask: Ask, state: AutoState, task: Task, width: int) -> Ask:
    """The batch, filled to a multiple of `width` with expansions of the best point at any scale.

    They take the rows that nobody wants, whose values no search reads, or else new ones. A driver
    that knows which points are repeats gets spare rows, and fills the batch by itself.
    """
    if width == 1:
        return ask
    sizing, expanding = random.split(key)
    rows = len(ask.points) + task._spares if task._spares else filled(len(ask.points), width)
    wanted = jnp.pad(ask.wanted, (0, rows - len(ask.points)))
    gamma = state.incumbent.scale * 1e-4 ** random.uniform(sizing, (rows, 1), task.box.dtype)
    around = state.incumbent.replace(best=state.best, gamma=gamma)
    spare = reflect(operators.expansion(expanding, around, rows, additive=True), task.box)
    points = jnp.where(
        wanted[:, None], jnp.pad(ask.points, ((0, rows - len(ask.points)), (0, 0))), spare
    )
    fills = ~wanted & (jnp.cumsum(~wanted) <= -jnp.sum(wanted) % width)
    if task._spares:
        fills = jnp.arange(rows) >= len(ask.points)
    return Ask(points, wanted | fills, (ask.memo, fills))


def _without_fillers(batch: Batch, sizes: Sizes) -> Batch:
    if sizes.width == 1:
        return batch
    memo, fills = batch.memo
    return batch._replace(values=jnp.where(fills, jnp.inf, batch.values), memo=memo)

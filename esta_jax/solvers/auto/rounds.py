"""The two kinds of round: a step of all descents, and one batch of all samplers."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.protocol import Ask, Batch, Task
from esta_jax.solvers.auto import feasibility
from esta_jax.solvers.auto.budget import CMA_ES, EVOLUTION, SWEEP
from esta_jax.solvers.auto.descents import differences, marquardt, quasi_newton, sqp
from esta_jax.solvers.auto.samplers import (
    cma_es,
    differential_evolution,
    fillers,
    plateau,
    probe,
    sweep,
)
from esta_jax.solvers.auto.sizes import BLOCK, Sizes, filled
from esta_jax.solvers.auto.state import DESCEND, REVIEW, SAMPLE, AutoState


def ask_descents(sizes: Sizes, key: Array, state: AutoState, task: Task) -> Ask:
    lanes, outward = state.descents, functools.partial(state.decades.outward, box=task.box)
    if state.differences is None:
        ask = Ask(outward(lanes.trial).T, lanes.is_running)
    else:
        points, wanted = differences.ask(state.differences, lanes, _stencil(state, task))
        ask = Ask(outward(points).transpose(2, 0, 1).reshape(-1, task.box.size), wanted.T.ravel())
    return _widened(key, ask, state, task, sizes.width)


def tell_descents(
    sizes: Sizes, key: Array, state: AutoState, batch: Batch, task: Task
) -> AutoState:
    if state.feasibility is None:
        state = _stepped(state, _without_fillers(batch, sizes), task)
    else:
        state, batch = _stepped_under_constraints(state, batch, task, sizes)
    is_over = (state.turn + 1 >= sizes.descent_rounds) | ~jnp.any(state.descents.is_running)
    return _after(state, batch, is_over, after_descents(state))


def _stepped(state: AutoState, batch: Batch, task: Task) -> AutoState:
    old, box, table = state.descents, state.decades.box(task.box), state.differences
    is_fit = isinstance(old.model, marquardt.GaussNewton)
    if table is None:
        f, gradient, told = batch.values, _slopes(state, batch, is_fit), old.is_running
    else:
        accepts = functools.partial(quasi_newton.satisfies_armijo, old)
        places = _stencil(state, task)
        table, f, gradient, told = differences.tell(table, old, batch.values, places, accepts)
        gradient = jnp.where(jnp.isnan(gradient), 0, gradient)
    if is_fit:
        new = marquardt.tell(old, f, gradient, box)
    else:
        noise = state.incumbent.noise
        new = quasi_newton.tell(old, f, gradient, told, noise, box, is_exact=table is None)
    return state.replace(descents=new, differences=table)


def _stepped_under_constraints(
    state: AutoState, batch: Batch, task: Task, sizes: Sizes
) -> tuple[AutoState, Batch]:
    """The batch's best point is then the lowest in standing, of its own and of the lanes'."""
    assert state.feasibility is not None and task.limits is not None
    old, table, limits = state.descents, state.differences, task.limits
    known = feasibility.with_walls(state.feasibility, batch, limits)
    batch = feasibility.judged(known, batch, limits)
    measured = jnp.column_stack([batch.evaluation.value, batch.evaluation.constraints]).T
    if sizes.width > 1:
        measured = jnp.where(batch.memo[1], jnp.nan, measured)
    if table is None:
        slopes, told = _slopes(state, batch, False).reshape(-1, *old.x.shape), old.is_running
    else:
        accepts = functools.partial(sqp.accepts, old, limits=limits)
        places = _stencil(state, task)
        table, measured, slopes, told = differences.tell(table, old, measured, places, accepts)
    box, noise = state.decades.box(task.box), state.incumbent.noise
    new = sqp.tell(old, measured, slopes, told, noise, box, known, limits, is_exact=table is None)
    if table is None:  # Without gradients there is no `grad_norm` to use them.
        known = feasibility.with_answer(known, batch, new.model.multipliers, limits)
    lane = jnp.argmin(new.f)
    lowest = batch._replace(best=state.decades.outward(new.x, task.box)[:, lane], fbest=new.f[lane])
    batch = choose(lowest.fbest <= batch.fbest, lowest, batch)
    return state.replace(descents=new, differences=table, feasibility=known), batch


def _slopes(state: AutoState, batch: Batch, has_matrix: bool) -> Array:
    """In the lanes' own coordinates, with a column for each lane."""
    assert batch.gradients is not None
    stretch = jnp.where(state.decades.marks.T, batch.points, 1)
    _, gradient, matrix, _, jacobian = batch.evaluation.chained(stretch)
    parts = [a.reshape(len(a), -1) for a in (gradient, matrix, jacobian) if a is not None]
    return jnp.hstack(parts).T


def _stencil(state: AutoState, task: Task) -> differences.Stencil:
    has_walls = state.feasibility is not None and jnp.any(state.feasibility.walls)
    box = state.decades.box(task.box)
    return differences.stencil(state.descents, state.incumbent.relative_noise, has_walls, box)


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
    ends = np.cumsum([state.sweep.basin.size, 1, sizes.population, sizes.trials])
    following = jnp.int32(REVIEW)
    if state.feasibility is not None:
        # A search under constraints opens with one batch of CMA-ES, which shows their units.
        is_opening = state.feasibility.unit == 0
        following = jnp.where(is_opening, DESCEND, following)
        state, batch = _judged(state, batch, int(ends[0]), task)
        state = state.replace(takes_part=state.takes_part & ~(is_opening & (np.arange(4) >= SWEEP)))
    batch = _without_fillers(batch, sizes)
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
    return _after(state, batch, state.turn + 1 >= BLOCK, following)


def _judged(state: AutoState, batch: Batch, probed: int, task: Task) -> tuple[AutoState, Batch]:
    """With the values that the samplers see under constraints. Row `probed` sees f itself."""
    assert state.feasibility is not None and task.limits is not None
    limits, f, levels = task.limits, batch.evaluation.value, batch.evaluation.constraints
    known = feasibility.with_walls(feasibility.with_units(state.feasibility, batch), batch, limits)
    batch = feasibility.judged(known, batch, limits)
    if task.has_gradient:
        known = feasibility.with_answer(known, batch, known.multipliers[:, None], limits)
    known, values = feasibility.penalized(known, batch, state.fbest, limits)
    is_feasible = state.probe.fbase < feasibility.huge(f)
    own = jnp.where(is_feasible, f[probed], values[probed])
    known = feasibility.probed(known, state.turn, own, levels[probed])
    values = jnp.where(np.arange(len(values)) == probed, own, values)
    return state.replace(feasibility=known), batch._replace(values=values)


def _after(state: AutoState, batch: Batch, is_over: Array, following: Array) -> AutoState:
    lower = state.replace(best=batch.best, fbest=batch.fbest)
    return choose(batch.fbest < state.fbest, lower, state).replace(
        phase=jnp.where(is_over, following, state.phase),
        turn=jnp.where(is_over, 0, state.turn + 1),
    )


def _widened(key: Array, ask: Ask, state: AutoState, task: Task, width: int) -> Ask:
    """The batch, filled to a multiple of `width` with expansions of the best point at any scale.

    They take the rows that nobody wants, whose values no search reads, or else new ones. A runner
    that knows which points are repeats gets spare rows, and fills the batch by itself.
    """
    if width == 1:
        return ask
    rows = len(ask.points) + task._spares if task._spares else filled(len(ask.points), width)
    wanted = jnp.pad(ask.wanted, (0, rows - len(ask.points)))
    spare = fillers.points(key, state.incumbent.replace(best=state.best), rows, task.box)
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

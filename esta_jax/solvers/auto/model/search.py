"""CMA-ES on a model of the points already paid for, after lq-CMA-ES (Hansen, 2019).

The model ranks each generation, of which only the most promising few are evaluated. Under
constraints, each sample is first moved onto what the model takes to be feasible.

It runs once, in rounds of its own. It comes first where there are workers to keep busy, earlier
points to learn from, or integers, which no descent can move. Otherwise it waits until the first
descent crawls, or until most descents disagree, so that an easy problem never pays for it.

The best of some earlier points may lie in a well that is too narrow for the model. So after a few
rounds the first descent measures the slope there, and goes on while that is steep or it leads.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.protocol import Ask, Known, Task
from esta_jax.core.pytree import Record
from esta_jax.core.units import box_scale, epsilon, in_units
from esta_jax.solvers.auto.filling import filled
from esta_jax.solvers.auto.model.gaussian_process import Process, fitted
from esta_jax.solvers.auto.model.repair import Region
from esta_jax.solvers.auto.samplers import cma_es
from esta_jax.solvers.auto.search import (
    Answers,
    Context,
    Needs,
    Outcome,
    Plan,
    Policy,
    Runs,
    Search,
    Stage,
    Summary,
)
from esta_jax.solvers.auto.stopping import Patience

# With more coordinates, a quadratic has far more terms than the model can hold points.
_MOST_COORDINATES = 24
# A wider batch is more than the model can hold, and a whole population by itself.
_MOST_WORKERS = 128
# With more constraints, a round costs more than most evaluations.
_MOST_CONSTRAINTS = 100
# The most points that the model is fitted to. A round costs their cube.
_MEMORY = 256
# A generation takes the covariance this share of the way to the model's inverse Hessian, unless a
# negative curvature is this share of the largest.
_RESHAPING, _CONCAVE = 0.1, 0.1
# In deviations of the predicted values: for a sample that had to be moved by one of its own, and
# for one that is still so far beyond a limit.
_PENALTY, _VIOLATION_PENALTY = 0.3, 10.0
# A sample is moved this many deviations inside an inequality. Points right on a limit would hide
# the slope across it, so only Newton's point goes nearer.
_DEPTH, _NEWTON_DEPTH = 0.02, 1e-3
# The least deviation along an integer. About one sample in a hundred then takes a step, or where
# only such steps make a new point, two in five.
_MARGINS = 0.2, 0.6
# The evaluations for each coordinate after which it ends: without a gain, and in all.
_PATIENCE, _LONGEST = 10, 150
# After a warm start, it has this many rounds before the first descent begins.
_FIRST_ROUNDS = 4
# A slope is steep if over the scale it would change f by this many times its usual height.
_STEEP = 3

# It has yet to be called on; has its first rounds after a warm start; waits for the first descent;
# is in its run; has ended; has been reviewed since.
UNUSED, OPENING, WAITING, RUNNING, ENDED, RETIRED = range(6)


class Surrogate(Record):
    """The search, and the points that its model is fitted to.

    Attributes:
        x: The latest points, oldest first. Rows that are yet to be filled come before them.
        known: Their values: `inf` for a failure, and NaN in a row that is yet to be filled.
        z: The generation that waits to be ranked, as CMA-ES drew it.
        rounds: Those so far.
        fstart: The value at the starting point.
        lowest: The lowest merit.
        stalled: The evaluations since it last fell.
    """

    status: Array
    x: Array
    known: Evaluation
    strategy: cma_es.Strategy
    z: Array
    rounds: Array
    fstart: Array
    lowest: Array
    stalled: Array


class Model(Search):
    """For values from outside JAX, which are costly enough to be worth a model."""

    def __init__(self, task: Task, width: int) -> None:
        if obstacle := _obstacle(task, width):
            raise ValueError(f'The search "model" needs {obstacle}. Leave it out of searches.')
        self._usual_rows = max(2, task.box.size // 4)
        self._rows = filled(self._usual_rows, width)
        # On a lattice, its next best candidates may all be known.
        spares = task._spares if task.box.integer is None else math.ceil(task._spares / 3)
        self.policy = Policy(
            stage=Stage("modelling", math.inf),
            head_start=math.inf,
            starts=1,
            spares=spares,
            interrupts=True,
        )

    @staticmethod
    def is_usual(task: Task, width: int) -> bool:
        return not (task.has_gradient or task._features.minima or _obstacle(task, width))

    def patience(self, context: Context) -> Patience:
        return Patience(if_alone=0)

    def init(self, context: Context) -> Surrogate:
        x, limits, rows = context.best.best, context.task.limits, self._rows
        n, zero = x.size, jnp.zeros((), x.dtype)
        samples = max(4 * max(n, 4), 6 * rows)
        memory = min(max((n + 1) * (n + 2), 24, 6 * rows), _MEMORY)  # Twice a quadratic's terms.
        blank = Evaluation.shapes(n, limits.lower.size if limits else 0, None, x.dtype)
        scale, sigma = box_scale(context.box, x), zero + cma_es.FIRST_SIGMA
        is_first = context.task._spares or context.box.integer is not None
        return Surrogate(
            status=jnp.int32(RUNNING if is_first else UNUSED),
            x=jnp.tile(x, (memory, 1)),
            known=jax.tree.map(lambda zeros: zeros + jnp.nan, blank.zeros(jnp, memory)),
            strategy=cma_es.init(x, scale, sigma, zero + 1, samples),
            z=jnp.zeros((samples, n), x.dtype),
            rounds=zero,
            fstart=context.best.fbest,
            lowest=zero + jnp.inf,
            stalled=zero,
        )

    def informed(
        self, state: Surrogate, known: Known, is_warm_start: bool, context: Context
    ) -> Surrogate:
        """With the lowest of these points. After a warm start, it starts as wide as they lie."""
        if known.points is None or known.values is None:
            return state
        run, n = state.strategy, context.box.size
        values = jnp.where(known.values < jnp.inf, known.values, jnp.inf)
        rows = Evaluation(values, constraints=known.constraints)
        if context.feasibility is not None:  # The units may not be known yet.
            values = context.feasibility.replace(units=1).merit(rows)
        order = jnp.argsort(-values)
        points, rows = jax.tree.map(lambda table: table[order], (known.points, rows))
        state = _remembered(state, points, rows, rows.value < jnp.inf)
        if not is_warm_start:
            return state
        count = jnp.sum(rows.value < jnp.inf)
        gaps = jnp.mean(in_units(points - points[-1], run.scale)[-2 * n - 2 :] ** 2)
        sigma = jnp.where(count >= 2 * n + 2, jnp.sqrt(gaps), run.sigma)
        return state.replace(
            status=jnp.where((state.status == UNUSED) & (count > n), OPENING, state.status),
            strategy=run.replace(sigma=jnp.clip(sigma, run.sigma / 20, run.sigma)),
            fstart=rows.value[-1],
        )

    def has_points(self, state: Surrogate) -> Array:
        return (state.status == OPENING) | (state.status == RUNNING)

    def ask(self, key: Array, state: Surrogate, context: Context) -> Ask:
        """The most promising samples first. The memo is the next generation."""
        run, box, f = state.strategy, context.box, state.known.value
        model = fitted(state.x, state.known, run)
        step, reshaping, is_convex = _second_order(model, run, context)
        newton = run.mean + run.scale * (run.sigma * (run.root @ step))
        is_informed = (jnp.sum(f < jnp.inf) > box.size) & jnp.all(jnp.isfinite(newton))

        depths = jnp.full(len(state.z) + 1, _DEPTH, box.dtype).at[-1].set(_NEWTON_DEPTH)
        y = state.z @ run.root.T
        told = cma_es.tell(run, _rated(model, run, run, y, depths[:-1], context)[1], (state.z, y))
        told = told.replace(root=choose(is_convex, told.root @ reshaping, told.root))
        untold = run.replace(mean=jnp.where(is_informed, run.mean, _foothold(state)))
        new = _confined(choose(is_informed & (state.rounds > 0), told, untold), box)

        z = random.normal(key, state.z.shape, box.dtype)
        newton = jnp.where(is_informed, in_units(newton - new.mean, new.scale * new.sigma), 0)
        y = jnp.vstack([z @ new.root.T, newton])
        points, values = _rated(model, run, new, y, depths, context, is_informed)
        is_known = jnp.any(jnp.all(points[:, None] == state.x[None], 2) & ~jnp.isnan(f)[None], 1)
        if box.integer is not None:
            is_known |= jnp.any(jnp.tril(jnp.all(points[:, None] == points[None], 2), -1), 1)
        order = jnp.argsort(jnp.where(is_known, jnp.inf, jnp.where(is_informed, values, 0)))
        return Ask(points[order[: self._rows + self.policy.spares]], memo=(new, z))

    def tell(self, state: Surrogate, answers: Answers, context: Context) -> Surrogate:
        (run, z), box, rows = answers.memo, context.box, answers.evaluation
        n, eps, rounds = box.size, epsilon(z), state.rounds + 1
        rows = rows._replace(value=jnp.where(rows.value < jnp.inf, rows.value, jnp.inf))
        # A spare point without a value was most likely never evaluated.
        is_seen = (np.arange(len(rows.value)) < self._rows) | (rows.value < jnp.inf)
        merits = rows.value if context.feasibility is None else context.feasibility.merit(rows)
        lowest = jnp.min(merits)
        margin = 1e3 * eps * jnp.abs(lowest)
        is_level = jnp.all(jnp.abs(merits - state.lowest) <= margin, where=is_seen)
        # A wide batch counts for no more than a tenth of its patience, and a level one for more.
        spent = jnp.minimum(jnp.sum(is_seen, dtype=z.dtype), n + 2) * jnp.where(is_level, 5, 1)
        stalled = jnp.where(lowest + margin < state.lowest, 0, state.stalled + spent)
        is_broad = _deviations(run) > eps**0.5 * (jnp.abs(run.mean) + run.scale / 100)
        moves = jnp.any(is_broad & (box.continuous | ~jnp.any(box.continuous)))
        is_over = ~moves | (stalled > _PATIENCE * (n + 2))
        is_over |= rounds * self._usual_rows >= _LONGEST * n
        waits = (state.status == OPENING) & (rounds >= _FIRST_ROUNDS)
        return _remembered(state, answers.points, rows, is_seen).replace(
            status=jnp.where(is_over, ENDED, jnp.where(waits, WAITING, state.status)),
            strategy=run,
            z=z,
            rounds=rounds,
            lowest=jnp.minimum(state.lowest, lowest),
            stalled=stalled,
        )

    def summary(self, state: Surrogate, context: Context) -> Summary:
        has_ended = state.status == ENDED
        return Summary(Runs(state.strategy.mean, state.lowest, has_ended, is_under_way=has_ended))

    def conclude(
        self, state: Surrogate, outcome: Outcome, context: Context
    ) -> tuple[Surrogate, Needs]:
        runs, evidence, f = outcome.everyone, context.evidence, state.known.value
        is_slow = jnp.any(runs.is_under_way & runs.is_crawling)
        is_slow |= ~jnp.any(runs.is_under_way & runs.is_fresh) & (context.epochs == 0)
        is_needed = (is_slow & (evidence.starts == 0)) | (evidence.agreeing < evidence.starts / 2)
        height = jnp.nanmedian(jnp.where(f < jnp.inf, f, jnp.nan)) - state.fstart
        is_in_well = (runs.slope > _STEEP * jnp.abs(height)) | (runs.f < state.lowest)
        waits = (state.status == WAITING) & jnp.any(runs.is_under_way & runs.is_fresh & is_in_well)
        begins = ((state.status == UNUSED) & is_needed) | ((state.status == WAITING) & ~waits)
        state = state.replace(status=jnp.where(state.status == ENDED, RETIRED, state.status))
        return choose(begins, _at_best(state, context), state), Needs(waits=waits)

    def restart(self, key: Array, state: Surrogate, plan: Plan, context: Context) -> Surrogate:
        """It has a share only where no other search is left to spend the budget."""
        assert plan.starts is not None
        fresh = self.init(context._replace(best=context.best.replace(best=plan.starts.x[:, 0])))
        is_idle = plan.takes_part & ~self.has_points(state)
        return choose(is_idle, fresh.replace(status=jnp.int32(RUNNING)), state)


def _obstacle(task: Task, width: int) -> str | None:
    if not task._features.is_external:
        return "values from Python, by jit=False or AskTell"
    for name, count, most in (
        ("coordinates", task.box.size, _MOST_COORDINATES),
        ("constraints", task.limits.lower.size if task.limits else 0, _MOST_CONSTRAINTS),
        ("points in its width", width, _MOST_WORKERS),
    ):
        if count > most:
            return f"at most {most} {name}, not {count}"
    return None


def _at_best(state: Surrogate, context: Context) -> Surrogate:
    """In its run, from the best point. The constraints there are not known."""
    x, f = context.best.best, context.best.fbest
    if context.feasibility is None:
        is_known = jnp.any(jnp.all(state.x == x[None], 1) & (state.known.value == f))
        state = _remembered(state, x[None], Evaluation(f[None]), ~is_known[None])
    run = state.strategy.replace(mean=x)
    return state.replace(status=jnp.int32(RUNNING), strategy=run, rounds=0 * state.rounds)


def _foothold(state: Surrogate) -> Array:
    """Where to gather the first values: at the mean, or if most calls fail, amid the others."""
    has_value, failures = state.known.value < jnp.inf, jnp.sum(state.known.value == jnp.inf)
    is_lost = jnp.any(has_value) & (failures > jnp.sum(has_value))
    return jnp.where(is_lost, jnp.mean(state.x, 0, where=has_value[:, None]), state.strategy.mean)


def _remembered(old: Surrogate, points: Array, rows: Evaluation, counts: Array) -> Surrogate:
    """With the rows that count as the latest."""
    rows = rows._replace(value=jnp.where(counts, rows.value, jnp.nan))
    x, known = jax.tree.map(lambda *both: jnp.concatenate(both), (old.x, old.known), (points, rows))
    kept = jnp.argsort(~jnp.isnan(known.value), stable=True)[len(points) :]
    return old.replace(x=x[kept], known=jax.tree.map(lambda table: table[kept], known))


def _second_order(
    model: Process, frame: cma_es.Strategy, context: Context
) -> tuple[Array, Array, Array]:
    """Newton's step within any limits, a factor for the covariance's root, and if f is convex."""
    curvatures, axes = jnp.linalg.eigh(model.curvature)
    is_convex = curvatures[0] > -_CONCAVE * curvatures[-1]
    curvatures = jnp.abs(curvatures) + epsilon(axes) * jnp.max(jnp.abs(curvatures))
    step = -axes @ (model.gradient @ axes / curvatures)
    if (limits := context.task.limits) is not None:
        root = axes * lax.rsqrt(curvatures)[None]
        step = Region(model, frame, limits, context.box).newton_step(root)
    # No longer than twice a typical sample's.
    step *= jnp.minimum(1, 2 * math.sqrt(len(step)) / jnp.linalg.norm(step))
    logarithms = jnp.log(curvatures + 1e-3 * jnp.mean(curvatures))
    factors = jnp.exp(-_RESHAPING / 2 * (logarithms - jnp.mean(logarithms)))
    return step, axes * factors[None] @ axes.T, is_convex


def _rated(
    model: Process,
    frame: cma_es.Strategy,
    run: cma_es.Strategy,
    y: Array,
    depths: Array,
    context: Context,
    is_informed: Any = True,
) -> tuple[Array, Array]:
    """The samples as they are to be evaluated, and their predicted values with any penalty.

    The model was fitted in the coordinates of `frame`.
    """
    box, limits = context.box, context.task.limits
    x, penalties = run.mean + run.scale * (run.sigma * y), jnp.zeros(len(y), y.dtype)
    if limits is not None:
        repaired, ways = Region(model, frame, limits, box).repaired(x, depths)
        x, penalties = choose(is_informed, (repaired, _PENALTY * ways), (x, penalties))
    points, rounding = box.clip(x), jnp.where(box.continuous, 0, 0.5)
    outside = in_units(jnp.maximum(jnp.abs(x - points) - rounding, 0), _deviations(run))
    predicted = model.predict(points)
    penalties += _PENALTY * jnp.sum(outside**2, 1)
    if limits is not None and model.jacobian is not None:
        beyond = in_units(
            limits.excess(predicted.constraints), jnp.linalg.norm(model.jacobian, axis=1)
        )
        penalties += _VIOLATION_PENALTY * jnp.sum(beyond, 1)
    return points, predicted.value + jnp.std(predicted.value) * penalties


def _deviations(run: cma_es.Strategy) -> Array:
    return run.scale * (run.sigma * jnp.linalg.norm(run.root, axis=1))


def _confined(run: cma_es.Strategy, box: Box) -> cma_es.Strategy:
    """With its mean in the box, and samples that are no wider, nor all at one integer."""
    deviations = _deviations(run)
    wanted = jnp.minimum(deviations, box.upper / 2 - box.lower / 2)
    if box.integer is not None:
        margin = jnp.where(jnp.any(box.continuous), *_MARGINS)
        wanted = jnp.where(box.integer, jnp.maximum(wanted, margin), wanted)
    factors = jnp.where(deviations > 0, wanted / deviations, 1)
    mean = jnp.clip(run.mean, box.lower, box.upper)
    return run.replace(mean=mean, root=run.root * factors[:, None])

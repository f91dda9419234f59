"""CMA-ES on a model of the points already paid for, after lq-CMA-ES (Hansen, 2019).

The model ranks each generation, of which only the most promising few are evaluated.
"""

import math

import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask
from esta_jax.core.pytree import Record
from esta_jax.core.units import box_scale, epsilon, in_units
from esta_jax.solvers.auto.samplers import cma_es
from esta_jax.solvers.auto.surrogate.gaussian_process import Model, fitted

# The most points that the model is fitted to. A round costs their cube.
_MEMORY = 256
# A generation takes the covariance this share of the way to the model's inverse Hessian, unless a
# negative curvature is this share of the largest.
_RESHAPING, _CONCAVE = 0.1, 0.1
# For a sample one deviation outside the box, in deviations of the predicted values.
_PENALTY = 0.3
# The least deviation along a whole coordinate. About one sample in a hundred then takes a step, or
# where only such steps make a new point, two in five.
_MARGINS = 0.2, 0.6
# The evaluations for each coordinate after which it ends: without a gain, and in all.
_PATIENCE, _LONGEST = 10, 150


class Surrogate(Record):
    """The search, and the points that its model is fitted to.

    Attributes:
        x: The latest points, oldest first. Rows that are yet to be filled come before them.
        f: Their values: `inf` for a failure, and NaN in a row that is yet to be filled.
        z: The generation that waits to be ranked, as CMA-ES drew it.
        rounds: Those so far.
        lowest: The lowest value.
        stalled: The evaluations since it last fell.
    """

    x: Array
    f: Array
    strategy: cma_es.Strategy
    z: Array
    rounds: Array
    lowest: Array
    stalled: Array
    is_over: Array


def usual_rows(n: int) -> int:
    """The evaluations for each generation."""
    return max(2, n // 4)


def init(x: Array, rows: int, box: Box) -> Surrogate:
    n, zero = x.size, jnp.zeros((), x.dtype)
    samples = max(4 * max(n, 4), 6 * rows)
    memory = min(max((n + 1) * (n + 2), 24, 6 * rows), _MEMORY)  # Twice a quadratic's terms.
    return Surrogate(
        x=jnp.tile(x, (memory, 1)),
        f=jnp.full(memory, jnp.nan, x.dtype),
        strategy=cma_es.init(x, box_scale(box, x), zero + 0.4, zero + 1, samples),
        z=jnp.zeros((samples, n), x.dtype),
        rounds=zero,
        lowest=zero + jnp.inf,
        stalled=zero,
        is_over=jnp.asarray(False),
    )


def informed(new: Surrogate, points: Array, values: Array) -> Surrogate:
    """Before its first round, with the lowest of these points. It starts as wide as they lie."""
    order, run, n = jnp.argsort(-values), new.strategy, points.shape[1]
    points, values = points[order], jnp.where(values < jnp.inf, values, jnp.nan)[order]
    gaps = jnp.mean(in_units(points - points[-1], run.scale)[-2 * n - 2 :] ** 2)
    sigma = jnp.clip(jnp.sqrt(gaps), run.sigma / 20, run.sigma)
    sigma = jnp.where(jnp.sum(values < jnp.inf) >= 2 * n + 2, sigma, run.sigma)
    return _remembered(new, points, values).replace(strategy=run.replace(sigma=sigma))


def begun(old: Surrogate, x: Array, fx: Array) -> Surrogate:
    """In its first round, it moves to the best point."""
    is_known = jnp.any(jnp.all(old.x == x[None], 1) & (old.f == fx))
    new = _remembered(old, x[None], jnp.where(is_known, jnp.nan, fx)[None])
    return choose(old.rounds == 0, new.replace(strategy=old.strategy.replace(mean=x)), old)


def _remembered(old: Surrogate, points: Array, values: Array) -> Surrogate:
    """With these points as the latest, but for those whose value is NaN."""
    x, f = jnp.concatenate([old.x, points]), jnp.concatenate([old.f, values])
    kept = jnp.argsort(~jnp.isnan(f), stable=True)[len(values) :]
    return old.replace(x=x[kept], f=f[kept])


def ask(key: Array, old: Surrogate, rows: int, box: Box) -> Ask:
    """The most promising samples first. The memo is the next generation."""
    run, n = old.strategy, old.x.shape[1]
    model = fitted(old.x, old.f, run)
    newton, reshaping, is_convex = _second_order(model, run)
    is_informed = (jnp.sum(old.f < jnp.inf) > n) & jnp.all(jnp.isfinite(newton))

    y = old.z @ run.root.T
    told = cma_es.tell(run, _rated(model, run, y, box)[1], (old.z, y))
    told = told.replace(root=choose(is_convex, told.root @ reshaping, told.root))
    run = _confined(choose(is_informed & (old.rounds > 0), told, run), box)

    z = random.normal(key, old.z.shape, box.dtype)
    newton = jnp.where(is_informed, in_units(newton - run.mean, run.scale * run.sigma), 0)
    points, values = _rated(model, run, jnp.vstack([z @ run.root.T, newton]), box)
    is_known = jnp.any(jnp.all(points[:, None] == old.x[None], 2) & ~jnp.isnan(old.f)[None], 1)
    if box.integer is not None:
        is_known |= jnp.any(jnp.tril(jnp.all(points[:, None] == points[None], 2), -1), 1)
    order = jnp.argsort(jnp.where(is_known, jnp.inf, jnp.where(is_informed, values, 0)))
    return Ask(points[order[:rows]], memo=(run, z))


def tell(
    old: Surrogate, points: Array, values: Array, memo: tuple[cma_es.Strategy, Array], box: Box
) -> Surrogate:
    """A value of NaN marks a point that was not evaluated."""
    (run, z), n, eps = memo, points.shape[1], epsilon(values)
    count, lowest = jnp.sum(~jnp.isnan(values), dtype=values.dtype), jnp.nanmin(values)
    margin = 1e3 * eps * jnp.abs(lowest)
    is_level = jnp.nanmax(jnp.abs(values - old.lowest)) <= margin
    # A wide batch counts for no more than a tenth of its patience, and a level one for more.
    spent = jnp.minimum(count, n + 2) * jnp.where(is_level, 5, 1)
    stalled = jnp.where(lowest + margin < old.lowest, 0, old.stalled + spent)
    is_wide = _deviations(run) > eps**0.5 * (jnp.abs(run.mean) + run.scale / 100)
    moves = jnp.any(is_wide & (box.continuous | ~jnp.any(box.continuous)))
    rounds = old.rounds + 1
    is_over = ~moves | (stalled > _PATIENCE * (n + 2)) | (rounds * usual_rows(n) >= _LONGEST * n)
    return _remembered(old, points, values).replace(
        strategy=run,
        z=z,
        rounds=rounds,
        lowest=jnp.fmin(old.lowest, lowest),
        stalled=stalled,
        is_over=is_over,
    )


def _second_order(model: Model, run: cma_es.Strategy) -> tuple[Array, Array, Array]:
    """Where Newton's step ends, a factor for the covariance's root, and whether f is convex."""
    curvatures, axes = jnp.linalg.eigh(model.curvature)
    is_convex = curvatures[0] > -_CONCAVE * curvatures[-1]
    curvatures = jnp.abs(curvatures) + epsilon(axes) * jnp.max(jnp.abs(curvatures))
    step = -axes @ (model.slope @ axes / curvatures)
    # No longer than twice a typical sample's.
    step *= jnp.minimum(1, 2 * math.sqrt(len(step)) / jnp.linalg.norm(step))
    logarithms = jnp.log(curvatures + 1e-3 * jnp.mean(curvatures))
    factors = jnp.exp(-_RESHAPING / 2 * (logarithms - jnp.mean(logarithms)))
    newton = run.mean + run.scale * (run.sigma * (run.root @ step))
    return newton, axes * factors[None] @ axes.T, is_convex


def _rated(model: Model, run: cma_es.Strategy, y: Array, box: Box) -> tuple[Array, Array]:
    """The samples in the box, and their predicted values with a penalty for having left it."""
    x = run.mean + run.scale * (run.sigma * y)
    points, rounding = box.clip(x), jnp.where(box.continuous, 0, 0.5)
    outside = in_units(jnp.maximum(jnp.abs(x - points) - rounding, 0), _deviations(run))
    values = model.predict(points)
    return points, values + _PENALTY * jnp.std(values) * jnp.sum(outside**2, 1)


def _deviations(run: cma_es.Strategy) -> Array:
    return run.scale * (run.sigma * jnp.linalg.norm(run.root, axis=1))


def _confined(run: cma_es.Strategy, box: Box) -> cma_es.Strategy:
    """With its mean in the box, and samples that are no wider, nor all at one whole number."""
    deviations = _deviations(run)
    wanted = jnp.minimum(deviations, box.upper / 2 - box.lower / 2)
    if box.integer is not None:
        margin = jnp.where(jnp.any(box.continuous), *_MARGINS)
        wanted = jnp.where(box.integer, jnp.maximum(wanted, margin), wanted)
    factors = jnp.where(deviations > 0, wanted / deviations, 1)
    mean = jnp.clip(run.mean, box.lower, box.upper)
    return run.replace(mean=mean, root=run.root * factors[:, None])

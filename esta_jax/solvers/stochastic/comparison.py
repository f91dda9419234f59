"""One generation of CMA-ES, whose candidates are compared on the same keys.

It takes more keys as the noise starts to hide their differences. A value that most of them share is
a *plateau*. If none lies below it, and more keys would show nothing, they are drawn anew. If a few
do, ranks would be mostly arbitrary, and the centre moves to those few.
"""

import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Batch
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, reflect
from esta_jax.solvers.auto.samplers import cma_es

# The keys of a comparison grow while noise makes up more than this share of its differences.
_MOST_NOISE, _LEAST_NOISE, _MORE_KEYS = 0.7, 0.4, 1.1
# It stops if this many do not suffice. With one key, it measures the noise in every so many turns.
MOST_KEYS, _MEASURING = 64, 8
# The first generation tries so many candidates. After so many draws it looks all over the box.
_MOST_FIRST_CANDIDATES, _NEAR_DRAWS = 8000, 8
# The step size is steady if the candidates leave a plateau this share as often as the centre does.
_SUCCESS, _SUCCESS_RATE = 0.5, 0.5


class Comparison(Record):
    """One generation, on key after key. `sums` and `squares` are of values less each key's mean.

    Attributes:
        draw: The key that the candidates are drawn from.
        redraws: The draws before this one, which all tied.
        has_centre: Whether the first candidate is the centre, as it is after any plateau.
        keys: How many it is to take.
        noise: The recent share of noise in the differences between candidates.
        is_tied: Whether the keys so far cannot tell the better candidates apart at all.
    """

    draw: Array
    redraws: Array
    has_centre: Array
    taken: Array
    sums: Array
    squares: Array
    level: Array
    keys: Array
    noise: Array
    is_tied: Array

    def anew(self, key: Array, redraws: Array, has_centre: Array) -> "Comparison":
        sums, level = jnp.zeros_like(self.sums), jnp.zeros_like(self.level)
        counts = {"redraws": redraws, "has_centre": has_centre, "taken": 0 * self.taken}
        return self.replace(draw=random.words(key), sums=sums, squares=sums, level=level, **counts)


def init(key: Array, rows: int, zero: Array) -> Comparison:
    count, no, sums = jnp.int32(0), jnp.asarray(False), jnp.zeros(rows, zero.dtype)
    return Comparison(random.words(key), count, no, count, sums, sums, zero, zero + 1, zero, no)


def candidates(now: Comparison, run: cma_es.Strategy, box: Box) -> Ask:
    ask = cma_es.ask(now.draw, run, len(now.sums), box)
    first = jnp.where(now.has_centre, run.mean, ask.points[0])
    return ask._replace(points=ask.points.at[0].set(first))


def tell(
    key: Array, old: Comparison, run: cma_es.Strategy, batch: Batch, nit: Array, patience: float
) -> tuple[Comparison, Array]:
    """After one more key, and whether the generation is over."""
    is_finite = batch.values < jnp.inf
    level = jnp.sum(jnp.where(is_finite, batch.values, 0)) / jnp.maximum(jnp.sum(is_finite), 1)
    gaps = batch.values - level
    sums = old.sums + gaps
    new = old.replace(
        taken=old.taken + 1,
        sums=sums,
        squares=old.squares + gaps**2,
        level=old.level + level,
        is_tied=_is_plateau(jnp.min(sums), sums, batch.points, run),
    )
    measures = (nit % _MEASURING == 0) | (old.noise > _LEAST_NOISE)
    has_enough = new.taken >= jnp.maximum(jnp.round(old.keys), 1 + measures)

    # More keys are futile if the first shows no difference, or the second the very same ones.
    news = jnp.where(is_finite, gaps - old.sums, jnp.nan)
    is_futile = new.is_tied & (new.taken <= 2) & (jnp.nanmin(news) == jnp.nanmax(news))
    most_draws = jnp.where(nit == 0, max(_MOST_FIRST_CANDIDATES // len(gaps), MOST_KEYS), MOST_KEYS)
    gives_up = jnp.where(
        is_futile, old.redraws >= patience * most_draws, new.taken >= patience * MOST_KEYS
    )
    redrawn = old.anew(key, old.redraws + 1, jnp.asarray(True))
    is_over = jnp.where(new.is_tied, gives_up, has_enough)
    return choose(is_futile & ~gives_up, redrawn, new), is_over


def first_centre(key: Array, now: Comparison, start: Array, box: Box) -> Array:
    """While the first generation ties, every other draw is around a random point."""
    return jnp.where((now.redraws > _NEAR_DRAWS) & (now.redraws % 2 == 1), box.sample(key), start)


def adapted(
    key: Array, old: Comparison, run: cma_es.Strategy, box: Box
) -> tuple[Comparison, cma_es.Strategy, Array, Array]:
    """The next generation, its strategy, the middle of the better half, and if it converged."""
    taken = old.taken.astype(old.sums.dtype)
    means = old.sums / taken
    points, _, memo, _ = candidates(old, run, box)
    # The centre is no sample. The middle rank has no weight.
    median = jnp.sort(means)[len(means) // 2]
    ranked = means.at[0].set(jnp.where(old.has_centre, median, means[0]))
    new = cma_es.tell(run, old.level / taken + ranked, memo)
    # Values on other keys cannot tell whether it is getting on.
    new = new.replace(stalled=jnp.zeros_like(taken))
    # Near a bound, the centre can sit between good candidates and their mirror images.
    is_good = jnp.sum(means < means[:, None], 1) < len(means) // 2
    middle = jnp.mean(points, 0, where=is_good[:, None])

    is_sparse = ~old.is_tied & _is_plateau(median, means, points, run)
    moved = _off_the_plateau(run, points, jnp.maximum(median - means, 0), old.has_centre)
    new, middle = choose(is_sparse, (moved, moved.mean), (new, middle))
    margin = 4 * epsilon(taken) * abs(new.lowest)
    has_converged = cma_es.has_ended(new, len(means), margin) & ~is_sparse
    following = _with_noise(old, means, taken).anew(key, 0 * old.redraws, is_sparse)
    return following, _inside(cma_es.normalized(new, box), box), middle, has_converged


def _is_plateau(value: Array, values: Array, points: Array, run: cma_es.Strategy) -> Array:
    """Outcomes such as win or lose are often equal on a key. A tie by rounding is rest."""
    is_level, eps = (values == value) & (values < jnp.inf), epsilon(values)
    differ = jnp.any(is_level[:, None] & (points != points[jnp.argmax(is_level)]))
    is_fine = (run.spread > 0) & (run.spread < eps**0.5 * jnp.abs(run.lowest))
    return (2 * jnp.sum(is_level) > len(values)) & differ & ~is_fine & (run.sigma > eps**0.2)


def _off_the_plateau(
    run: cma_es.Strategy, points: Array, depths: Array, has_centre: Array
) -> cma_es.Strategy:
    """At the points below it, weighed by how far. The step size follows a success rule.

    That rule compares them with the centre, so that wins by mere luck shrink nothing.
    """
    wins = (depths > 0).astype(depths.dtype)
    excess = has_centre * (jnp.mean(wins[1:]) - _SUCCESS * wins[0])
    mean = jnp.sum((depths / jnp.sum(depths))[:, None] * points, 0)
    sigma = run.sigma * jnp.exp(_SUCCESS_RATE * excess)
    return run.replace(mean=mean, sigma=sigma, spread=jnp.max(depths))


def _with_noise(old: Comparison, means: Array, taken: Array) -> Comparison:
    """With the noise that this generation has shown, and the keys that it calls for."""
    is_finite = means < jnp.inf
    within = jnp.sum(jnp.where(is_finite, old.squares - taken * means**2, 0)) / (taken - 1)
    share = within / taken / jnp.sum(jnp.where(is_finite, means, 0) ** 2)
    noise = jnp.where(share >= 0, 0.7 * old.noise + 0.3 * jnp.minimum(share, 1.5), old.noise)
    growth = jnp.where(
        noise > _MOST_NOISE, _MORE_KEYS, jnp.where(noise < _LEAST_NOISE, 1 / _MORE_KEYS, 1)
    )
    return old.replace(noise=noise, keys=jnp.maximum(old.keys * growth, 1))


def _inside(run: cma_es.Strategy, box: Box) -> cma_es.Strategy:
    """Its candidates are mirrored into the box, so a centre outside would be no answer."""
    return run.replace(mean=jnp.clip(reflect(run.mean, box), box.lower, box.upper))

"""A rotation that learns its shape: an evolution strategy with matrix adaptation.

It is MA-ES (Beyer and Sendhoff, 2017) with the negative weights of active CMA-ES. The square root
of the covariance is updated directly, so nothing is ever decomposed. Its diagonal learns at the
faster rate of separable CMA-ES, and for large n it is all that is kept. A generation is any number
of equal batches, so one compiled program serves every population size.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.lanes import choose, varying
from esta_jax.core.protocol import Ask
from esta_jax.core.pytree import Record
from esta_jax.core.units import epsilon, reflect, resolution

_FULL_UP_TO = 128
# A run is given up once its values differ by this share of what it lacks to catch its rival.
_HOPELESS = 3e-3


class Rates(NamedTuple):
    """The constants for one population size (Hansen, "The CMA Evolution Strategy: A Tutorial")."""

    size: Any
    reward: Any
    penalty: Any
    weight_sum: Any
    mass: Any
    step_path: Any
    damping: Any
    shape_path: Any
    rank_one: Any
    rank_mu: Any
    diagonal: Any


class Samples(Record):
    """The key and the values of each batch of this generation. Drawing again beats storing."""

    keys: Array
    values: Array


class Rotation(Record):
    """Candidates are `mean + sigma * scale * (shape @ z)`.

    Attributes:
        batches: The batches in a generation.
        batch: The batch being drawn or digested.
        sums: Over the digested batches: the weighted `z`, `y`, `z**2` and `y z^T`.
        range: Over the digested batches: the lowest, the highest and the mean finite value.
        rival: The value to beat.
        spread: The recent range of the values.
        record: The lowest mean of a generation.
        fruitless: Generations since `record` or the lowest value fell.
        flow: The lowest value of the generations so far.
        lowest: That of all batches.
    """

    mean: Array
    sigma: Array
    scale: Array
    shape: Array
    step_path: Array
    shape_path: Array
    samples: Samples
    batches: Array
    batch: Array
    sums: tuple[Array, ...]
    range: tuple[Array, ...]
    rival: Array
    spread: Array
    record: Array
    flow: Array
    lowest: Array
    fruitless: Array


def blank_samples(x: Array, is_wide: bool) -> Samples:
    """A batch is the usual population, or two where a batch costs little more than a point."""
    rows = (4 + int(3 * math.log(max(x.size, 2)))) * (1 + is_wide)
    batches = int(np.clip(2**16 // (rows * x.size), 2, 32 if is_wide else 64))
    return Samples(jnp.zeros((batches, 2), jnp.uint32), jnp.zeros((batches, rows), x.dtype))


def begin(
    samples: Samples, mean: Array, scale: Array, sigma: Array, batches: Array, rival: Array
) -> Rotation:
    full = mean.size <= _FULL_UP_TO
    shape = jnp.eye(mean.size, dtype=mean.dtype) if full else jnp.ones_like(mean)
    zeros, zero, unknown = jnp.zeros_like(mean), jnp.int32(0), jnp.asarray(jnp.inf, mean.dtype)
    sums = (zeros, zeros, zeros, *[jnp.zeros_like(shape)] * full)
    return Rotation(
        mean, sigma, scale, shape, zeros, zeros, samples, batches, zero, sums, (unknown,) * 3,
        rival=rival, spread=sigma * 0, record=unknown, flow=unknown, lowest=unknown, fruitless=zero,
    )  # fmt: skip


def ask(key: Array, run: Rotation, box: Box) -> Ask:
    points = run.mean + run.scale * (run.sigma * _draw(key, run)[1])
    return Ask(reflect(points, box), memo=random.words(key))


def _draw(key: Array, run: Rotation) -> tuple[Array, Array]:
    """Standard normal `z`, and their images `y` under the shape."""
    z = random.normal(key, (run.samples.values.shape[1], run.mean.size), run.mean.dtype)
    return z, z @ run.shape.T if run.shape.ndim == 2 else z * run.shape


def tell(run: Rotation, values: Array, key: Array) -> tuple[Rotation, Array]:
    """Keep a batch, and say whether the generation is complete."""

    def kept(table: Array, rows: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            table, rows, run.batch, 0, allow_negative_indices=False
        )

    old = run.samples
    complete = run.batch + 1 == run.batches
    samples = Samples(kept(old.keys, key), kept(old.values, values))
    run = run.replace(samples=samples, lowest=jnp.minimum(run.lowest, jnp.min(values)))
    return run.replace(batch=jnp.where(complete, 0, run.batch + 1)), complete


def digest(run: Rotation, noise: Array) -> tuple[Rotation, Array, Array]:
    """Weigh one batch by rank. Say whether that was the last, and whether the run has ended."""
    n, samples = run.mean.size, run.samples
    rates = Rates(*jnp.asarray(_rates(n, *samples.values.shape), run.mean.dtype)[run.batches - 1])
    (z, y), values = _draw(samples.keys[run.batch], run), samples.values[run.batch]
    rank = _ranks(samples.values, run.batch, run.batches)

    merit = jnp.log((rates.size + 1) / (2 * rank + 2).astype(z.dtype))
    reward = jnp.maximum(merit, 0) * rates.reward
    weight = reward + jnp.minimum(merit, 0) * rates.penalty * n / jnp.sum(z * z, axis=1)
    terms = [reward @ z, reward @ y, weight @ (z * z)]
    if run.shape.ndim == 2:
        terms.append(y.T @ (weight[:, None] * z))
    sums = tuple(jnp.where(run.batch > 0, a, 0) + b for a, b in zip(run.sums, terms, strict=True))

    last = run.batch + 1 == run.batches
    finite, first = values < jnp.inf, run.batch == 0
    nothing_yet: Any = (jnp.inf, -jnp.inf, 0.0)
    lowest, highest, typical = choose(first, nothing_yet, run.range)
    run = run.replace(
        sums=sums,
        batch=jnp.where(last, 0, run.batch + 1),
        range=(
            jnp.minimum(lowest, jnp.min(values)),
            jnp.maximum(highest, jnp.max(jnp.where(finite, values, -jnp.inf))),
            typical + jnp.sum(jnp.where(finite, values, 0) / rates.size),
        ),
    )
    adapted, ended = _watch(_adapt(run, rates), rates, noise)
    return choose(last, adapted, run), last, last & ended


def _ranks(table: Array, batch: Array, batches: Array) -> Array:
    """The ranks of one batch among the first `batches`. Ties go to the earlier draw."""
    own, row = table[batch][:, None], lax.iota(jnp.int32, table.shape[1])

    def count(other: Array, total: Array) -> Array:
        earlier = (other < batch) | ((other == batch) & (row < row[:, None]))
        ahead = (table[other] < own) | ((table[other] == own) & earlier)
        return total + jnp.sum(ahead, axis=1, dtype=jnp.int32)

    return lax.fori_loop(jnp.int32(0), batches, count, varying(jnp.zeros_like(row), own))


def _adapt(run: Rotation, rates: Rates) -> Rotation:
    n = run.mean.size
    z, y, squares = run.sums[:3]

    def followed(path: Array, rate: Array) -> Array:
        return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * rates.mass) * z

    step_path = followed(run.step_path, rates.step_path)
    length = jnp.linalg.norm(step_path) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)))
    # While sigma is far too small, the path says nothing about the shape.
    path = jnp.where(
        length < 1.4 + 2 / (n + 1),
        followed(run.shape_path, rates.shape_path),
        (1 - rates.shape_path) * run.shape_path,
    )
    shape = run.shape
    if shape.ndim == 2:
        shape += rates.rank_one / 2 * (jnp.outer(shape @ path, path) - shape)
        shape += rates.rank_mu / 2 * (run.sums[3] - rates.weight_sum * run.shape)
    shape *= jnp.exp(rates.diagonal / 2 * (squares - rates.weight_sum))
    growth = jnp.exp(jnp.minimum(rates.step_path / rates.damping * (length - 1), 1))
    return run.replace(
        mean=run.mean + run.scale * (run.sigma * y),
        sigma=run.sigma * growth,
        shape=shape,
        step_path=step_path,
        shape_path=path,
    )


def _watch(run: Rotation, rates: Rates, noise: Array) -> tuple[Rotation, Array]:
    """Whether the run has converged, stagnated or fallen hopelessly behind."""
    n, (lowest, highest, typical) = run.mean.size, run.range
    spread = jnp.maximum(highest - lowest, 0.7 * run.spread)
    flow = jnp.minimum(run.flow, lowest)
    fruitless = jnp.where((lowest < run.flow) | (typical < run.record), 0, run.fruitless + 1)

    width = jnp.sqrt(run.shape**2 @ jnp.ones_like(run.mean)) if run.shape.ndim == 2 else run.shape
    unit = jnp.max(width)
    moves = jnp.any(run.scale * (run.sigma * width) > resolution(run.mean, run.scale))
    flat = spread <= 4 * jnp.maximum(epsilon(flow) * jnp.abs(flow), noise)
    hopeless = spread < _HOPELESS * (lowest - run.rival)
    stagnant = fruitless > 50 + 40 * n / rates.size + 10 * n**1.5 / rates.size
    # Sigma alone carries the size, so the shape can neither underflow nor overflow.
    run = run.replace(sigma=run.sigma * unit, shape=run.shape / unit, spread=spread, flow=flow)
    run = run.replace(record=jnp.minimum(run.record, typical), fruitless=fruitless)
    return run, ~moves | flat | hopeless | stagnant


def _rates(n: int, batches: int, rows: int) -> np.ndarray:
    """One row of `Rates` for each number of batches."""
    table = []
    for size in rows * np.arange(1, batches + 1):
        merit = np.log((size + 1) / (2 * np.arange(1, size + 1)))
        good, bad = merit[merit > 0], merit[merit < 0]
        mass, bad_mass = (part.sum() ** 2 / (part**2).sum() for part in (good, bad))
        rank_one = 2 / ((n + 1.3) ** 2 + mass)
        rank_mu = min(1 - rank_one, 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
        negative = min(1 + rank_one / rank_mu, 1 + 2 * bad_mass / (mass + 2))
        if n <= _FULL_UP_TO:
            negative = min(negative, (1 - rank_one - rank_mu) / (n * rank_mu))
        step_path = (mass + 2) / (n + mass + 5)
        table.append(
            Rates(
                size=size,
                reward=1 / good.sum(),
                penalty=-negative / bad.sum(),
                weight_sum=1 - negative,
                mass=mass,
                step_path=step_path,
                damping=1 + step_path + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1),
                shape_path=(4 + mass / n) / (n + 4 + 2 * mass / n),
                rank_one=rank_one,
                rank_mu=rank_mu,
                diagonal=max(0, min(0.3, rank_mu * (n + 2) / 6) - rank_mu),
            )
        )
    return np.array(table)

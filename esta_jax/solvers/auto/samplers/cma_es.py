"""CMA-ES in the form of MA-ES (Beyer and Sendhoff, 2017), with active updates.

The square root of the covariance is updated directly, so nothing is decomposed. Its diagonal also
learns at the faster rate of separable CMA-ES, and for large n it is all that is kept. The symbols
and the equations' numbers are those of Hansen's "The CMA Evolution Strategy: A Tutorial" (2016).

A population of k batches needs no larger program: every batch is ranked by itself, and makes a
k-th of that population's update.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask
from esta_jax.core.pytree import Record
from esta_jax.core.units import reflect, resolution
from esta_jax.xla.fusion import once

# The step size of a run over the whole box, as a share of half of each side.
FIRST_SIGMA = 0.4
# The most coordinates with a full covariance.
_FULL_UP_TO = 128


class Strategy(Record):
    """The samples are `mean + scale * sigma * (root @ z)`, with a standard normal z.

    Attributes:
        batches: The k of the module's description.
        rates: `c_sigma`, `d_sigma`, `c_1`, `c_mu`, that of the diagonal, and the negative weights.
        lowest: The lowest value of this run.
        spread: The recent gap between the median and the lowest value of a batch.
        lowest_typical: The lowest median of a batch.
        stalled: The rounds since either low last fell.
    """

    mean: Array
    scale: Array
    sigma: Array
    root: Array
    p_sigma: Array
    batches: Array
    rates: Array
    lowest: Array
    spread: Array
    lowest_typical: Array
    stalled: Array


def usual_population(n: int) -> int:
    return 4 + int(3 * math.log(max(n, 2)))  # (48)


def init(mean: Array, scale: Array, sigma: Array, batches: Array, rows: int) -> Strategy:
    n, zero = mean.size, jnp.zeros_like(sigma)
    mu_eff = batches * _weights(rows)[1]
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)  # (55)
    d_sigma = 1 + c_sigma + 2 * jnp.maximum(jnp.sqrt((mu_eff - 1) / (n + 1)) - 1, 0)
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)  # (57)
    c_mu = jnp.minimum(1 - c_1, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))  # (58)
    c_diagonal = jnp.maximum(jnp.minimum(c_mu * (n + 2) / 6, 0.3) - c_mu, 0)
    negative = jnp.minimum(1 + c_1 / c_mu, (1 - c_1 - c_mu) / (n * c_mu))  # (50) and (52)
    rates = [c_sigma / batches, d_sigma, c_1 / batches, c_mu / batches, c_diagonal / batches]
    return Strategy(
        mean=mean,
        scale=scale,
        sigma=sigma,
        root=jnp.eye(n, dtype=mean.dtype) if n <= _FULL_UP_TO else jnp.ones_like(mean),
        p_sigma=jnp.zeros_like(mean),
        batches=batches,
        rates=jnp.stack([*rates, negative]),
        lowest=zero + jnp.inf,
        spread=zero,
        lowest_typical=zero + jnp.inf,
        stalled=zero,
    )


def ask(key: Array, run: Strategy, rows: int, box: Box) -> Ask:
    """The memo has each sample's z and y."""
    z = once(random.normal(key, (rows, run.mean.size), run.mean.dtype))
    y = z @ run.root.T if run.root.ndim == 2 else z * run.root
    return Ask(once(reflect(run.mean + run.scale * (run.sigma * y), box)), memo=(z, y))


def tell(run: Strategy, values: Array, memo: tuple[Array, Array]) -> Strategy:
    (z, y), (rows, n) = memo, memo[0].shape
    c_sigma, d_sigma, c_1, c_mu, c_diagonal, negative = run.rates
    table, mu_eff = _weights(rows)
    row = lax.iota(jnp.int32, rows)
    is_ahead = (values[:, None] < values) | ((values[:, None] == values) & (row[:, None] < row))
    rank = jnp.sum(is_ahead, 0, dtype=jnp.int32)
    weights = jnp.asarray(table, z.dtype).at[rank].get(mode="promise_in_bounds")
    positive = jnp.maximum(weights, 0)[:, None]
    active = positive + jnp.minimum(weights, 0)[:, None] * negative * n / jnp.sum(z * z, 1)[:, None]

    p_sigma = (1 - c_sigma) * run.p_sigma  # (43)
    p_sigma += jnp.sqrt(c_sigma * (2 - c_sigma) * mu_eff) * jnp.sum(positive * z, 0)
    root, total = run.root, 1 - negative
    if root.ndim == 2:
        rank_one, rank_mu = jnp.outer(jnp.sum(root * p_sigma, 1), p_sigma), y.T @ (active * z)
        root = (1 - c_1 / 2 - c_mu / 2 * total) * root + c_1 / 2 * rank_one + c_mu / 2 * rank_mu
    root *= jnp.exp(c_diagonal / 2 * (jnp.sum(active * z * z, 0) - total))
    excess = (
        jnp.sqrt(jnp.sum(p_sigma**2)) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))) - 1
    )

    lowest = jnp.min(values)
    typical = jnp.min(jnp.where(rank >= rows // 2, values, jnp.inf))
    is_news = (lowest < run.lowest) | (typical < run.lowest_typical)
    return run.replace(
        mean=run.mean + run.scale * (run.sigma / run.batches * jnp.sum(positive * y, 0)),  # (42)
        sigma=run.sigma * jnp.exp(jnp.minimum(c_sigma / d_sigma * excess, 1)),  # (44)
        root=root,
        p_sigma=p_sigma,
        lowest=jnp.minimum(run.lowest, lowest),
        spread=jnp.fmax(jnp.where(typical < jnp.inf, typical - lowest, 0), 0.7 * run.spread),
        lowest_typical=jnp.minimum(run.lowest_typical, typical),
        stalled=jnp.where(is_news, 0, run.stalled + 1),
    )


def has_ended(run: Strategy, rows: int, margin: Array) -> Array:
    """Whether it has converged or stagnated. Values within `margin` are the same."""
    n, steps = run.mean.size, run.scale * (run.sigma * _widths(run))
    moves = jnp.any(steps > resolution(run.mean, run.scale))
    is_flat = (run.spread <= margin) & (run.lowest < jnp.inf)
    return ~moves | is_flat | (run.stalled > 50 * run.batches + (40 * n + 10 * n**1.5) / rows)


def normalized(run: Strategy, box: Box) -> Strategy:
    """With its size in `sigma` alone."""
    widths = _widths(run)
    # Samples that the bounds fold over and over are uniform, and tell nothing.
    room = jnp.where(run.scale > 0, (box.upper / 4 - box.lower / 4) / (run.scale * widths), jnp.inf)
    size = jnp.max(widths)
    return run.replace(sigma=jnp.minimum(run.sigma, jnp.min(room)) * size, root=run.root / size)


def _widths(run: Strategy) -> Array:
    return jnp.max(jnp.abs(run.root), 1) if run.root.ndim == 2 else run.root


def _weights(rows: int) -> tuple[np.ndarray, float]:
    """By rank, the positive and the negative ones each summing to 1 in size; and `mu_eff`."""
    raw = np.log((rows + 1) / (2 * np.arange(1, rows + 1)))  # (49)
    weights = raw / np.where(raw > 0, raw[raw > 0].sum(), -raw[raw < 0].sum())
    return weights, float(1 / np.sum(weights[weights > 0] ** 2))

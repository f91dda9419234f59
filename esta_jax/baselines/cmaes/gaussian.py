"""The distribution that CMA-ES samples, and its update.

The covariance is never formed. It is `root @ update @ root.T`, where `update` gathers the last few
generations in the coordinates that `root` makes white, and so stays near the identity. Now and then
its Cholesky factor is multiplied into `root`. That costs a fraction of an eigendecomposition, and
no badly conditioned matrix is ever factored, so adaptation goes on far past a condition of 1e14.
"""

import functools
import math
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from esta_jax.baselines.cmaes.mirror import Mirror
from esta_jax.baselines.population import take
from esta_jax.baselines.stall import Tally
from esta_jax.core.box import Box

# A GPU would otherwise multiply float32 matrices in half precision.
dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Gaussian(Tally):
    """The search distribution, in the coordinates of a `Mirror`.

    Attributes:
        mean: Its centre.
        sigma: The change of step size since `root` was renewed.
        root: Lower triangular. A sample is `mean + sigma * root @ z`, for a standard normal z.
        update: The covariance that z should have by now.
        step_path: The evolution path of the step size.
        shape_path: The evolution path of the covariance, in the coordinates of z.
    """

    mean: Array
    sigma: Array
    root: Array
    update: Array
    step_path: Array
    shape_path: Array

    def steps(self, z: Array) -> Array:
        """How far the sample of each row of `z` is from the mean."""
        return self.sigma * dot(z, self.root.T)


G = TypeVar("G", bound=Gaussian)


class Rates(NamedTuple):
    """The default weights and learning rates, under the names of Hansen's tutorial.

    `total` is the sum of the weights, and `root` is renewed once in `period` generations.
    """

    weights: Any
    mu_eff: Any
    c_sigma: Any
    d_sigma: Any
    c_c: Any
    c_1: Any
    c_mu: Any
    total: Any
    period: Any

    @classmethod
    def create(cls, n: int, population: Any, largest: int | None = None) -> "Rates":
        """With `largest`, `population` is a traced float, and zeros pad the weights to that."""
        xp: Any = jnp if largest else np
        places = xp.arange(1, (largest or population) + 1)
        raw = xp.where(places <= population, xp.log((population + 1) / 2 / places), 0)
        good, bad = xp.maximum(raw, 0), xp.minimum(raw, 0)
        mu_eff, mu_eff_bad = (w.sum() ** 2 / (w @ w) for w in (good, bad))
        c_sigma = (mu_eff + 2) / (n + mu_eff + 3)
        d_sigma = 1 + c_sigma + 2 * xp.maximum(0, xp.sqrt(xp.maximum(mu_eff - 1, 0) / (n + 1)) - 1)
        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
        c_1 = xp.minimum(2, population / 3) / ((n + 1.3) ** 2 + mu_eff)
        c_mu = xp.minimum(1 - c_1, 2 * (mu_eff + 1 / mu_eff - 1.75) / ((n + 2.0) ** 2 + mu_eff))
        negative = xp.minimum(1 + c_1 / c_mu, 1 + 2 * mu_eff_bad / (mu_eff + 2))
        negative = xp.minimum(negative, (1 - c_1 - c_mu) / (n * c_mu))
        weights = good / good.sum() - negative * bad / bad.sum()
        period = 1 + (0.1 / (n * (c_1 + c_mu))).astype(np.int32)
        scalars = [mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu, weights.sum(), period]
        # NumPy's scalars would widen a float32 state.
        return cls(weights, *(scalars if largest else [one.item() for one in scalars]))


class Moments(NamedTuple):
    """The weighted sums over a generation, or over a part of one, that the update needs."""

    z: Array
    step: Array
    rank_mu: Array

    @classmethod
    def of(cls, z: Array, steps: Array, ranks: Array, rates: Rates) -> "Moments":
        weights = take(jnp.asarray(rates.weights, z.dtype), ranks)
        parents = jnp.maximum(weights, 0)
        weights = jnp.where(weights < 0, weights * z.shape[1] / jnp.sum(z**2, axis=1), weights)
        return cls(dot(parents, z), dot(parents, steps), dot(rates.c_mu * weights * z.T, z))


def first(x: Array, share: Any, box: Box) -> dict[str, Array]:
    """The fields of a `Gaussian` around `x`, whose deviations are a `share` of the box's widths."""
    mirror = Mirror.of(box)
    return {
        "mean": mirror.source(x),
        "sigma": jnp.ones((), x.dtype),
        "root": jnp.diag(jnp.minimum(share * mirror.sampled_width, mirror.width / 3)),
        "update": jnp.eye(len(x), dtype=x.dtype),
        "step_path": jnp.zeros_like(x),
        "shape_path": jnp.zeros_like(x),
    }


def adapted(state: G, moments: Moments, rates: Rates, generations: Array) -> G:
    """The distribution after a generation, before which its run had so many `generations`."""
    n, dtype = len(state.mean), moments.z.dtype
    _, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu, total, _ = rates
    sqrt: Any = math.sqrt if isinstance(mu_eff, float) else jnp.sqrt
    shift = sqrt(mu_eff) * moments.z

    step_path = (1 - c_sigma) * state.step_path + sqrt(c_sigma * (2 - c_sigma)) * shift
    squared = jnp.sum(step_path**2)
    expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    growth = jnp.minimum(c_sigma / d_sigma * (jnp.sqrt(squared) / expected - 1), 1)

    # While the step size races upward, the covariance must not follow it.
    warmed_up = 1 - (1 - c_sigma) ** (2 * (generations.astype(dtype) + 1))
    steady = (squared < warmed_up * n * (2 + 4 / (n + 1))).astype(dtype)
    shape_path = (1 - c_c) * state.shape_path + steady * sqrt(c_c * (2 - c_c)) * shift
    kept = 1 - c_1 * (1 - (1 - steady) * c_c * (2 - c_c)) - c_mu * total
    update = moments.rank_mu + c_1 * jnp.outer(shape_path, shape_path)
    return state.replace(
        mean=state.mean + moments.step,
        sigma=state.sigma * jnp.exp(growth),
        update=kept * state.update + update,
        step_path=step_path,
        shape_path=shape_path,
    )


def renewed(state: G, box: Box) -> G:
    """With `sigma` and `update` multiplied into `root`."""
    identity = jnp.eye(box.size, dtype=box.dtype)
    factor = lax.linalg.cholesky(state.update, symmetrize_input=False)
    # The negative weights keep `update` positive definite, but only up to rounding.
    factor = jnp.where(factor[-1, -1] > 0, factor, identity)
    root = state.sigma * dot(state.root, factor)
    limit = Mirror.of(box).width[:, None] / 3
    excess = jnp.linalg.norm(root / jnp.where(limit > 0, limit, 1), axis=1, keepdims=True)
    return state.replace(
        root=root / jnp.maximum(excess, 1),
        sigma=jnp.ones_like(state.sigma),
        update=identity,
        shape_path=solve_triangular(factor, state.shape_path, lower=True),
    )

"""CMA-ES, the covariance matrix adaptation evolution strategy.

The covariance is never formed. It is `root @ update @ root.T`, where `update` gathers the last few
generations in the coordinates that `root` makes white, and so stays near the identity. Now and then
its Cholesky factor is multiplied into `root`. That costs a fraction of an eigendecomposition, and
no badly conditioned matrix is ever factored, so adaptation goes on far past a condition of 1e14.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from esta_jax.baselines.mirror import Mirror
from esta_jax.baselines.population import ranks, take
from esta_jax.baselines.stall import Comparator, Tally
from esta_jax.core import checks, random
from esta_jax.core.protocol import Ask, Batch, Features, Phase, Task, Traits

_SAMPLE, _FACTOR = range(2)

# A GPU would otherwise multiply float32 matrices in half precision.
_dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Gaussian(Tally):
    """The search distribution, in the coordinates of a `Mirror`.

    Attributes:
        mean: Its centre.
        sigma: The change of step size since `root` was renewed.
        root: A sample is `mean + sigma * root @ z`, for a standard normal z.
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


class Rates(NamedTuple):
    """The default weights and learning rates, under the names of Hansen's tutorial."""

    weights: np.ndarray
    mu_eff: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float

    @classmethod
    def create(cls, n: int, population: int) -> "Rates":
        raw = np.log((population + 1) / 2 / np.arange(1, population + 1))
        good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
        mu_eff, mu_eff_bad = (float(w.sum() ** 2 / (w @ w)) for w in (good, bad))
        c_sigma = (mu_eff + 2) / (n + mu_eff + 3)
        d_sigma = 1 + c_sigma + 2 * max(0, math.sqrt(max(mu_eff - 1, 0) / (n + 1)) - 1)
        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
        c_1 = min(2, population / 3) / ((n + 1.3) ** 2 + mu_eff)
        c_mu = min(1 - c_1, 2 * (mu_eff + 1 / mu_eff - 1.75) / ((n + 2) ** 2 + mu_eff))
        negative = min(
            1 + c_1 / c_mu, 1 + 2 * mu_eff_bad / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu)
        )
        weights = good / good.sum() - negative * bad / bad.sum()
        return cls(weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu)


@dataclasses.dataclass(frozen=True)
class CMAES(Comparator):
    """CMA-ES (Hansen, Müller and Koumoutsakos, 2003), with the active update and no restarts.

    The first mean is the starting point. Samples are mirrored smoothly into the box, and no
    coordinate's deviation grows past a third of the box.

    Args:
        population: Samples in a generation. The default is `4 + floor(3 ln n)`.
        sigma: The first deviation of each coordinate, as a share of the box's width.
        stall: Stop after this many stalled generations in a row.
    """

    # Matrix products and factorizations gain nothing from a batch on a CPU.
    def _traits(self, features: Features) -> Traits:
        return super()._traits(features)._replace(in_lockstep=False)

    population: int | None = None
    sigma: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(sigma=checks.positive_setting("sigma", self.sigma))
        if self.population is not None:
            self._settle(population=checks.integer("population", self.population, minimum=4))

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Gaussian:
        mirror = Mirror.of(task.box)
        deviation = jnp.minimum(self.sigma * mirror.sampled_width, mirror.width / 3)
        return Gaussian.begin(
            fx,
            mean=mirror.source(x),
            sigma=jnp.ones_like(fx),
            root=jnp.diag(deviation),
            update=jnp.eye(len(x), dtype=x.dtype),
            step_path=jnp.zeros_like(x),
            shape_path=jnp.zeros_like(x),
        )

    def phases(self, task: Task) -> Sequence[Phase]:
        return [Phase(self._sample, self._adapt), Phase(None, _renew_root)]

    def _size(self, n: int) -> int:
        return self.population or 4 + int(3 * math.log(n))

    def _sample(self, key: Array, state: Gaussian, task: Task) -> Ask:
        n = task.box.size
        z = random.normal(key, (self._size(n), n), task.box.dtype)
        steps = state.sigma * _dot(z, state.root.T)
        return Ask(Mirror.of(task.box).image(state.mean + steps), memo=(z, steps))

    def _adapt(self, key: Array, state: Gaussian, batch: Batch, task: Task) -> Gaussian:
        (z, steps), n = batch.memo, task.box.size
        all_weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu = Rates.create(n, self._size(n))
        weights = take(jnp.asarray(all_weights, z.dtype), ranks(batch.values))
        parents = jnp.maximum(weights, 0)
        shift = math.sqrt(mu_eff) * _dot(parents, z)

        step_path = (1 - c_sigma) * state.step_path + math.sqrt(c_sigma * (2 - c_sigma)) * shift
        squared = jnp.sum(step_path**2)
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        growth = jnp.minimum(c_sigma / d_sigma * (jnp.sqrt(squared) / expected - 1), 1)

        # While the step size races upward, the covariance must not follow it.
        warmed_up = 1 - (1 - c_sigma) ** (2 * (state.nit.astype(z.dtype) + 1))
        steady = (squared < warmed_up * n * (2 + 4 / (n + 1))).astype(z.dtype)
        shape_path = (1 - c_c) * state.shape_path + steady * math.sqrt(c_c * (2 - c_c)) * shift
        kept = 1 - c_1 * (1 - (1 - steady) * c_c * (2 - c_c)) - c_mu * float(all_weights.sum())
        weights = jnp.where(weights < 0, weights * n / jnp.sum(z**2, axis=1), weights)
        update = _dot(c_mu * weights * z.T, z) + c_1 * jnp.outer(shape_path, shape_path)

        due = (state.nit + 1) % (1 + int(0.1 / (n * (c_1 + c_mu)))) == 0
        return state.end_iteration(batch.fbest).replace(
            mean=Mirror.of(task.box).wrap(state.mean + _dot(parents, steps)),
            sigma=state.sigma * jnp.exp(growth),
            update=kept * state.update + update,
            step_path=step_path,
            shape_path=shape_path,
            phase=jnp.where(due, jnp.int32(_FACTOR), _SAMPLE),
        )


def _renew_root(key: Array, state: Gaussian, batch: None, task: Task) -> Gaussian:
    identity = jnp.eye(task.box.size, dtype=task.box.dtype)
    factor = lax.linalg.cholesky(state.update, symmetrize_input=False)
    # The negative weights keep `update` positive definite, but only up to rounding.
    factor = jnp.where(factor[-1, -1] > 0, factor, identity)
    root = state.sigma * _dot(state.root, factor)
    limit = Mirror.of(task.box).width[:, None] / 3
    excess = jnp.linalg.norm(root / jnp.where(limit > 0, limit, 1), axis=1, keepdims=True)
    return state.replace(
        root=root / jnp.maximum(excess, 1),
        sigma=jnp.ones_like(state.sigma),
        update=identity,
        shape_path=solve_triangular(factor, state.shape_path, lower=True),
        phase=jnp.int32(_SAMPLE),
    )

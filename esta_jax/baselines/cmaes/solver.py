"""The settings of CMA-ES, and its single run."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from esta_jax.baselines.cmaes import gaussian
from esta_jax.baselines.cmaes.gaussian import Gaussian, Moments, Rates
from esta_jax.baselines.cmaes.mirror import Mirror
from esta_jax.baselines.cmaes.restarts import Restarts
from esta_jax.baselines.population import ranks
from esta_jax.baselines.stall import Comparator
from esta_jax.core import checks, random
from esta_jax.core.protocol import ADDED_LATER, Ask, Batch, Features, Phase, Task, Traits

_SAMPLE, _FACTOR = range(2)


@dataclasses.dataclass(frozen=True)
class CMAES(Comparator):
    """CMA-ES (Hansen, Müller and Koumoutsakos, 2003), with the active update.

    The first mean is the starting point. Samples are mirrored smoothly into the box, or with
    `restarts` clipped and penalized. No coordinate's deviation grows past a third of the box.

    Args:
        population: Samples in a generation of the first run. The default is `4 + floor(3 ln n)`.
        sigma: The first deviation of each coordinate, as a share of the box's width. The default
            is 0.3, and BIPOP's published 0.2.
        restarts: With `"ipop"`, a run that has converged or stagnated is followed by one with twice
            the population (Auger and Hansen, 2005). `"bipop"` spends as much again on runs with
            small populations and steps (Hansen, 2009). `None` is a single run.
        stall: Stop after this many stalled generations in a row.
    """

    # Matrix products and factorizations gain nothing from a batch on a CPU.
    def _traits(self, features: Features) -> Traits:
        return super()._traits(features)._replace(in_lockstep=False)

    population: int | None = None
    sigma: float | None = None
    restarts: str | None = dataclasses.field(default=None, metadata=ADDED_LATER, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population is not None:
            self._settle(population=checks.integer("population", self.population, minimum=4))
        if self.restarts is not None:
            self._settle(restarts=checks.one_of("restarts", self.restarts, ("ipop", "bipop")))
        usual = 0.2 if self.restarts == "bipop" else 0.3
        self._settle(
            sigma=checks.positive_setting("sigma", usual if self.sigma is None else self.sigma)
        )

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Gaussian:
        if self.restarts:
            return self._restarting(task).start(key, x, fx, task)
        return Gaussian.begin(fx, **gaussian.first(x, self.sigma, task.box))

    def phases(self, task: Task) -> Sequence[Phase]:
        if self.restarts:
            return self._restarting(task).phases()
        return [Phase(self._sample, self._adapt), Phase(None, _renew_root)]

    def _size(self, n: int) -> int:
        return self.population or 4 + int(3 * math.log(n))

    def _restarting(self, task: Task) -> Restarts:
        return Restarts(self._size(task.box.size), self.sigma, self.restarts == "bipop")

    def _sample(self, key: Array, state: Gaussian, task: Task) -> Ask:
        n = task.box.size
        z = random.normal(key, (self._size(n), n), task.box.dtype)
        steps = state.steps(z)
        return Ask(Mirror.of(task.box).image(state.mean + steps), memo=(z, steps))

    def _adapt(self, key: Array, state: Gaussian, batch: Batch, task: Task) -> Gaussian:
        (z, steps), n = batch.memo, task.box.size
        rates = Rates.create(n, self._size(n))
        moments = Moments.of(z, steps, ranks(batch.values), rates)
        state = gaussian.adapted(state, moments, rates, state.nit)
        state = state.replace(mean=Mirror.of(task.box).wrap(state.mean)).end_iteration(batch.fbest)
        due = state.nit % rates.period == 0
        return state.replace(phase=jnp.where(due, jnp.int32(_FACTOR), _SAMPLE))


def _renew_root(key: Array, state: Gaussian, batch: None, task: Task) -> Gaussian:
    return gaussian.renewed(state, task.box).replace(phase=jnp.int32(_SAMPLE))

"""IPOP-CMA-ES (Auger and Hansen, 2005) and BIPOP-CMA-ES (Hansen, 2009).

The population grows 512-fold, but a compiled program has one shape. So a generation is evaluated in
batches of the first population's size, and only its values are kept. The update then ranks them all
together, and draws each batch again from its key. A run pays for its own population alone.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from esta_jax.baselines.cmaes import gaussian, penalty
from esta_jax.baselines.cmaes.gaussian import Gaussian, Moments, Rates
from esta_jax.baselines.cmaes.termination import Progress, marked_ranks
from esta_jax.core import random
from esta_jax.core.batching import varying
from esta_jax.core.box import Box
from esta_jax.core.protocol import Ask, Batch, Phase, Task

# Under `vmap` the lowest phase goes first. Sampling is last, so no trial waits for a larger one.
_ADAPT, _FACTOR, _RESTART, _SAMPLE = range(4)

# Nine doublings. Later runs keep that population.
_MOST_BATCHES = 2**9
# A small run's first step size is down to this share of a large run's.
_NARROWEST = 0.01
# BIPOP starts its runs in this middle share of each side. IPOP uses all of it.
_MIDDLE = 0.8
# A batch is ranked against so many batches at a time.
_RIVAL_BATCHES = 8


class Run(Gaussian):
    """The present run, and the accounts of BIPOP's two regimes.

    Attributes:
        key: That of this generation's samples.
        values: Their penalized values, a batch to a row. Those past `batches` are stale.
        lowest: The lowest value so far, without a penalty.
        spread: The interquartile range of the first batch's values, which scales the penalties.
        batches: How many of them are evaluated.
        population: The samples in a generation.
        rates: Those for `population`.
        progress: What the tests for the end of the run need.
        is_small: Whether it is of the regime with small populations.
        growth: The population of the latest large run, over that of the first run.
        spent: The evaluations of the large and of the small runs that have ended, after the first.
    """

    key: Array
    values: Array
    lowest: Array
    spread: Array
    batches: Array
    population: Array
    rates: Rates
    progress: Progress
    is_small: Array
    growth: Array
    spent: Array

    @property
    def evaluations(self) -> Array:
        """Those of this run, as a float, which cannot overflow."""
        return self.progress.generations.astype(self.spent.dtype) * self.population


@dataclasses.dataclass(frozen=True, eq=False)
class Restarts:
    """The phases of a `CMAES` that restarts. `rows` is its first population."""

    rows: int
    sigma: Any
    is_bipop: bool

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Run:
        return Run.begin(
            fx,
            **self._new_run(x, self.sigma, jnp.int32(self.rows), task.box),
            key=random.words(key),
            values=jnp.zeros((_MOST_BATCHES, self.rows), x.dtype),
            lowest=fx,
            batches=jnp.int32(0),
            is_small=jnp.asarray(False),
            growth=jnp.ones((), x.dtype),
            spent=jnp.zeros(2, x.dtype),
        ).replace(phase=jnp.int32(_SAMPLE))

    def phases(self) -> Sequence[Phase]:
        steps = [Phase(None, tell) for tell in (self._adapt, _renew_root, self._restart)]
        return [*steps, Phase(self._sample, self._keep)]

    def _new_run(self, x: Array, sigma: Any, population: Array, box: Box) -> dict[str, Any]:
        fields = gaussian.first(x, sigma, box) | {"spread": jnp.zeros((), x.dtype)}
        rates = Rates.create(box.size, population.astype(x.dtype), _MOST_BATCHES * self.rows)
        progress = Progress.begin(jnp.diag(fields["root"]))
        return {**fields, "population": population, "rates": rates, "progress": progress}

    def _normal(self, run: Run, number: Array) -> Array:
        return random.normal(
            random.fold(run.key, number), (self.rows, len(run.mean)), run.mean.dtype
        )

    def _sample(self, key: Array, run: Run, task: Task) -> Ask:
        samples = run.mean + run.steps(self._normal(run, run.batches))
        points, penalties = penalty.repaired(samples, run, run.progress.unit, task.box)
        count = jnp.minimum(run.population - run.batches * self.rows, self.rows)
        return Ask(points, count, penalties)

    def _keep(self, key: Array, run: Run, batch: Batch, task: Task) -> Run:
        is_complete = (run.batches + 1) * self.rows >= run.population
        spread = penalty.interquartile_range(batch.values, otherwise=run.spread)
        spread = jnp.where(run.batches == 0, spread, run.spread)
        values = batch.values + jnp.where(spread > 0, spread * batch.memo, 0)
        return run.replace(
            values=lax.dynamic_update_index_in_dim(run.values, values, run.batches, 0),
            lowest=jnp.minimum(run.lowest, batch.fbest),
            spread=spread,
            batches=run.batches + 1,
            phase=jnp.where(is_complete, jnp.int32(_ADAPT), _SAMPLE),
        )

    def _adapt(self, key: Array, run: Run, batch: None, task: Task) -> Run:
        moments, marked = self._gathered(run)
        run = gaussian.adapted(run, moments, run.rates, run.progress.generations)
        run = run.end_iteration(run.lowest).replace(progress=run.progress.after(marked))
        # A small run may spend half of what the large ones have.
        is_spent = run.is_small & (run.evaluations >= run.spent[0] / 2)
        has_ended = is_spent | run.progress.has_ended(run, run.population)
        is_due = run.progress.generations % run.rates.period == 0
        phase = jnp.where(has_ended, _RESTART, jnp.where(is_due, jnp.int32(_FACTOR), _SAMPLE))
        return run.replace(key=random.words(key), batches=jnp.int32(0), phase=phase)

    def _gathered(self, run: Run) -> tuple[Moments, Array]:
        """The moments of the whole generation, and its values at the `marked_ranks`."""
        # Under `vmap`, a trial in another phase must not lengthen the loops.
        batches = jnp.where(run.phase == _ADAPT, run.batches, 0)

        def add(number: Array, carry: tuple[Moments, Array]) -> tuple[Moments, Array]:
            z, ranks = self._normal(run, number), self._ranks(run, number, batches)
            moments = Moments.of(z, run.steps(z), ranks, run.rates)
            is_behind = ranks >= marked_ranks(run.population)[:, None]
            marked = jnp.min(jnp.where(is_behind, run.values[number], jnp.inf), axis=1)
            return jax.tree.map(jnp.add, carry[0], moments), jnp.minimum(carry[1], marked)

        nothing = Moments(*map(jnp.zeros_like, (run.mean, run.mean, run.root)))
        first = nothing, jnp.full(3, jnp.inf, run.mean.dtype)
        return lax.fori_loop(jnp.int32(0), batches, add, varying(first, run))

    def _ranks(self, run: Run, number: Array, batches: Array) -> Array:
        """The places of a batch in its generation. Of equal values, the earlier goes first."""
        own = run.values[number][:, None]
        own_index = number * self.rows + lax.iota(jnp.int32, self.rows)[:, None]
        groups = run.values.reshape(-1, _RIVAL_BATCHES * self.rows)

        def add(group: Array, ranks: Array) -> Array:
            rivals = groups[group]
            index = group * len(rivals) + lax.iota(jnp.int32, len(rivals))
            is_ahead = jnp.where(index < own_index, rivals <= own, rivals < own)
            return ranks + jnp.sum(is_ahead & (index < run.population), 1, dtype=jnp.int32)

        first = varying(jnp.zeros(self.rows, jnp.int32), run)
        return lax.fori_loop(jnp.int32(0), -(-batches // _RIVAL_BATCHES), add, first)

    def _restart(self, key: Array, run: Run, batch: None, task: Task) -> Run:
        where, how = random.split(key)
        size, reach = random.uniform(how, (2,), task.box.dtype)
        is_large = ~run.is_small & (run.growth > 1)
        spent = run.spent + jnp.stack([is_large, run.is_small]) * run.evaluations
        is_small = self.is_bipop & (spent[1] < spent[0])
        growth = jnp.where(is_small, run.growth, jnp.minimum(2 * run.growth, _MOST_BATCHES))
        population = self.rows * jnp.where(is_small, (growth / 2) ** (size**2), growth)
        sigma = self.sigma * jnp.where(is_small, _NARROWEST**reach, 1)
        x, centre = task.box.sample(where), task.box.low / 2 + task.box.high / 2
        if self.is_bipop:
            x = task.box.clip(centre + _MIDDLE * (x - centre))
        return run.replace(
            **self._new_run(x, sigma, population.astype(jnp.int32), task.box),
            is_small=is_small,
            growth=growth,
            spent=spent,
            phase=jnp.int32(_SAMPLE),
        )


def _renew_root(key: Array, run: Run, batch: None, task: Task) -> Run:
    return gaussian.renewed(run, task.box).replace(phase=jnp.int32(_SAMPLE))

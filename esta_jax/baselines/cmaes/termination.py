"""When a run of CMA-ES is over, by the tests of Hansen (2009) and under their names."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from esta_jax.baselines.cmaes.gaussian import Gaussian, dot
from esta_jax.baselines.population import ranks
from esta_jax.core.pytree import Record

_TOL_HIST_FUN, _TOL_X, _CONDITION_COV = 1e-12, 1e-12, 1e14
# Stagnation compares medians over blocks of so many generations, at most so many blocks apart.
_BLOCK, _BLOCKS = 20, 1000


def marked_ranks(population: Array) -> Array:
    """The ranks whose values the tests read: the best, the median, and one a quarter down."""
    return jnp.stack([0 * population, population // 2, population // 4 + 1])


class Progress(Record):
    """What the tests remember of a run.

    Attributes:
        generations: How many it has had.
        unit: Its first deviations, which are 0 for a fixed coordinate.
        level: For how many generations the best values have stayed within TolHistFun.
        low: The lowest of those values.
        high: The highest.
        ties: For the last n generations, whether over a quarter of the samples tied for best.
        recent: The best and the median value of each generation of this block.
        medians: The medians of those over each block, in a ring.
    """

    generations: Array
    unit: Array
    level: Array
    low: Array
    high: Array
    ties: Array
    recent: Array
    medians: Array

    @classmethod
    def begin(cls, unit: Array) -> Self:
        zero, inf = jnp.int32(0), jnp.asarray(jnp.inf, unit.dtype)
        recent, medians = (jnp.zeros((rows, 2), unit.dtype) for rows in (_BLOCK, _BLOCKS))
        return cls(zero, unit, zero, inf, -inf, jnp.zeros(len(unit), bool), recent, medians)

    def after(self, marked: Array) -> Self:
        """With one more generation, whose values at the `marked_ranks` are given."""
        t, (best, _, quarter) = self.generations, marked
        low, high = jnp.minimum(self.low, best), jnp.maximum(self.high, best)
        is_level = high - low < _TOL_HIST_FUN
        recent = self.recent.at[t % _BLOCK].set(marked[:2])
        medians = jnp.stack([_median(column) for column in recent.T])
        return self.replace(
            generations=t + 1,
            level=jnp.where(is_level, self.level + 1, 1),
            low=jnp.where(is_level, low, best),
            high=jnp.where(is_level, high, best),
            ties=self.ties.at[t % len(self.ties)].set(best == quarter),
            recent=recent,
            medians=self.medians.at[t // _BLOCK % _BLOCKS].set(medians),
        )

    def has_ended(self, state: Gaussian, population: Array) -> Array:
        n, size = len(self.unit), population.astype(self.unit.dtype)
        max_iter = self.generations >= 100 + 50.0 * (n + 3) ** 2 / jnp.sqrt(size)
        tol_hist_fun = self.level >= 10 + 30 * n / size
        equal_fun_vals = jnp.sum(self.ties) > n // 3
        stagnation = self._stagnates(120 + 30 * n / size)
        return max_iter | tol_hist_fun | equal_fun_vals | stagnation | self._has_collapsed(state)

    def _stagnates(self, least: Array) -> Array:
        """Whether this block is no lower than one `least` and a fifth of the run ago."""
        blocks = self.generations // _BLOCK
        window = jnp.ceil((least + self.generations.astype(least.dtype) / 5) / _BLOCK)
        window = jnp.minimum(window, _BLOCKS).astype(jnp.int32)
        newest, oldest = (self.medians[(blocks - age) % _BLOCKS] for age in (1, window))
        return (self.generations % _BLOCK == 0) & (blocks >= window) & jnp.all(newest >= oldest)

    def _has_collapsed(self, state: Gaussian) -> Array:
        """The columns of the triangular root stand in for the principal axes."""
        is_free, axis = self.unit > 0, self.generations % len(self.unit)
        root = state.sigma * state.root / jnp.where(is_free, self.unit, 1)[:, None]
        deviations = jnp.linalg.norm(root, axis=1)
        tol_x = jnp.all(jnp.maximum(deviations, jnp.abs(dot(root, state.shape_path))) < _TOL_X)
        condition_cov = jnp.diag(root) * _CONDITION_COV**0.5 < jnp.max(deviations)
        no_effect_coor = state.mean + 0.2 * deviations * self.unit == state.mean
        no_effect_axis = jnp.all(state.mean + 0.1 * root[:, axis] * self.unit == state.mean)
        has_flat_side = jnp.any(is_free & (condition_cov | no_effect_coor))
        return tol_x | has_flat_side | (no_effect_axis & is_free[axis])


def _median(values: Array) -> Array:
    return jnp.min(jnp.where(ranks(values) >= len(values) // 2, values, jnp.inf))

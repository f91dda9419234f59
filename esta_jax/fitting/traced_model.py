"""A fit's function inside the user's `jit`, `vmap` or `grad`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esta_jax.fitting.problem import Curved, Linear
from esta_jax.inputs.objective import Objective
from esta_jax.xla.settings import inherited


class TracedModel:
    """A `Model`. The function keeps the settings of now, whatever our own arithmetic has later."""

    xp: Any = jnp

    def __init__(self, objective: Objective, data: list[Any]) -> None:
        self._objective, self._data, self._as_set = objective, data, inherited()
        self._hessian = jax.jit(objective.hessian)

    def value(self, x: Array) -> Array:
        return self._as_set(self._objective.measure)(x, self._data)[0]

    def linearize(self, x: Array) -> Linear:
        if self._objective.mode is None:
            residuals = self._as_set(self._objective.evaluate)(x, self._data)[2].residuals
            slopes = jnp.full((x.size, residuals.size), jnp.nan)
        else:
            _, details, slopes = self._as_set(self._objective.linearized)(x, self._data)
            residuals = details.residuals
        return Linear(residuals.astype(x.dtype), slopes.astype(x.dtype), jnp.zeros_like(x))

    def hessian(self, x: Array, scales: Array, multipliers: Array | None = None) -> Curved:
        fun, gradient, matrix = self._as_set(self._hessian)(x, scales, multipliers, self._data)
        return Curved(fun, gradient, matrix, jnp.finfo(x.dtype).eps ** 0.5)

    def constraints(self, x: Array) -> tuple[Array, Array]:
        return self._as_set(self._objective.constraints)(x, self._data)

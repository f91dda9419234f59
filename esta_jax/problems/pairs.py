"""Objectives that are sums over pairs of points, laid out so that XLA runs them fast."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from esta_jax.xla.settings import library_settings


def objective(
    size: int,
    values: Callable[[Array], Array],
    value_and_gradient: Callable[[Array], tuple[Array, Array]],
) -> Callable[[Any], Array]:
    """One function of `size` coordinates, which `vmap` and `grad` route to their own forms.

    `values` takes a batch with one point to a *column*. Looking up a pair then copies two rows of
    numbers, where `vmap` would gather each number alone, which is ten times slower.
    """

    @custom_vmap
    @library_settings()
    def batch(points: Array) -> Array:
        return values(points.T)

    @batch.def_vmap
    def batches(count: int, _batched: list[bool], points: Array) -> tuple[Array, bool]:
        return batch(lax.collapse(points, 0, 2)).reshape(count, points.shape[1]), True

    @jax.custom_jvp
    def value(x: Array) -> Array:
        return batch(x[None])[0]

    @value.defjvp
    @library_settings()
    def jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        fx, gradient = value_and_gradient(*primals)
        return fx, jnp.sum(gradient.ravel() * tangents[0])

    @library_settings()
    def fun(x: Any) -> Array:
        x = jnp.asarray(x)
        if x.size != size:
            raise ValueError(f"x must hold {size} coordinates, but its shape is {x.shape}.")
        return value(x.astype(jnp.result_type(x, float)).ravel())

    return fun


def by_axis(points: Array) -> list[Array]:
    """One array for each axis of space, from `(points, axes, ...)`."""
    return settled([points[:, axis] for axis in range(points.shape[1])])


def settled(arrays: list[Array]) -> list[Array]:
    """The same arrays, stored. XLA would otherwise compute an entry again for every look-up."""
    return lax.optimization_barrier(arrays)


def look_up(table: Array, rows: np.ndarray) -> Array:
    """`table[rows]`, for rows that are known to exist."""
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def squared_distances(axes: Sequence[Array], first: np.ndarray, second: np.ndarray) -> Array:
    """The squared distance of each pair."""
    return squared_length([look_up(axis, first) - look_up(axis, second) for axis in axes])


def squared_length(parts: Sequence[Array]) -> Array:
    """The sum of the squares of a vector's parts."""
    return sum((part * part for part in parts[1:]), parts[0] * parts[0])


def total(terms: Array) -> Array:
    """The sum of each column. XLA vectorizes a product with ones, but not a sum of floats."""
    return jnp.matmul(jnp.ones(len(terms), terms.dtype), terms, precision="highest")


def totals(tables: Sequence[Array]) -> Sequence[Array]:
    """The column sums of several tables in one pass, which computes what they share once."""
    zeros = [np.zeros((), table.dtype) for table in tables]
    return lax.reduce(list(tables), zeros, lambda a, b: list(map(jnp.add, a, b)), (0,))

"""A short batch of new members, merged into a population that is in order of value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from esta_jax.baselines.population import ranks, take
from esta_jax.core.batching import varying


class Members(NamedTuple):
    """Rows of a pool of points, and their values."""

    rows: Array
    values: Array


@custom_vmap
def merged(ordered: Members, new: Members, size: Array) -> Members:
    """As many as `ordered`, of which the first `size` are the lowest of both, in order.

    Few new members belong among those, so each is inserted by itself.
    """

    def any_belongs(carry: tuple[Members, Array]) -> Array:
        members, waiting = carry
        return jnp.min(waiting) < take(members.values, size - 1)

    def insert_lowest(carry: tuple[Members, Array]) -> tuple[Members, Array]:
        (rows, values), waiting = carry
        lowest = lax.argmin(waiting, 0, jnp.int32)
        row, value = (take(one, lowest) for one in new)
        stays, has_moved = values <= value, _shifted(values, value) > value

        def inserted(old: Array, own: Array) -> Array:
            return jnp.where(stays, old, jnp.where(has_moved, _shifted(old, own), own))

        waiting = jnp.where(new.rows == row, jnp.inf, waiting)
        return Members(inserted(rows, row), inserted(values, value)), waiting

    first = varying((ordered, new.values), ordered, new, size)
    return lax.while_loop(any_belongs, insert_lowest, first)[0]


@merged.def_vmap
def _(count: int, batched: list[Any], ordered: Members, new: Members, size: Array) -> Any:
    # Every trial would wait for the longest loop, and a GPU for the host in each of its rounds.
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched[:2]))
    members = jax.vmap(_merged_at_once, axes, axis_size=count)(ordered, new)
    return members, jax.tree.map(lambda _: True, members)


def _merged_at_once(ordered: Members, new: Members) -> Members:
    index = lax.iota(jnp.int32, len(ordered.rows))
    ahead = jnp.sum(ordered.values <= new.values[:, None], axis=1, dtype=jnp.int32)
    places = (ahead + ranks(new.values))[:, None]
    old_source = index - jnp.sum(places < index, axis=0, dtype=jnp.int32)
    own = len(index) + lax.iota(jnp.int32, len(places))[:, None]
    source = jnp.maximum(old_source, jnp.max(jnp.where(places == index, own, 0), axis=0))
    return jax.tree.map(lambda *pair: take(jnp.concatenate(pair), source), ordered, new)


def _shifted(array: Array, first: Array) -> Array:
    """Each entry one place later, after `first`."""
    return lax.pad(array, first, [(1, -1, 0)])

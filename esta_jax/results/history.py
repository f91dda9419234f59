"""The best value against evaluations, in a fixed amount of memory."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from esta_jax.core.pytree import Record

_SLOTS = 512


class History(Record):
    """A convergence curve of 512 points, 16 for each doubling of the evaluations.

    Point `i` is the last batch that ended within about `2 ** ((i + 1) / 16)` evaluations, in every
    trial alike. Points repeat where no batch ended, and after the trial did.

    Attributes:
        evals: `nfev + ngev` at each point.
        fun: The best value by then.
    """

    evals: Array
    fun: Array


def empty(dtype: DTypeLike) -> Array:
    """A table of (evaluations, value) with no row written."""
    return jnp.tile(jnp.array([0, jnp.inf], dtype), (_SLOTS, 1))


def record(table: Array, evals: Array, fun: Array) -> Array:
    """Write one row. Writing it again changes nothing, so an idle trial needs no mask."""
    # A float's exponent and four leading mantissa bits are 16 log2, near enough.
    slot = (lax.bitcast_convert_type(evals.astype(jnp.float32), jnp.int32) >> 19) - 127 * 16
    row = jnp.stack([evals.astype(table.dtype), fun])
    slot = jnp.clip(slot, 0, _SLOTS - 1)
    return lax.dynamic_update_index_in_dim(table, row, slot, 0, allow_negative_indices=False)


def filled(table: Array, total: Array) -> History:
    """Carry each row forward over the slots in which no batch ended."""

    def carry_forward(last: Array, row: Array) -> tuple[Array, Array]:
        last = jnp.where(row[0] > 0, row, last)
        return last, last

    evals, fun = lax.scan(carry_forward, table[0], table)[1].T
    # float32 rounds a large count, but the last one is known exactly.
    return History(jnp.where(evals == evals[-1], total, evals.astype(total.dtype)), fun)

"""The nearest point of a polyhedron, by the dual method of Goldfarb and Idnani (1983).

It starts at the free minimum and takes in the most violated constraint, one at a time. Nothing is
factorized: the columns of one square `basis` are the dual vectors of the active constraints, and
an orthonormal basis of the directions that leave those as they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.batching import choose
from esta_jax.core.units import epsilon

# Few problems need more pivots than they have coordinates. The cap ends a cycle that rounding made.
_PIVOTS_FOR_EACH = 6


class _Pivoting(NamedTuple):
    """The vectors but `point` have an entry for each column of `basis`.

    Attributes:
        rows: The active constraint, or -1.
        signs: 1 at a lower limit, -1 at an upper one, and 0 for a free direction.
        pending: The constraint that is being taken in, or -1.
        owed: Its multiplier so far.
    """

    point: Array
    basis: Array
    rows: Array
    signs: Array
    multipliers: Array
    pending: Array
    owed: Array
    pivots_left: Array


def project(
    start: Array, normals: Array, lower: Array, upper: Array, slack: Array, precision: float
) -> tuple[Array, Array]:
    """The point u nearest to `start` with `lower <= normals @ u <= upper`, and the multipliers.

    The rows of `normals` have a size of 1 or 0, and are right to `precision`. A limit that is
    missed by no more than that and its `slack` counts as met, so that redundant rows do no harm. A
    multiplier is positive at an upper limit.
    """
    size, eps = len(start), epsilon(start)
    slot, index = lax.iota(jnp.int32, size), lax.iota(jnp.int32, len(normals))

    def pivot(now: _Pivoting) -> _Pivoting:
        basis, is_free, holds = now.basis, now.signs == 0, now.rows[:, None] == index
        values = jnp.sum(normals * now.point, 1)
        below, above = lower - values, values - upper
        allowed = slack + precision * jnp.max(jnp.abs(now.point))
        misses = jnp.where(jnp.any(holds, 0), -jnp.inf, jnp.maximum(below, above) - allowed)
        row = jnp.where(now.pending < 0, lax.argmax(misses, 0, jnp.int32), now.pending)
        sign = jnp.where(below[row] > above[row], 1, -1).astype(start.dtype)
        # A long way from `start` leaves the active constraints off by its rounding.
        drift = jnp.sum(jnp.where(holds, jnp.where(now.signs[:, None] > 0, below, above), 0), 1)

        parts = sign * jnp.sum(basis * normals[row][:, None], 0)
        free, active = jnp.where(is_free, parts, 0), jnp.where(is_free, 0, parts)
        direction, square = jnp.sum(basis * free, 1), jnp.sum(free**2)
        miss = misses[row] - jnp.sum(active * drift)
        is_independent = square > (16 * eps) ** 2
        full = jnp.where(is_independent, (miss + allowed[row]) / square, jnp.inf)
        ratios = jnp.where(active > 0, now.multipliers / active, jnp.inf)
        length = jnp.minimum(full, jnp.min(ratios))
        is_due = (miss > 0) | (now.pending >= 0)
        moves, adds = is_due & (length < jnp.inf), full == length
        length = jnp.where(moves, length, 0)

        # To add, a Householder reflection turns one free column into `direction`.
        is_own = slot == lax.argmax(jnp.where(adds, jnp.abs(free), -ratios), 0, jnp.int32)
        mirror = free + jnp.where(is_own, jnp.sign(free) * jnp.sqrt(square), 0)
        dual = direction / square
        turned = jnp.sum(basis * mirror, 1)[:, None] * (2 * mirror / jnp.sum(mirror**2))
        added = jnp.where(is_own, dual[:, None], basis - turned - dual[:, None] * active)
        freed = jnp.sum(jnp.where(is_own, basis, 0), 1, keepdims=True)
        freed *= lax.rsqrt(jnp.sum(freed**2))
        dropped = jnp.where(
            is_own, freed, basis - freed * jnp.sum(freed * basis, 0) * abs(now.signs)
        )

        owed, is_own = now.owed + length, is_own & moves
        is_over = ~moves & (is_due | ~(misses[row] > 0))
        return _Pivoting(
            point=now.point
            + jnp.sum(basis * drift, 1)
            + jnp.where(is_independent, length, 0) * direction,
            basis=choose(moves, choose(adds, added, dropped), basis),
            rows=jnp.where(is_own, jnp.where(adds, row, -1), now.rows),
            signs=jnp.where(is_own, jnp.where(adds, sign, 0), now.signs),
            multipliers=jnp.where(
                is_own, jnp.where(adds, owed, 0), now.multipliers - length * active
            ),
            pending=jnp.where(moves & ~adds, row, -1),
            owed=jnp.where(adds, 0, owed),
            pivots_left=jnp.where(is_over, 0, now.pivots_left - 1),
        )

    zeros, pivots = jnp.zeros_like(start), jnp.int32(_PIVOTS_FOR_EACH * size + 10)
    identity, none = jnp.eye(size, dtype=start.dtype), jnp.full_like(slot, -1)
    first = _Pivoting(start, identity, none, zeros, zeros, none[0], zeros[0], pivots)
    last = lax.while_loop(lambda now: now.pivots_left > 0, pivot, first)
    signed = jnp.where(last.rows[:, None] == index, (last.signs * last.multipliers)[:, None], 0)
    return last.point, -jnp.sum(signed, 0)

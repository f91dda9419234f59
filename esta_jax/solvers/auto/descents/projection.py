"""The nearest point of a polyhedron, by the dual method of Goldfarb and Idnani (1983).

It starts at the free minimum and takes in the most violated constraint, one at a time. Nothing is
factorized: the rows of one square `basis` are the dual vectors of the active constraints, and an
orthonormal basis of the directions that leave those as they are.

Among many constraints it pivots within a *working set*: first the caller's guess, and then the
active ones with some that are violated. It goes on from where it stands until none is left out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.batching import choose
from esta_jax.core.units import epsilon
from esta_jax.xla.fusion import is_for_cpu

# Few problems need more pivots than they have coordinates. The cap ends a cycle that rounding made.
_PIVOTS_FOR_EACH = 6
# The violated constraints that join a working set at a time.
_CANDIDATES = 32
# From this many entries on, a matrix product is faster than a sum that fuses with its neighbours.
LARGE = 1024


class Polyhedron(NamedTuple):
    """The points u with `lower <= normals @ u <= upper`. Each normal has a size of 1 or 0.

    Attributes:
        slack: By so much a limit may be missed, so that redundant rows do no harm.
    """

    normals: Array
    lower: Array
    upper: Array
    slack: Array

    def part(self, rows: Array) -> "Polyhedron":
        """Of these rows. One of -1 holds everywhere."""
        own = Polyhedron(*(jnp.take(field, rows, 0, mode="clip") for field in self))
        return own._replace(slack=jnp.where(rows < 0, jnp.inf, own.slack))


class Projection(NamedTuple):
    """The nearest point.

    Attributes:
        multipliers: Positive at an upper limit, and negative at a lower one.
        active: The rows that hold it, with an entry for each coordinate. The rest are -1.
    """

    point: Array
    multipliers: Array
    active: Array


class _Pivoting(NamedTuple):
    """The vectors but `point` have an entry for each row of `basis`.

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
    start: Array, polyhedron: Polyhedron, precision: float, guess: Array | None = None
) -> Projection:
    """The point of `polyhedron` nearest to `start`. Its normals are right to `precision`.

    `guess` is the `active` of a similar problem. It only saves time.
    """
    size, count = len(start), len(polyhedron.normals)
    zeros, none = jnp.zeros_like(start), jnp.full(size, -1, jnp.int32)
    identity, pivots = jnp.eye(size, dtype=start.dtype), jnp.int32(_PIVOTS_FOR_EACH * size + 10)
    first = _Pivoting(start, identity, none, zeros, zeros, none[0], zeros[0], pivots)
    if count <= size + _CANDIDATES:
        last = _pivoted(first, polyhedron, precision)
    else:  # A constraint that only seemed to matter within its working set is dropped again.
        first = first._replace(pivots_left=3 * pivots)
        last = _by_working_sets(first, polyhedron, precision, none if guess is None else guess)
    signed = jnp.where(_holds(last.rows, count), (last.signs * last.multipliers)[:, None], 0)
    return Projection(last.point, -jnp.sum(signed, 0), last.rows)


def product(left: Array, right: Array) -> Array:
    """`left @ right`, in a form that XLA can keep inside one kernel."""
    if max(left.size, right.size) < LARGE:
        return (
            jnp.sum(left * right, -1) if right.ndim == 1 else jnp.sum(left[..., None] * right, -2)
        )
    if left.ndim == right.ndim == 2 and is_for_cpu():
        return lax.map(lambda row: row @ right, left)
    return left @ right


def _by_working_sets(
    first: _Pivoting, polyhedron: Polyhedron, precision: float, guess: Array
) -> _Pivoting:
    """A working set has a place for each row of the basis, and then the candidates."""
    count, slot = len(polyhedron.normals), lax.iota(jnp.int32, len(guess))

    def solve(carry: tuple[_Pivoting, Array, Array]) -> tuple[_Pivoting, Array, Array]:
        old, working, _ = carry
        local = old._replace(rows=jnp.where(old.rows < 0, -1, slot))
        new = _pivoted(local, polyhedron.part(working), precision)
        new = new._replace(rows=jnp.where(new.rows < 0, -1, working[new.rows]))
        below, above, allowed = _gaps(new.point, polyhedron, precision)
        misses = jnp.maximum(below, above) - allowed
        candidates = _most_violated(jnp.where(jnp.any(_holds(new.rows, count), 0), 0, misses))
        goes_on = jnp.any(candidates >= 0) & (new.pivots_left > 0) & (new.pending < 0)
        return new, jnp.append(new.rows, candidates), goes_on

    working = jnp.pad(guess, (0, _CANDIDATES), constant_values=-1)
    return lax.while_loop(lambda carry: carry[2], solve, (first, working, jnp.asarray(True)))[0]


def _most_violated(misses: Array) -> Array:
    """One row, or -1, from each of so many interleaved groups. That spares a sort."""
    padded = jnp.pad(misses, (0, -len(misses) % _CANDIDATES)).reshape(-1, _CANDIDATES)
    rows = lax.argmax(padded, 0, jnp.int32) * _CANDIDATES + lax.iota(jnp.int32, _CANDIDATES)
    return jnp.where(jnp.max(padded, 0) > 0, rows, -1)


def _holds(rows: Array, count: int) -> Array:
    return rows[:, None] == lax.iota(jnp.int32, count)


def _gaps(point: Array, polyhedron: Polyhedron, precision: float) -> tuple[Array, Array, Array]:
    """How far the point lies below and above each row's limits, and how far it may."""
    values = product(polyhedron.normals, point)
    allowed = polyhedron.slack + precision * jnp.max(jnp.abs(point))
    return polyhedron.lower - values, values - polyhedron.upper, allowed


def _pivoted(first: _Pivoting, polyhedron: Polyhedron, precision: float) -> _Pivoting:
    """Until no row is violated, or the `pending` one proves to contradict the active ones."""
    dtype, eps, count = first.point.dtype, epsilon(first.point), len(polyhedron.normals)
    slot, index = lax.iota(jnp.int32, len(first.point)), lax.iota(jnp.int32, count)

    def pivot(carry: tuple[_Pivoting, Array, Array]) -> tuple[_Pivoting, Array, Array]:
        now, is_held, _ = carry
        basis, is_free = now.basis, now.signs == 0
        below, above, allowed = _gaps(now.point, polyhedron, precision)
        misses = jnp.where(is_held, -jnp.inf, jnp.maximum(below, above) - allowed)
        row = jnp.where(now.pending < 0, lax.argmax(misses, 0, jnp.int32), now.pending)
        sign = jnp.where(below[row] > above[row], 1, -1).astype(dtype)
        # A long way from the start leaves the active constraints off by its rounding.
        drift = jnp.where(is_free, 0, jnp.where(now.signs > 0, below[now.rows], above[now.rows]))

        parts = sign * product(basis, polyhedron.normals[row])
        free, active = jnp.where(is_free, parts, 0), jnp.where(is_free, 0, parts)
        direction, square = product(free, basis), jnp.sum(free**2)
        miss = misses[row] - jnp.sum(active * drift)
        is_independent = square > (16 * eps) ** 2
        full = jnp.where(is_independent, (miss + allowed[row]) / square, jnp.inf)
        ratios = jnp.where(active > 0, now.multipliers / active, jnp.inf)
        length = jnp.minimum(full, jnp.min(ratios))
        is_due = (miss > 0) | (now.pending >= 0)
        moves, adds = is_due & (length < jnp.inf), full == length
        length = jnp.where(moves, length, 0)

        place = lax.argmax(jnp.where(adds, jnp.abs(free), -ratios), 0, jnp.int32)
        is_own, own = (slot == place) & moves, basis[place]
        # To add, a Householder reflection turns one free row into `direction`.
        lift = jnp.sign(free[place]) * jnp.sqrt(square)
        mirror = free + jnp.where(is_own, lift, 0)
        added = direction / square, active, direction + lift * own, 2 * mirror / jnp.sum(mirror**2)
        freed = own * lax.rsqrt(jnp.sum(own**2))
        dropped = freed, jnp.where(is_free, 0, product(basis, freed)), 0 * own, 0 * own
        new, shares, axis, turns = choose(adds, added, dropped)
        changed = basis - turns[:, None] * axis - shares[:, None] * new

        owed, is_over = now.owed + length, ~moves & (is_due | ~(misses[row] > 0))
        following = _Pivoting(
            point=now.point
            + product(drift, basis)
            + jnp.where(is_independent, length, 0) * direction,
            basis=jnp.where(is_own[:, None], new, choose(moves, changed, basis)),
            rows=jnp.where(is_own, jnp.where(adds, row, -1), now.rows),
            signs=jnp.where(is_own, jnp.where(adds, sign, 0), now.signs),
            multipliers=jnp.where(
                is_own, jnp.where(adds, owed, 0), now.multipliers - length * active
            ),
            pending=jnp.where(is_due & ~(moves & adds), row, -1),
            owed=jnp.where(adds, 0, owed),
            pivots_left=now.pivots_left - 1,
        )
        is_held ^= moves & (index == jnp.where(adds, row, now.rows[place]))
        return following, is_held, ~is_over & (following.pivots_left > 0)

    begun = first, jnp.any(_holds(first.rows, count), 0), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[2], pivot, begun)[0]

"""Short integer steps that keep linear equalities (Aardal, Hurkens and Lenstra, 2000).

A step is measured by its length together with what it does to the equalities, which weighs far
more. A reduced basis of all integer steps then begins with short ones that change none of them, and
ends with those that mend the smallest residuals. Steps along real coordinates come first, and any
multiple of them may be taken.
"""

import jax.numpy as jnp
from jax import Array, lax

from esta_jax.core.batching import choose, varying
from esta_jax.core.pytree import Record

# Of Lovász's condition.
_DELTA = 0.99
# The swaps for each pair of coordinates. The cap ends a cycle that rounding made.
_SWAPS_FOR_EACH = 50


class Basis(Record):
    """Each table has a row for each step, but `equalities`.

    Attributes:
        scale: Each coordinate's unit of length.
        equalities: Their slopes, in units of what counts as much as one such length.
        is_integer: Whether only whole multiples of the step may be taken.
        orthogonal: The Gram-Schmidt vectors of the steps as they are measured.
        mu: The steps in terms of those.
        reduced: So many of the leading steps are.
    """

    scale: Array
    equalities: Array
    steps: Array
    is_integer: Array
    orthogonal: Array
    mu: Array
    reduced: Array


def init(scale: Array, equalities: Array, integer: Array) -> Basis:
    """Of unit steps."""
    (m, n), order = equalities.shape, jnp.argsort(integer)
    identity, zeros = jnp.eye(n, dtype=scale.dtype), jnp.zeros((n, n + m), scale.dtype)
    return Basis(scale, equalities, identity[order], integer[order], zeros, identity, jnp.int32(0))


def reduce(basis: Basis) -> Basis:
    """By Lenstra, Lenstra and Lovász (1982). One that is reduced costs nothing.

    Each step is measured anew whenever it changes, so that rounding cannot pile up.
    """
    n = len(basis.steps)
    index = lax.iota(jnp.int32, n)

    def advance(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        old, swaps_left = carry
        k, step = old.reduced, old.steps[old.reduced]
        step -= _nearest_plane(old, _measured(old, step, old.equalities @ step))
        vector, mu = _measured(old, step, old.equalities @ step), (index == k).astype(step.dtype)
        for _ in range(2):  # One pass leaves too much of the equalities' large parts.
            parts = _parts(old, vector)
            vector, mu = vector - parts @ old.orthogonal, mu + parts
        new = old.replace(
            steps=old.steps.at[k].set(step),
            orthogonal=old.orthogonal.at[k].set(vector),
            mu=old.mu.at[k].set(mu),
        )
        is_short = vector @ vector < (_DELTA - mu[k - 1] ** 2) * jnp.sum(old.orthogonal[k - 1] ** 2)
        swaps = is_short & (k > 0) & old.is_integer[k - 1] & (swaps_left > 0)
        steps = choose(swaps, old.steps.at[k].set(old.steps[k - 1]).at[k - 1].set(step), new.steps)
        new = new.replace(steps=steps, reduced=jnp.where(swaps, k - 1, k + 1))
        return new, jnp.where(swaps, swaps_left - 1, swaps_left)

    first = varying((basis, jnp.int32(_SWAPS_FOR_EACH * n**2)), basis)
    return lax.while_loop(lambda carry: carry[0].reduced < n, advance, first)[0]


def rounded(basis: Basis, steps: Array, residuals: Array) -> Array:
    """Integer steps near the rows of `steps` that change the equalities by `residuals`."""
    return _nearest_plane(basis, _measured(basis, steps, residuals))


def _measured(basis: Basis, steps: Array, changes: Array) -> Array:
    return jnp.concatenate([steps / basis.scale, changes], -1)


def _parts(basis: Basis, vectors: Array) -> Array:
    """Along the orthogonal vectors of the reduced steps."""
    parts = vectors @ basis.orthogonal.T / jnp.sum(basis.orthogonal**2, 1)
    return jnp.where(lax.iota(jnp.int32, len(basis.steps)) < basis.reduced, parts, 0)


def _nearest_plane(basis: Basis, vectors: Array) -> Array:
    """The sum of reduced steps that is near each vector (Babai, 1986)."""

    def settle(done: Array, parts: Array) -> Array:
        """The last steps' parts have become their factors."""
        row = basis.reduced - 1 - done
        factor = jnp.where(basis.is_integer[row], jnp.round(parts[..., row]), parts[..., row])
        return (parts - factor[..., None] * basis.mu[row]).at[..., row].set(factor)

    return lax.fori_loop(jnp.int32(0), basis.reduced, settle, _parts(basis, vectors)) @ basis.steps

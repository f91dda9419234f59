"""Lennard-Jones clusters: the arrangement of atoms with the lowest energy."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core import checks
from esta_jax.problems import pairs
from esta_jax.problems.problem import Problem, read_only

# One value holds a number for each pair, and there are 4.5 million pairs at this limit.
_MAX_ATOMS = 3_000

# Up to four atoms, every pair sits at its own minimum of -1. The rest are the lowest known, from
# the Cambridge Cluster Database.
_ENERGIES = {
    2: -1.0,
    3: -3.0,
    4: -6.0,
    13: -44.326801,
    20: -77.177043,
    30: -128.286571,
    38: -173.928427,
    55: -279.248470,
}


def lennard_jones(atoms: int) -> Problem:
    """`4 sum(r^-12 - r^-6)` over all pairs of atoms, each coordinate within `atoms^(1/3)` of 0.

    `x` is flat, with three coordinates for each atom in turn. `f_min` is the lowest known energy
    for 2, 3, 4, 13, 20, 30, 38 and 55 atoms, and otherwise `None`.

    >>> pair = lennard_jones(2)
    >>> round(float(pair.fun([0, 0, 0, 2 ** (1 / 6), 0, 0])), 4), pair.f_min
    (-1.0, -1.0)
    """
    atoms = checks.integer("atoms", atoms, minimum=2, maximum=_MAX_ATOMS)
    first, second = np.array(np.triu_indices(atoms, 1), np.int32)

    def values(columns: Array) -> Array:
        axes = pairs.by_axis(columns.reshape(atoms, 3, columns.shape[1]))
        attraction = 1 / pairs.squared_distances(axes, first, second) ** 3
        return pairs.total(4 * attraction * (attraction - 1))

    def value_and_gradient(x: Array) -> tuple[Array, Array]:
        # The full table holds each pair twice, but needs no look-up and no scatter.
        offsets = [axis - axis[:, None] for axis in pairs.by_axis(x.reshape(atoms, 3))]
        itself = jnp.eye(atoms, dtype=bool)
        inverse = jnp.where(itself, 0, 1 / jnp.where(itself, 1, pairs.squared_length(offsets)))
        attraction = inverse**3
        force = 24 * inverse * attraction * (1 - 2 * attraction)
        energy, *gradient = pairs.totals(
            [2 * attraction * (attraction - 1), *(force * offset for offset in offsets)]
        )
        return jnp.sum(energy), jnp.stack(gradient, axis=1)

    side = np.full(3 * atoms, np.cbrt(atoms))
    fun = pairs.objective(3 * atoms, values, value_and_gradient)
    return Problem("lennard_jones", fun, read_only(-side), read_only(side), _ENERGIES.get(atoms))

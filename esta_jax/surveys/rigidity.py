"""Which sensors the measurements fix, by the stress test of Connelly (2005).

A stress weighs the measured pairs so that the forces on every sensor cancel. Any other layout with
the same distances balances it too, and so differs from this one only within the kernel of the
stress matrix. That finds sensors that can slide, and also those that can flip across a line.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# The sum of squares of so many stress matrices is small only where each is, and not by chance.
_STRESSES = 4


class Rigidity(NamedTuple):
    """`soft_modes` are motions of the sensors, one to a row, from the least resisted upward."""

    fixed: np.ndarray
    soft_modes: np.ndarray


def stress_test(points: np.ndarray, sensors: int, edges: np.ndarray) -> Rigidity:
    """`points` holds the sensors and then the anchors."""
    matrices = _stress_matrices(points, sensors, edges)
    sizes, modes = np.linalg.eigh(matrices[0].toarray())
    fixed = np.linalg.norm(modes[:, np.abs(sizes) < 1e-8], axis=1) < 1e-5
    free = np.count_nonzero(np.abs(sizes) < 1e-8)
    modes = np.linalg.eigh(sum((matrix @ matrix).toarray() for matrix in matrices))[1]
    return Rigidity(fixed, modes.T[free:])


def incidence_matrix(edges: np.ndarray, points: int) -> sparse.csr_array:
    """It takes the points to the difference of each edge's ends."""
    rows, signs = np.repeat(np.arange(len(edges)), 2), np.tile([1.0, -1.0], len(edges))
    return sparse.csr_array((signs, (rows, edges.ravel())), (len(edges), points))


def rigidity_matrix(incidence: sparse.csr_array, spans: np.ndarray) -> sparse.csr_array:
    """It takes the sensors' motions, one axis after another, to those along the edges' `spans`."""
    return sparse.hstack([incidence.multiply(axis[:, None]) for axis in spans.T]).tocsr()


def _stress_matrices(points: np.ndarray, sensors: int, edges: np.ndarray) -> list[sparse.csr_array]:
    """Those of some random stresses."""
    edges = np.unique(np.sort(edges, axis=1), axis=0)
    incidence = incidence_matrix(edges, len(points))
    spans, incidence = incidence @ points, incidence[:, :sensors]
    rigidity = rigidity_matrix(incidence, spans / (np.abs(spans).max() or 1))

    stiffness, motions = np.linalg.eigh((rigidity.T @ rigidity).toarray())
    resisted = stiffness > 1e-12 * stiffness[-1]
    stiffness, motions = stiffness[resisted], motions[:, resisted]
    stresses = np.random.default_rng(0).normal(size=(_STRESSES, len(edges)))
    for _ in range(3):  # Repeating the projection mends the rounding of the normal equations.
        stresses -= (stresses @ rigidity @ motions / stiffness) @ motions.T @ rigidity.T
    return [incidence.T @ incidence.multiply(stress[:, None]) for stress in stresses]

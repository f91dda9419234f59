"""Which sensors the measurements fix, by the stress test of Connelly (2005).

A stress weighs the measured pairs so that the forces on every sensor cancel. Any other layout with
the same distances balances it too, and so differs from this one only within the kernel of the
stress matrix. That finds sensors that can slide, and also those that can flip across a line.
"""

import numpy as np
from scipy import sparse


def are_fixed(points: np.ndarray, sensors: int, edges: np.ndarray) -> np.ndarray:
    """One boolean for each sensor. `points` holds the sensors and then the anchors."""
    edges = np.unique(np.sort(edges, axis=1), axis=0)
    rows = np.repeat(np.arange(len(edges)), 2)
    signs = np.tile([1.0, -1.0], len(edges))
    incidence = sparse.csr_array((signs, (rows, edges.ravel())), (len(edges), len(points)))
    spans, incidence = incidence @ points, incidence[:, :sensors]
    spans /= np.abs(spans).max() or 1
    rigidity = sparse.hstack([incidence.multiply(axis[:, None]) for axis in spans.T]).tocsr()

    stiffness, motions = np.linalg.eigh((rigidity.T @ rigidity).toarray())
    resisted = stiffness > 1e-12 * stiffness[-1]
    stiffness, motions = stiffness[resisted], motions[:, resisted]
    stress = np.random.default_rng(0).normal(size=len(edges))
    for _ in range(3):  # Repeating the projection mends the rounding of the normal equations.
        stress -= rigidity @ (motions @ ((rigidity.T @ stress) @ motions / stiffness))

    sizes, modes = np.linalg.eigh((incidence.T @ incidence.multiply(stress[:, None])).toarray())
    return np.linalg.norm(modes[:, np.abs(sizes) < 1e-8], axis=1) < 1e-5

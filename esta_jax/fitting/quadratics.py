"""An objective near a point, from a Jacobian or a Hessian: its Newton step and its covariance.

Each parameter is scaled to a curvature of 1, so that no square overflows. A Jacobian is reduced to
a triangle by QR and never squared. `xp` is NumPy or `jax.numpy`, so no shape depends on a value.
"""

from typing import Any, NamedTuple

import numpy as np

from esta_jax.fitting.problem import Curved, Linear

# What rounding may leave of a zero singular value, as a power of epsilon: 1e-12 in float64.
_ROUNDING = 0.767
# A direction counts as seen once it stands this many times above the error of its columns.
_MARGIN = 3
# The host factors so many rows at a time.
_BLOCK = 2**16


class Quadratic(NamedTuple):
    """`fun + 2 gradient @ z + z @ matrix @ z`, where `z` is a step times `lengths`.

    Attributes:
        root: In place of `matrix`, a triangle with `matrix = root.T @ root`.
        relative_errors: That of each column of `root`, or of the whole `matrix`.
        finite: Which parameters have derivatives. Those of the others are 0 here.
    """

    fun: Any
    gradient: Any
    matrix: Any
    root: Any
    lengths: Any
    relative_errors: Any
    finite: Any

    @property
    def has_effect(self) -> Any:
        """Which parameters have any curvature."""
        return ((self.matrix if self.root is None else self.root) != 0).any(0)

    def times(self, step: Any) -> Any:
        """The change of `gradient` after a step."""
        z = step * self.lengths
        return self.matrix @ z if self.root is None else (self.root @ z) @ self.root


class Decomposed(NamedTuple):
    """A quadratic within the directions that are allowed.

    Attributes:
        directions: A row for each of its principal axes.
        sizes: The root of the size of the curvature along each, but at least its error.
        seen: Where the curvature stands above its error.
        moves: Where a step may go. Residuals have no gradient where they have no curvature.
        rank: How many allowed directions are seen.
    """

    directions: Any
    sizes: Any
    seen: Any
    moves: Any
    rank: Any
    lengths: Any

    def step(self, gradient: Any, damping: Any = 0) -> tuple[Any, Any]:
        """Newton's step, and the gain that it promises."""
        along = self.moves * (self.directions @ gradient)
        scaled = along / (self.sizes**2 + damping)
        return -(scaled @ self.directions) / self.lengths, scaled @ along

    def factor(self) -> Any:
        """Times its transpose, the inverse of the curvature that is seen."""
        return self.directions.T * (self.seen / self.sizes) / self.lengths[:, None]

    def is_loose(self) -> Any:
        """Which parameters are not determined. Errors tilt an unseen direction toward every one."""
        shares = (self.directions / self.sizes[:, None]) ** 2
        return (~self.seen[:, None] * shares).sum(0) > (self.seen[:, None] * shares).sum(0)


def of_residuals(xp: Any, linear: Linear, loss: Any, eps: float, weighs: bool = True) -> Quadratic:
    """That of Gauss and Newton."""
    terms, n = loss.terms(xp, linear.residuals), len(linear.jacobian)
    roots = xp.sqrt(terms.weights) if weighs else xp.ones_like(terms.weights)
    target = terms.scores / roots
    target = xp.where(xp.isfinite(target), target, 0)
    largest = xp.maximum(xp.max(linear.jacobian, 1), -xp.min(linear.jacobian, 1))
    finite = xp.isfinite(largest)
    largest = xp.where(finite & (largest > 0), largest, 1)
    # With zeros for pivots, the rounding of one huge residual reaches no other.
    triangle = xp.zeros((n + 1, n + 1), linear.jacobian.dtype)
    block = _BLOCK if xp is np else len(target)
    for start in range(0, len(target), block):
        rows = slice(start, start + block)
        jacobian = linear.jacobian[:, rows] / largest[:, None] * roots[rows]
        columns = xp.vstack(
            [xp.where(finite[:, None] & xp.isfinite(jacobian), jacobian, 0), target[rows]]
        )
        triangle = xp.linalg.qr(xp.vstack([triangle, columns.T]), mode="r")
    norms = xp.linalg.norm(triangle[:n, :n], axis=0)
    norms = xp.where(norms > 0, norms, 1)
    root, relative_errors = (
        triangle[:n, :n] / norms,
        _MARGIN * linear.relative_errors + eps**_ROUNDING,
    )
    fun = xp.sum(terms.costs)
    return Quadratic(
        fun, triangle[:n, n] @ root, None, root, largest * norms, relative_errors, finite
    )


def of_hessian(xp: Any, curved: Curved, scales: Any) -> Quadratic:
    """`curved` is in units of `scales`."""
    diagonal = xp.abs(xp.diagonal(curved.matrix)) / 2
    finite = xp.isfinite(diagonal + curved.gradient)
    finite &= xp.all(xp.isfinite(curved.matrix) | ~finite, 1)
    norms = xp.sqrt(
        xp.where(finite & (diagonal > xp.finfo(diagonal.dtype).tiny ** 0.5), diagonal, 1)
    )
    matrix = xp.where(finite & finite[:, None], curved.matrix / 2, 0) / norms / norms[:, None]
    gradient = xp.where(finite, curved.gradient / 2, 0) / norms
    lengths = norms / xp.where(scales > 0, scales, 1)
    return Quadratic(curved.fun, gradient, matrix, None, lengths, curved.relative_error, finite)


def decomposed(xp: Any, local: Quadratic, free: Any, normals: Any = None) -> Decomposed:
    """For the `free` parameters, at right angles to any rows of `normals`.

    A direction that is not allowed becomes an axis of its own, which disturbs no other.
    """
    identity = xp.eye(len(free), dtype=local.gradient.dtype)
    allowed = identity * free
    if normals is not None:
        allowed = _projector(xp, normals / local.lengths * free, allowed)
    if local.root is None:
        values, vectors = xp.linalg.eigh(allowed @ local.matrix @ allowed + identity - allowed)
        directions, seen, moves = vectors.T, values > local.relative_errors, xp.ones_like(free)
        sizes = xp.sqrt(xp.maximum(xp.abs(values), local.relative_errors))
    else:
        table = xp.vstack([local.root @ allowed, identity - allowed])
        _, sizes, directions = xp.linalg.svd(table, full_matrices=False)
        least = xp.min(local.relative_errors)
        floors = least + xp.abs(directions) @ ((local.relative_errors - least) * free)
        sizes, seen, moves = xp.maximum(sizes, floors), sizes > floors, sizes > floors
    rank = xp.round(xp.trace(allowed)).astype(np.int32) - xp.sum(~seen, dtype=np.int32)
    return Decomposed(directions @ allowed, sizes, seen, moves, rank, local.lengths)


def _projector(xp: Any, normals: Any, free: Any) -> Any:
    """Onto those of the `free` axes' directions along which no constraint changes."""
    eps, largest = xp.finfo(normals.dtype).eps, xp.max(xp.abs(normals), 1, keepdims=True)
    _, sizes, rows = xp.linalg.svd(normals / xp.where(largest > 0, largest, 1), full_matrices=False)
    rows = rows * (sizes > eps**0.5)[:, None]
    return free - rows.T @ rows

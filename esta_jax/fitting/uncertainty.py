"""What a Jacobian tells of its parameters: a Gauss-Newton step, and their covariance.

The Jacobian is reduced to a triangle by QR, and that is decomposed with its columns scaled to
length 1. Nothing is squared. `xp` is NumPy or `jax.numpy`, so no shape depends on a value.
"""

from typing import Any, NamedTuple

# What rounding may leave of a zero singular value, as a power of epsilon: 1e-12 in float64.
_ROUNDING = 0.767
# A direction counts as seen once it stands this many times above the error of its columns.
_MARGIN = 3


class Reduced(NamedTuple):
    """`|triangle @ step + target|` is the length of the linearized residuals, but for a constant.

    Attributes:
        blurs: The relative error of each column, as measured. 0 where it is exact.
        finite: Which columns are numbers. The others are 0.
    """

    triangle: Any
    target: Any
    blurs: Any
    finite: Any
    eps: float


class _Decomposed(NamedTuple):
    """`seen` marks the `directions` that stand above their `floors`."""

    left: Any
    floors: Any
    directions: Any
    seen: Any
    lengths: Any


def reduced(xp: Any, slopes: Any, residuals: Any, blurs: Any, eps: float) -> Reduced:
    """`slopes` has a row for each parameter."""
    n, finite = len(slopes), xp.all(xp.isfinite(slopes), 1)
    target = xp.where(xp.isfinite(residuals), residuals, 0)
    columns = xp.vstack([xp.where(finite[:, None], slopes, 0), target]).T
    missing = max(0, n + 1 - len(columns))
    triangle = xp.linalg.qr(xp.pad(columns, ((0, missing), (0, 0))), mode="r")
    return Reduced(triangle[:n, :n], triangle[:n, n], blurs, finite, eps)


def step(xp: Any, jacobian: Reduced, free: Any) -> tuple[Any, Any]:
    """The Gauss-Newton step and its promised gain. It never moves along an unseen valley."""
    parts = _decomposed(xp, jacobian, free)
    along = parts.seen * (jacobian.target @ parts.left[: len(free)])
    return -(free * ((along / parts.floors) @ parts.directions)) / parts.lengths, along @ along


def covariance(xp: Any, jacobian: Reduced, free: Any) -> tuple[Any, Any]:
    """`inv(J^T J)` for the `free` parameters, and the rank of their columns.

    A parameter that is not free has NaN throughout. So has one that the data do not determine, but
    for a variance of inf.
    """
    parts = _decomposed(xp, jacobian, free)
    # A valley may end on a bound. The parameter that is left inside is no better known for that.
    with_bounds = _decomposed(xp, jacobian, free | xp.any(jacobian.triangle != 0, 0))
    is_usable = free & xp.all(jacobian.finite | ~free)
    is_loose = is_usable & (_is_loose(parts) | _is_loose(with_bounds))
    return _inverse(xp, parts, is_usable, is_loose), xp.sum(parts.seen) - xp.sum(~free)


def inverse_hessian(xp: Any, matrix: Any, free: Any, blur: float) -> Any:
    """Likewise. With a diagonal of ones, an eigenvalue below `blur` counts as none."""
    used = free & free[:, None]
    is_usable = free & xp.all(xp.isfinite(matrix) | ~used)
    matrix = xp.where(used & xp.isfinite(matrix), matrix, 0)
    lengths = xp.sqrt(xp.where(xp.diagonal(matrix) > 0, xp.diagonal(matrix), 1))
    sizes, directions = xp.linalg.eigh(matrix / lengths / lengths[:, None] + xp.diag(~free))
    parts = _Decomposed(None, xp.sqrt(xp.maximum(sizes, blur)), directions.T, sizes > blur, lengths)
    return _inverse(xp, parts, is_usable, is_usable & _is_loose(parts))


def _inverse(xp: Any, parts: _Decomposed, is_usable: Any, is_loose: Any) -> Any:
    root = (parts.seen / parts.floors)[:, None] * parts.directions / parts.lengths
    is_known = is_usable & ~is_loose
    matrix = xp.where(is_known & is_known[:, None], root.T @ root, xp.nan)
    return xp.where(xp.diag(is_loose), xp.inf, matrix)


def _decomposed(xp: Any, jacobian: Reduced, used: Any) -> _Decomposed:
    """A column that is not `used` becomes an axis of its own, which disturbs no other."""
    columns = jacobian.triangle * used
    largest = xp.max(xp.abs(columns), 0)
    columns = columns / xp.where(largest > 0, largest, 1)  # Squares could overflow.
    norms = xp.maximum(xp.linalg.norm(columns, axis=0), 1)
    table = xp.vstack([columns / norms, xp.diag(~used).astype(columns.dtype)])
    left, sizes, directions = xp.linalg.svd(table, full_matrices=False)
    blur = jacobian.eps**_ROUNDING + _MARGIN * xp.abs(directions) @ (jacobian.blurs * used)
    lengths = xp.where(largest > 0, largest * norms, 1)
    return _Decomposed(left, xp.maximum(sizes, blur), directions, sizes > blur, lengths)


def _is_loose(parts: _Decomposed) -> Any:
    """The columns' errors tilt an unseen direction toward every parameter, but by less."""
    shares = (parts.directions / parts.floors[:, None]) ** 2
    return (~parts.seen[:, None] * shares).sum(0) > (parts.seen[:, None] * shares).sum(0)

"""What the objective and the constraints give at a point."""

import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# What a phase with `gradient=True` gets: the gradient, and either of those two matrices with it.
Derivatives = Literal["gradient", "gauss_newton", "jacobian"]

# A unit stays within this factor of its coordinate.
_UNIT_RANGE = 2.0**20


class Evaluation(NamedTuple):
    """In a batch, each field has a leading axis of rows. A field that does not apply is `None`.

    Attributes:
        value: That of the objective.
        gradient: Shape `(n,)`. Beside a `jacobian` it is the objective's, and otherwise that of
            the solver's merit function.
        gauss_newton: Shape `(n, n)`: in a fit, the Hessian without the residuals' own curvature.
            It is by coordinates divided by `units`, since its squares could overflow.
        constraints: Shape `(m,)`: the values of all constraints.
        jacobian: Shape `(m, n)`: their gradients.
        units: Shape `(n,)`: the `units_at` the point. The engine adds them to a `gauss_newton`.
    """

    value: Any
    gradient: Any = None
    gauss_newton: Any = None
    constraints: Any = None
    jacobian: Any = None
    units: Any = None

    @classmethod
    def shapes(cls, n: int, m: int, derivatives: Derivatives | None, dtype: Any) -> "Evaluation":
        """Those at one point of `n` coordinates, under `m` constraints."""

        def like(applies: Any, *shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, dtype) if applies else None

        return cls(
            value=like(True),
            gradient=like(derivatives, n),
            gauss_newton=like(derivatives == "gauss_newton", n, n),
            constraints=like(m, m),
            jacobian=like(derivatives == "jacobian", m, n),
        )

    def zeros(self, xp: Any, *leading: int) -> "Evaluation":
        """Of these `shapes`, after more axes."""
        return jax.tree.map(lambda like: xp.zeros((*leading, *like.shape), like.dtype), self)

    def combined(self, of_value: Any, of_constraints: np.ndarray) -> np.ndarray:
        """A batch's gradients in a weighted sum. One that has no weight may be NaN."""
        gradients = np.concatenate([self.gradient[:, None], self.jacobian], 1)
        weights = np.insert(of_constraints, 0, of_value, 1)[..., None]
        return np.sum(weights * np.where(weights != 0, gradients, 0), 1)

    def chained(self, stretch: Array) -> "Evaluation":
        """A batch with its derivatives by other coordinates z, where `stretch` is dx / dz."""
        if self.gradient is None:
            return self
        return self._replace(
            gradient=self.gradient * stretch,
            jacobian=None if self.jacobian is None else self.jacobian * stretch[:, None],
            units=None if self.units is None else self.units / stretch,
        )

    def as_table(self) -> np.ndarray:
        """A batch with a row of numbers for each point, as a checkpoint's journal holds it."""
        fields = [field for name in _COLUMNS if (field := getattr(self, name)) is not None]
        return np.hstack([np.reshape(a, (len(a), math.prod(a.shape[1:]))) for a in fields])

    def from_table(self, table: Any) -> "Evaluation":
        """The inverse of `as_table`, for the `shapes` at one point. Further columns are ignored."""
        fields, first = {}, 0
        for name in _COLUMNS:
            if (like := getattr(self, name)) is not None:
                fields[name] = table[:, first : first + like.size].reshape(len(table), *like.shape)
                first += like.size
        return Evaluation(**fields)


_COLUMNS = ("value", "constraints", "gradient", "gauss_newton", "jacobian")


def units_at(xp: Any, x: Any) -> Any:
    """1, but for a tiny or a huge coordinate. No derivative in these units overflows needlessly."""
    size = xp.where(x == 0, 1, xp.maximum(abs(x), np.finfo(x.dtype).tiny ** 0.8))
    return xp.clip(1, size / _UNIT_RANGE, size * _UNIT_RANGE)


def lagrangian(multipliers: Array, value: Array, constraints: Array | None) -> Array:
    """But for a constant. A constraint without a multiplier may be infinite or NaN."""
    if constraints is None:
        return value
    return value + jnp.sum(jnp.where(multipliers != 0, multipliers * constraints, 0), -1)

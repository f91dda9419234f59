"""Constraints as the user states them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import checks
from esta_jax.core.limits import Limits
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.space import read_array
from esta_jax.inputs.trees import check_nesting


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= fun(x, *args) <= upper`, elementwise. Equal limits make an equality.

    Args:
        fun: Takes what the objective takes, and returns a number or an array.
        lower: A number, or an array that broadcasts to the result. `None` or `-inf` is no limit.
        upper: Likewise.
        tol: How far outside its limits the result may lie at a feasible point. The default is 1e-7
            (1.2e-5 in float32), less for a small limit or small values, and never below rounding.

    Examples:
        >>> on_the_circle = Constraint(lambda x: x @ x, 1, 1)
    """

    fun: Callable[..., Any]
    lower: Any = None
    upper: Any = None
    tol: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"A constraint needs a function of x, not {self.fun!r}. For a matrix A, write "
                "lambda x: A @ x."
            )
        if self.lower is None and self.upper is None:
            raise ValueError("A constraint needs a lower or an upper limit, such as upper=0.")
        if self.tol is not None:
            checks.positive("tol", self.tol)


def read_constraints(constraints: Any) -> tuple[Constraint, ...]:
    """One constraint or a sequence of them, as a tuple."""
    if constraints is None:
        return ()
    listed = tuple(constraints) if isinstance(constraints, list | tuple) else (constraints,)
    for number, one in enumerate(listed):
        if not isinstance(one, Constraint):
            raise TypeError(
                f"constraints[{number}] must be an ej.Constraint(fun, lower, upper), not {one!r}. "
                "ej.scipy.state_transition takes SciPy's."
            )
    return listed


def as_constraint_values(xp: Any, returned: Any, number: int) -> Any:
    """What constraint `number` returned, as an array of `xp`."""
    try:
        values = None if returned is None else xp.asarray(returned)
    except (TypeError, ValueError):
        values = None
    if values is None or values.size == 0 or values.dtype.kind not in "iuf":
        raise TypeError(
            f"constraints[{number}] must return one real number or an array of them, but it "
            f"returned {returned!r}. For a comparison a <= b, return a - b and give upper=0."
        )
    return values


def read_limits(
    constraints: Sequence[Constraint], shapes: Sequence[tuple[int, ...]], dtype: np.dtype
) -> Limits | None:
    """The limits of all constraints, given the shapes of what they return."""
    if not constraints:
        return None
    parts = [
        _limits(f"constraints[{number}]", one, shape, dtype)
        for number, (one, shape) in enumerate(zip(constraints, shapes, strict=True))
    ]
    xp: Any = jnp if is_traced(parts) else np
    return jax.tree.map(lambda *vectors: xp.concatenate(vectors), *parts)


def _limits(name: str, one: Constraint, shape: tuple[int, ...], dtype: np.dtype) -> Limits:
    def flat(side: str, limit: Any, missing: float) -> Any:
        check_nesting(f"{name}.{side}", limit)
        xp: Any = jnp if is_traced(limit) else np
        try:
            array = read_array(f"{name}.{side}", limit, missing)
            return xp.broadcast_to(array, shape or (1,)).astype(dtype).ravel()
        except ValueError:
            raise ValueError(
                f"{name} returns shape {shape}, but its {side} limit is {limit!r}. Give a number, "
                "or an array of that shape."
            ) from None

    lower, upper = flat("lower", one.lower, -np.inf), flat("upper", one.upper, np.inf)
    if not is_traced((lower, upper)):
        faulty = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
        if faulty.any():
            i = int(np.argmax(faulty))
            raise ValueError(
                f"{name} has lower = {lower[i]} and upper = {upper[i]} in entry {i}, and no number "
                "lies between them. An open side is None or an infinity."
            )
    return Limits(lower, upper, flat("tol", one.tol, np.nan))

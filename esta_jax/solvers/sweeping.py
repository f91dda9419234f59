"""Which settings of a solver are inputs of its program, so that a new value compiles nothing.

Those are the JAX arrays, traced or not, and the floats in the fields of our own solvers. A float in
a field of the user's is compiled in, since their code may branch on it or make a shape of it.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core.protocol import Slot, Solver, Tuning, map_settings


def read_tuning(solver: Solver, dtype: np.dtype) -> tuple[Solver, Tuning]:
    """The solver to compile, and the values for its slots."""
    tuning: Tuning = {}
    ours = _our_fields(solver)

    def as_array(value: Any) -> Any:
        array = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    def taken(name: str, value: Any) -> Any:
        if not (_is_array(value) or (name in ours and _is_real(value, dtype))):
            return value
        tuning[name] = jax.tree.map(as_array, value)
        return Slot(name)

    return map_settings(taken, solver), tuning


@contextlib.contextmanager
def naming_traced_settings(solver: Solver, tuning: Tuning | None) -> Iterator[None]:
    """Explain the error of a user's solver that needs the value of one of these in Python."""
    try:
        yield
    except TypeError as error:
        users = [one for one in _nested(solver) if not _is_ours(type(one))]
        if users and tuning and "trace" in str(error).lower():
            # JAX's errors may say which argument a traced value came from.
            names = [name for name in tuning if f"tuning[{name!r}]" in str(error)] or tuning
            error.add_note(
                f"{type(users[0]).__name__} cannot run with {' and '.join(names)} traced. A "
                "setting that fixes a shape must be a plain Python number in a field of your own. "
                "Use any other only in JAX's operations: jnp.where in place of if, and jnp in "
                "place of math and NumPy."
            )
        raise


def _our_fields(solver: Solver) -> set[str]:
    """By their names in a `Tuning`."""
    compared = {field.name for field in dataclasses.fields(solver) if field.compare}
    # Programs are looked up by the fields. Any other attribute may have been derived from a float.
    if not (_is_ours(type(solver)) or vars(solver).keys() <= compared):
        return set()
    names = {field.name for field in dataclasses.fields(next(filter(_is_ours, type(solver).mro())))}
    for outer, value in vars(solver).items():
        if isinstance(value, Solver):
            names |= {f"{outer}.{name}" for name in _our_fields(value)}
    return names


def _nested(solver: Solver) -> list[Solver]:
    inner = (value for value in vars(solver).values() if isinstance(value, Solver))
    return [solver, *(one for value in inner for one in _nested(value))]


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("esta_jax.")


def _is_array(value: Any) -> bool:
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    is_array = isinstance(value, jax.Array | np.ndarray)
    return is_traced or (is_array and jnp.issubdtype(value.dtype, jnp.number))


def _is_real(value: Any, dtype: np.dtype) -> bool:
    """Not NaN, which marks an invalid input, nor a number that `dtype` would make 0 or infinite."""
    limits = np.finfo(dtype)
    return isinstance(value, float | np.floating) and (
        value == 0 or float(limits.tiny) <= abs(float(value)) <= float(limits.max)
    )

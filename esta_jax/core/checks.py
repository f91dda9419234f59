"""Checks of plain settings, each with an error that names the setting."""

import difflib
import functools
import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp

from esta_jax.core.protocol import Slot


def integer(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """`value` as an `int`. Floats such as `1e6` are accepted."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} cannot be traced, since it fixes a shape or a count before the search is "
            "compiled. Pass a plain Python number, and loop over its values."
        )
    number = _real(name, value)
    if not math.isfinite(number) or number != int(number) or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if number > maximum:
        raise ValueError(f"{name} is {int(number):,}, which is above the limit of {maximum:,}.")
    return int(number)


def positive(name: str, value: Any) -> float:
    """`value` as a finite `float` above 0."""
    number = _real(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(number)


def positive_setting(name: str, value: Any) -> Any:
    """`positive`, for a solver's setting, which may be traced."""
    if isinstance(value, Slot | jax.core.Tracer):
        return _traced_setting(name, value, 0, math.inf, ends=False)
    return positive(name, value)


def nonnegative_setting(name: str, value: Any) -> Any:
    """`positive_setting`, or 0."""
    if isinstance(value, Slot | jax.core.Tracer):
        return _traced_setting(name, value, 0, math.inf, ends=True)
    number = _real(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(number)


def probability(name: str, value: Any) -> Any:
    """A solver's setting as a `float` from 0 to 1. It may be traced."""
    if isinstance(value, Slot | jax.core.Tracer):
        return _traced_setting(name, value, 0, 1, ends=True)
    number = _real(name, value)
    if not 0 <= number <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(number)


def one_of(name: str, value: Any, known: Collection[str]) -> str:
    """The member of `known` that `value` names, in any letter case."""
    spelled = {choice.lower(): choice for choice in known}
    if isinstance(value, str) and value.lower() in spelled:
        return spelled[value.lower()]
    close = difflib.get_close_matches(str(value).lower(), spelled, n=1)
    hint = f" Did you mean {spelled[close[0]]!r}?" if close else ""
    raise ValueError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(known)}.")


def _traced_setting(name: str, value: Any, low: float, high: float, ends: bool) -> Any:
    """A traced value cannot raise. As NaN, it gives its trials the status `INVALID_INPUT`."""
    if isinstance(value, Slot):
        return value
    if value.shape != () or not jnp.isdtype(value.dtype, ("integral", "real floating")):
        raise TypeError(f"{name} must be one real number, not {jax.typeof(value)}.")
    return _nan_outside(value, low, high, ends)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _nan_outside(value: jax.Array, low: float, high: float, ends: bool) -> jax.Array:
    real = value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    is_inside = (real >= low) & (real <= high) if ends else (real > low) & (real < high)
    return jnp.where(is_inside, real, math.nan)


def _real(name: str, value: Any) -> Any:
    if getattr(value, "shape", None) == ():
        try:
            value = value.item()
        except TypeError:
            raise TypeError(f"{name} cannot be traced. Pass a plain Python number.") from None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return value

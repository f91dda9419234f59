"""Settings as plain data, to store beside a result and to compare with the next run's."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from esta_jax.core.protocol import ADDED_LATER


def describe(value: Any) -> Any:
    """`value` as JSON holds it. A function or an unknown object is known by its name alone."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return describe(value.tolist())
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if not (field.metadata == ADDED_LATER and getattr(value, field.name) == field.default)
        }
        return {"class": type(value).__name__, **describe(fields)}
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    text = repr(value)  # An address would differ in the next process.
    return getattr(value, "__name__", type(value).__name__) if " at 0x" in text else text


def show(value: Any) -> str:
    """A description, short enough for an error message."""
    text = str(value)
    return text if len(text) <= 240 else f"{text[:240]}..."

"""What a traced program computes, as a value that equals that of the same program traced again."""

import hashlib
from typing import Any

import jax
import numpy as np

from esta_jax.xla.jaxprs import equations, expanded, is_jaxpr, opened

# These hold their rules as functions that are new at every trace.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


class Identity:
    """Equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def contents(array: Any) -> tuple[Any, ...]:
    """An array's numbers as they are now. A traced program only points to its NumPy constants."""
    array = np.asarray(array)
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return array.dtype, array.shape, hashlib.sha1(data.data, usedforsecurity=False).digest()


def computation(jaxpr: Any) -> tuple[Any, ...]:
    """Its operations, their wiring and its constants. Custom derivatives are left out."""
    return _Reader().value(expanded(jaxpr))


def has_rules(jaxpr: Any) -> bool:
    """Whether it has custom derivatives, which can change while its own operations do not."""
    names = {equation.primitive.name for equation in equations(jaxpr)}
    return expanded(jaxpr) is not jaxpr or not names.isdisjoint(_WITH_RULES)


def are_equal(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    try:
        return first == second
    except Exception:  # Another library's primitive may hold anything.
        return False


class _Reader:
    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}

    def value(self, value: Any) -> Any:
        if is_jaxpr(value):
            if id(value) in self._numbers:
                return "as before", self._numbers[id(value)]
            self._numbers[id(value)] = len(self._numbers)
            constants = [constant(one) for one in getattr(value, "consts", ())]
            return constants, self._wiring(opened(value))
        if isinstance(value, tuple | list):
            return [self.value(item) for item in value]
        return constant(value) if isinstance(value, np.ndarray | jax.Array) else value

    def _wiring(self, jaxpr: Any) -> list[Any]:
        places: dict[Any, int] = {}

        def read(variables: Any) -> list[Any]:
            return [
                (
                    v.aval,
                    constant(v.val) if hasattr(v, "val") else places.setdefault(v, len(places)),
                )
                for v in variables
            ]

        lines: list[Any] = [read(jaxpr.constvars), read(jaxpr.invars)]
        for equation in jaxpr.eqns:
            has_rules = equation.primitive.name in _WITH_RULES
            params = {
                name: self.value(value)
                for name, value in equation.params.items()
                if is_jaxpr(value) or not has_rules
            }
            lines.append(
                (equation.primitive, params, read(equation.invars), read(equation.outvars))
            )
        return [*lines, read(jaxpr.outvars)]


def constant(value: Any) -> Any:
    try:
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            return contents(jax.random.key_data(value))
        return contents(value)
    except (TypeError, ValueError, RuntimeError):  # A tracer, or an array on other machines.
        return Identity(value)

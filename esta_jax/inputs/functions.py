"""The user's functions and `args`, divided into arrays and the rest, which is compiled in."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core.pytree import Record


class Details(NamedTuple):
    """What a function has to say besides its value.

    Attributes:
        residuals: If the value is their summed loss.
        weights: The loss's derivative by each squared residual.
        scores: Half the loss's derivative by each residual.
    """

    aux: Any = None
    residuals: Any = None
    weights: Any = None
    scores: Any = None


class SelfContained(Record):
    """A function of the library's own that reads only its fields, so one trace serves all calls."""


class Detailed(Record):
    """A wrapper of the user's function, which returns a value and its `Details`."""

    def __call__(self, *arguments: Any) -> tuple[Any, Details]:
        raise NotImplementedError


class WithAux(Detailed):
    fun: Any

    def __call__(self, *arguments: Any) -> tuple[Any, Details]:
        value, aux = split_aux(self.fun(*arguments))
        return value, Details(aux)


def takes(function: Callable[..., Any], count: int, follow_wrapped: bool = True) -> bool:
    """Whether it can be called with so many arguments, as far as its signature tells."""
    try:
        inspect.signature(function, follow_wrapped=follow_wrapped).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # A built-in function.
        pass
    return True


def split_aux(returned: Any) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"With has_aux=True, fun must return (value, aux), not {returned!r}.")
    return returned[0], returned[1]


@dataclasses.dataclass(frozen=True)
class Functions:
    """`(fun, constraints), args` without their arrays. A function may be a pytree of arrays too."""

    treedef: Any
    constants: tuple["Constant | None", ...]

    @classmethod
    def split(cls, tree: Any, trace_floats: bool) -> tuple["Functions", list[Any]]:
        """Take the arrays out."""
        leaves, treedef = jax.tree.flatten(tree)
        traced = [_is_array(v) or (trace_floats and type(v) is float) for v in leaves]
        pairs = list(zip(leaves, traced, strict=True))
        rest = cls(treedef, tuple(None if is_data else Constant(v) for v, is_data in pairs))
        return rest, [v for v, is_data in pairs if is_data]

    def join(self, data: list[Any]) -> Any:
        """The whole tree again."""
        arrays = iter(data)
        leaves = [next(arrays) if c is None else c.value for c in self.constants]
        return jax.tree.unflatten(self.treedef, leaves)


class Constant:
    """A leaf that is compiled in. It compares by value if it is hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.key: Any
        try:
            self._hash, self.key = hash(value), (type(value), value)
        except TypeError:
            self._hash = self.key = id(value)

    def __hash__(self) -> int:
        return self._hash  # As it was: an object that hashes by value may be changed later.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self.key == other.key


def _is_array(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc" or jnp.issubdtype(value.dtype, jnp.floating)
    return isinstance(value, jax.Array)

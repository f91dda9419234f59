"""Values that XLA is to compute once."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")

_is_for_cpu = contextvars.ContextVar("is_for_cpu", default=True)


@contextlib.contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    """For an accelerator, `once` does nothing: it would only add to the compilation."""
    token = _is_for_cpu.set(platform == "cpu")
    try:
        yield
    finally:
        _is_for_cpu.reset(token)


def is_for_cpu() -> bool:
    return _is_for_cpu.get()


def once(tree: T) -> T:
    """The same flags and real numbers, computed once for all that read them.

    XLA's CPU compiler copies a chain of cheap operations into every kernel that reads its end, and
    runs it again for each number of that kernel's result. It drops a barrier first. But it never
    copies a square root or a division.
    """

    def leaf_once(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        if leaf.dtype == bool:
            return lax.sqrt(leaf.astype(float)) > 0
        return leaf / lax.select(leaf == leaf, lax.full_like(leaf, 1), lax.full_like(leaf, 2))

    return jax.tree.map(leaf_once if is_for_cpu() else jnp.asarray, tree)

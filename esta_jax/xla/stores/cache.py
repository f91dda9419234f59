"""A bounded cache, so that a loop over new lambdas cannot fill memory with programs."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import cachetools
import jax

T = TypeVar("T")


class Recent(Generic[T]):
    """The values used most recently."""

    def __init__(self, capacity: int) -> None:
        remembering = cachetools.cached(
            cachetools.LRUCache(capacity), key=lambda key, _: key, lock=threading.Lock()
        )
        self._get = remembering(lambda _, build: build())

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """The value under `key`, built if it is missing."""
        return self._get(key, build)


# Those that hold an objective, and so whatever the user's functions hold.
programs: Recent[Any] = Recent(16)


def signature(tree: Any) -> Hashable:
    """What a program compiled for the arrays of `tree` depends on."""
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, tuple(map(jax.typeof, leaves))

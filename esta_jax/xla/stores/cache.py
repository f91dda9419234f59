"""A bounded cache, so that a loop over new lambdas cannot fill memory with programs."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax

T = TypeVar("T")


class Recent(Generic[T]):
    """The values used most recently."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: collections.OrderedDict[Hashable, T] = collections.OrderedDict()
        self._lock = threading.Lock()

    def find(self, key: Hashable) -> T | None:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
            return self._values.get(key)

    def put(self, key: Hashable, value: T) -> T:
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._capacity:
                self._values.popitem(last=False)
        return value

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """The value under `key`, built if it is missing."""
        found = self.find(key)
        return self.put(key, build()) if found is None else found


# Those that hold an objective, and so whatever the user's functions hold.
programs: Recent[Any] = Recent(16)


def signature(tree: Any) -> Hashable:
    """What a program compiled for the arrays of `tree` depends on."""
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, tuple(map(jax.typeof, leaves))

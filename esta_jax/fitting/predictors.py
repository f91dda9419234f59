"""Whole and boolean columns of `xdata`, which reach a model as floats unless it needs their type.

Most models want floats: `t ** -1` fails on integers, and `t * t` may overflow.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

_TYPE_ERRORS = (TypeError, IndexError, ValueError)
_MOST_CHOICES = 255


@dataclasses.dataclass(unsafe_hash=True)
class Types:
    """For each leaf of `xdata`, the type that it came in, or `None` for floats."""

    given: tuple[Any, ...]
    _needed: Collection[int] | None = dataclasses.field(default=None, compare=False)

    def call(self, model: Callable[..., Any], x: Any, *args: Any) -> Any:
        """`model(x, *args)`. The first call that succeeds settles which columns keep their type."""
        if self._needed is not None:
            return model(self._typed(x, self._needed), *args)
        try:
            returned, self._needed = model(self._typed(x, ()), *args), ()
        except _TYPE_ERRORS:
            for places in self._choices():
                with contextlib.suppress(*_TYPE_ERRORS):
                    returned, self._needed = model(self._typed(x, places), *args), places
                    return returned
            raise
        return returned

    def _choices(self) -> list[tuple[int, ...]]:
        """The fewest columns first, and all of them last."""
        every = tuple(place for place, dtype in enumerate(self.given) if dtype is not None)
        some = (c for size in range(1, len(every)) for c in itertools.combinations(every, size))
        return [*itertools.islice(some, _MOST_CHOICES), every] if every else []

    def _typed(self, x: Any, places: Collection[int]) -> Any:
        """With copies of NumPy arrays, since a model may write into its argument."""
        leaves, structure = ([x], None) if isinstance(x, np.ndarray) else jax.tree.flatten(x)
        leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        for place in places:
            leaves[place] = leaves[place].astype(self.given[place])
        return leaves[0] if structure is None else jax.tree.unflatten(structure, leaves)

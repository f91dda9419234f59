"""The parameters of all groups as one vector: the shared ones, and then each group's own."""

from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax.inputs.layout import Layout
from esta_jax.results.groups import Groups, reordered
from esta_jax.results.result import Result


class Parameters(NamedTuple):
    """Those of so many `groups`. `layout` is that of one, and `is_shared` has a flag for each."""

    layout: Layout
    is_shared: np.ndarray
    groups: int

    @property
    def sources(self) -> np.ndarray:
        """For each entry of the vector, which of a group's parameters it is."""
        shared, own = np.flatnonzero(self.is_shared), np.flatnonzero(~self.is_shared)
        return np.concatenate([shared, np.tile(own, self.groups)])

    @property
    def places(self) -> np.ndarray:
        """A row for each group, with the place of each of its parameters in the vector."""
        places, shared = np.zeros((self.groups, self.layout.size), np.int32), self.is_shared.sum()
        places[:, self.is_shared] = np.arange(shared)
        places[:, ~self.is_shared] = np.arange(shared, len(self.sources)).reshape(self.groups, -1)
        return places

    def spread(self, result: Result, labels: np.ndarray, order: np.ndarray) -> Result:
        """A fit of the vector in the user's structure. Its groups stood in this `order`.

        A leaf gets an axis of groups unless all of it is shared.
        """
        leaves = jax.tree.leaves(self.layout.unflatten(self.places[np.argsort(order)]))
        are_shared = [bool(np.all(leaf < self.is_shared.sum())) for leaf in leaves]
        leaves = [leaf[0] if flag else leaf for leaf, flag in zip(leaves, are_shared, strict=True)]

        def structured(vector: Any) -> Any:
            return jax.tree.unflatten(self.layout.treedef, [vector[..., leaf] for leaf in leaves])

        carried = self.layout.carried or [None] * len(leaves)
        shared = tuple(flag for flag, one in zip(are_shared, carried, strict=True) if one is None)
        result = reordered(result, np.concatenate([leaf.ravel() for leaf in leaves]), structured)
        return result.replace(_groups=Groups(labels, shared))

"""How the search's flat vector maps to the user's `x`."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from esta_jax.inputs.functions import Constant
from esta_jax.xla.placement import beside_python


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to an enclosing JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Inside the library, a leaf that is `carried` is an empty array.

    Attributes:
        carried: For each leaf that is not a number, what it is. Empty if all are numbers.
        seeds: Coordinates after those of `x`, which hold the key of a stochastic function.
    """

    treedef: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    carried: tuple[Constant | None, ...] = ()
    seeds: int = 0

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes) + self.seeds

    @functools.cached_property
    def _is_vector(self) -> bool:
        return self.treedef == jax.tree.structure(0) and self.shapes == ((self.size,),)

    def unflatten(self, flat: Any) -> Any:
        """The user's structure from the last axis of `flat`. Leading axes stay."""
        if self._is_vector:
            return flat
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.treedef, leaves)

    def flatten(self, tree: Any) -> Any:
        """The inverse of `unflatten`, for arrays that all have the same leading axes."""
        leaves = jax.tree.leaves(tree)
        leading = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        pairs = zip(leaves, self.shapes, strict=True)
        parts = [a.reshape(*leading, math.prod(shape)) for a, shape in pairs]
        parts += [np.zeros((*leading, self.seeds), leaves[0].dtype)] * bool(self.seeds)
        return (jnp if is_traced(leaves) else np).concatenate(parts, -1)

    def dressed(self, tree: Any) -> Any:
        """As the user is to see it: with the carried leaves in their places."""
        if not self.carried or tree is None:
            return tree
        pairs = zip(jax.tree.leaves(tree), self.carried, strict=True)
        return jax.tree.unflatten(self.treedef, [a if c is None else c.value for a, c in pairs])

    def parts(self, tree: Any, leading: tuple[int, ...]) -> list[Any]:
        """The leaves of a tree of the user's, with an empty array for each that is carried."""
        treedef: Any = self.treedef
        leaves, empty = treedef.flatten_up_to(tree), np.empty((*leading, 0))
        pairs = zip(leaves, self.carried or [None] * len(leaves), strict=True)
        return [leaf if carried is None else empty for leaf, carried in pairs]

    def arguments(self, flat: Any) -> tuple[Any, ...]:
        """What the user's function takes before its `args`: `x`, and any key."""
        x = self.dressed(self.unflatten(flat))
        if not self.seeds:
            return (x,)
        words = flat[..., -self.seeds :].astype(np.uint32)
        with contextlib.nullcontext() if is_traced(words) else beside_python():
            return x, jax.random.wrap_key_data(words, impl="threefry2x32")

    def name(self, index: int) -> str:
        """A coordinate as the user would write it, such as `x['w'][0, 2]`."""
        tree = jax.tree.unflatten(self.treedef, range(len(self.shapes)))
        for path, leaf in jax.tree.leaves_with_path(tree):
            shape = self.shapes[leaf]
            if index < math.prod(shape):
                within = ", ".join(map(str, np.unravel_index(index, shape))) if shape else ""
                return f"x{jax.tree_util.keystr(path)}" + (f"[{within}]" if within else "")
            index -= math.prod(shape)
        raise IndexError(index)

"""A trial's many small arrays, stacked into a few.

XLA compiles and launches one kernel for each array of a loop's carry, however small. That is most
of the compilation, and on a cheap objective much of the run. A stack is one kernel, and reading a
row of it is free.
"""

from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
Packed = list[Any]

# XLA's CPU compiler fuses a concatenation of at most this many arrays.
_STACK = 8
# A longer vector is better updated alone than rewritten with its neighbours.
_LONGEST = 128


class Packer(Generic[T]):
    """Packs and unpacks groups of pytrees like one example. The group is axis 1 of each stack."""

    def __init__(self, example: Any) -> None:
        self._treedef: Any
        self._leaves, self._treedef = jax.tree.flatten(example)
        alike: dict[Any, list[int]] = {}
        for number, leaf in enumerate(self._leaves):
            small = leaf.ndim <= 1 and leaf.size <= _LONGEST
            likeness = (leaf.shape, _stored(leaf.dtype)) if small else number
            alike.setdefault(likeness, []).append(number)
        self._stacks = [
            numbers[first : first + _STACK]
            for numbers in alike.values()
            for first in range(0, len(numbers), _STACK)
        ]

    def pack(self, tree: T) -> Packed:
        leaves = self._treedef.flatten_up_to(tree)
        return [self._stack(numbers, leaves) for numbers in self._stacks]

    def repack(self, new: T, old: T, packed: Packed) -> Packed:
        """`pack(new)`, given that `old` came from `packed`. Untouched stacks stay as they are."""
        leaves, before = self._treedef.flatten_up_to(new), self._treedef.flatten_up_to(old)
        return [
            stack if all(leaves[i] is before[i] for i in numbers) else self._stack(numbers, leaves)
            for numbers, stack in zip(self._stacks, packed, strict=True)
        ]

    def unpack(self, packed: Packed) -> T:
        leaves: list[Any] = [None] * len(self._leaves)
        for numbers, stack in zip(self._stacks, packed, strict=True):
            for row, number in enumerate(numbers):
                is_numpy = isinstance(stack, np.ndarray)
                leaf = stack[row] if is_numpy else lax.index_in_dim(stack, row, 0, keepdims=False)
                leaves[number] = leaf.astype(self._leaves[number].dtype)
        return jax.tree.unflatten(self._treedef, leaves)

    def _stack(self, numbers: list[int], leaves: list[Any]) -> Any:
        dtype = _stored(self._leaves[numbers[0]].dtype)
        if isinstance(leaves[numbers[0]], np.ndarray):
            return np.stack([leaves[number] for number in numbers]).astype(dtype)
        rows = [lax.convert_element_type(leaves[number], dtype) for number in numbers]
        return jnp.stack(rows)


class Shelves(Generic[T]):
    """Packed pytrees as one table for each type, with a row for each pytree.

    A program that Python calls at every batch takes few arrays, and touches only what it changes.
    """

    def __init__(self, example: Any) -> None:
        self.packer: Packer[T] = Packer(example)
        self._stacks = jax.eval_shape(self.packer.pack, example)
        kept = [np.dtype(np.int32) if s.dtype == np.uint32 else s.dtype for s in self._stacks]
        self._dtypes = list(dict.fromkeys(kept))
        self._places, ends = [], [0] * len(self._dtypes)
        for stack, dtype in zip(self._stacks, kept, strict=True):
            shelf = self._dtypes.index(dtype)
            self._places.append((shelf, ends[shelf]))
            ends[shelf] += stack.size

    def pack(self, group: T) -> Packed:
        """From a pytree with a leading axis."""
        rows: list[list[Any]] = [[] for _ in self._dtypes]
        for stack, (shelf, _) in zip(self.packer.pack(group), self._places, strict=True):
            flat = stack.swapaxes(0, 1).reshape(stack.shape[1], stack.size // stack.shape[1])
            rows[shelf].append(flat.astype(self._dtypes[shelf]))
        xp: Any = np if isinstance(rows[0][0], np.ndarray) else jnp
        return [xp.concatenate(parts, 1) for parts in rows]

    def unpack(self, shelves: Packed) -> T:
        stacks = []
        for like, (shelf, first) in zip(self._stacks, self._places, strict=True):
            part = shelves[shelf][:, first : first + like.size]
            stacks.append(part.reshape(len(part), *like.shape).swapaxes(0, 1).astype(like.dtype))
        return self.packer.unpack(stacks)

    def take(self, shelves: Packed, row: Any) -> Packed:
        """One pytree's stacks."""
        stacks = []
        for like, (shelf, first) in zip(self._stacks, self._places, strict=True):
            corner, shape = (row, np.int32(first)), (1, like.size)
            part = lax.dynamic_slice(shelves[shelf], corner, shape, allow_negative_indices=False)
            stacks.append(part.reshape(like.shape).astype(like.dtype))
        return stacks

    def put(self, shelves: Packed, row: Any, stacks: Packed, touched: set[int], yes: Any) -> Packed:
        """Write back the stacks that are `touched`, and one of any shelf that has none of them.

        XLA copies a whole shelf if it sees a read among the writes. So they have a loop of their
        own, which runs once: `yes` is true, but must not be known to be.
        """
        spared = set(range(len(shelves))) - {self._places[number][0] for number in touched}

        # Flat before the loop, or each number's place is found by a division.
        parts = {
            number: stacks[number].reshape(1, -1).astype(self._dtypes[shelf])
            for number, (shelf, first) in enumerate(self._places)
            if number in touched or (shelf in spared and first == 0)
        }

        def write(carry: tuple[Packed, Any]) -> tuple[Packed, Any]:
            shelves = list(carry[0])
            for number, part in parts.items():
                shelf, first = self._places[number]
                shelves[shelf] = lax.dynamic_update_slice(
                    shelves[shelf], part, (row, np.int32(first)), allow_negative_indices=False
                )
            return shelves, np.False_

        return lax.while_loop(lambda carry: carry[1], write, (shelves, yes))[0]


class Flattener(Generic[T]):
    """A pytree as one vector for each type: every array adds to the cost of a call from Python."""

    def __init__(self, example: Any) -> None:
        self._treedef: Any
        self._leaves, self._treedef = jax.tree.flatten(example)
        self._dtypes = list(dict.fromkeys(_stored(leaf.dtype) for leaf in self._leaves))

    def pack(self, tree: T) -> Packed:
        leaves = jax.tree.leaves(tree)
        xp: Any = np if all(isinstance(a, np.ndarray | np.generic) for a in leaves) else jnp
        return [
            xp.concatenate([a.astype(dtype).ravel() for a in leaves if _stored(a.dtype) == dtype])
            for dtype in self._dtypes
        ]

    def unpack(self, packed: Packed) -> T:
        leaves, starts = [], [0] * len(packed)
        for like in self._leaves:
            i = self._dtypes.index(_stored(like.dtype))
            part = packed[i][starts[i] : starts[i] + like.size]
            leaves.append(part.reshape(like.shape).astype(like.dtype))
            starts[i] += like.size
        return jax.tree.unflatten(self._treedef, leaves)


def _stored(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32) if dtype == np.bool_ else dtype

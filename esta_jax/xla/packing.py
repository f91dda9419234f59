"""A trial's many small arrays, stacked into a few.

On a CPU, XLA compiles and launches one kernel for each array of a loop's carry, however small. That
is most of the compilation, and on a cheap objective much of the run. A stack is one kernel, and
reading a row of it is free. A GPU's kernel has many results, and there a stack only adds copies.
"""

import itertools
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
# A leaf of more numbers has a buffer to itself.
_LARGEST = 800


class Packer(Generic[T]):
    """Packs and unpacks groups of pytrees like one example. The group is axis 1 of each stack."""

    def __init__(self, example: Any, platform: str) -> None:
        self._treedef: Any
        self._leaves, self._treedef = jax.tree.flatten(example)
        alike: dict[Any, list[int]] = {}
        for number, leaf in enumerate(self._leaves):
            small = platform == "cpu" and leaf.ndim <= 1 and leaf.size <= _LONGEST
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


class Buffers(Generic[T]):
    """Pytrees like one example, as a few arrays with a row for each pytree.

    Every array adds to the cost of a call from Python. So the small leaves of one type lie side by
    side in one table. A large leaf stays by itself, so that only a step that changes it copies it.
    """

    def __init__(self, example: Any) -> None:
        self._treedef: Any
        self._leaves, self._treedef = jax.tree.flatten(example)
        alike: dict[Any, list[int]] = {}
        for number, leaf in enumerate(self._leaves):
            alike.setdefault(str(_buffered(leaf)) if leaf.size <= _LARGEST else number, []).append(
                number
            )
        self._buffers = list(alike.values())

    def __len__(self) -> int:
        return len(self._buffers)

    def pack(self, group: T) -> Packed:
        """From a pytree with a leading axis."""
        leaves = self._treedef.flatten_up_to(group)
        return [self._joined([leaves[number] for number in numbers]) for numbers in self._buffers]

    def unpack(self, buffers: Packed) -> T:
        leaves: list[Any] = [None] * len(self._leaves)
        for numbers, buffer in zip(self._buffers, buffers, strict=True):
            first = 0
            for number, like in ((number, self._leaves[number]) for number in numbers):
                part = buffer if len(numbers) == 1 else _columns(buffer, first, first + like.size)
                leaves[number] = part.reshape(len(buffer), *like.shape).astype(like.dtype)
                first += like.size
        return jax.tree.unflatten(self._treedef, leaves)

    def one(self, buffers: Packed, which: Any) -> T:
        """The pytree in row `which`. XLA reads only those of its leaves that are used."""
        leaves: list[Any] = [None] * len(self._leaves)
        for numbers, buffer in zip(self._buffers, buffers, strict=True):
            first = 0
            for number, like in ((number, self._leaves[number]) for number in numbers):
                part = (
                    row_of(buffer, which)
                    if len(numbers) == 1
                    else _within(buffer, which, first, like.size)
                )
                leaves[number] = part.reshape(like.shape).astype(like.dtype)
                first += like.size
        return jax.tree.unflatten(self._treedef, leaves)

    def changes(self, new: T, old: T) -> dict[tuple[int, int], Any]:
        """The stretches in which one pytree differs from another, by buffer and first column."""
        after, before = map(self._treedef.flatten_up_to, (new, old))
        changes = {}
        for place, numbers in enumerate(self._buffers):
            first = 0
            for is_new, run in itertools.groupby(numbers, lambda i: after[i] is not before[i]):
                leaves = [after[number] for number in run]
                if is_new:
                    rows = [
                        leaf[None] if len(numbers) == 1 else leaf.reshape(1, -1) for leaf in leaves
                    ]
                    changes[place, first] = self._joined(rows)
                first += sum(leaf.size for leaf in leaves)
        return changes

    def rewritten(self, buffers: Packed, changes: dict[tuple[int, int], Any], which: Any) -> Packed:
        """With these `changes` in row `which`."""
        buffers = list(buffers)
        for (place, first), stretch in changes.items():
            buffers[place] = written(buffers[place], stretch, which, first)
        return buffers

    @staticmethod
    def _joined(leaves: list[Any]) -> Any:
        leaves = [leaf.astype(_buffered(leaf)) for leaf in leaves]
        if len(leaves) == 1:
            return leaves[0]
        flat = [leaf.reshape(len(leaf), leaf.size // len(leaf)) for leaf in leaves]
        return (
            np.concatenate(flat, 1) if isinstance(flat[0], np.ndarray) else lax.concatenate(flat, 1)
        )


def row_of(table: Any, which: Any) -> Any:
    return lax.dynamic_index_in_dim(table, which, 0, False, allow_negative_indices=False)


def written(table: Any, part: Any, *corner: Any) -> Any:
    """`table` with `part` from this corner on, which is 0 along the axes left out."""
    indices = [jnp.int32(index) for index in (*corner, *[0] * table.ndim)[: table.ndim]]
    return lax.dynamic_update_slice(table, part, indices, allow_negative_indices=False)


def _within(table: Any, which: Any, first: int, size: int) -> Any:
    corner = jnp.int32(which), np.int32(first)
    return lax.dynamic_slice(table, corner, (1, size), allow_negative_indices=False)


def _columns(table: Any, first: int, stop: int) -> Any:
    if isinstance(table, np.ndarray):
        return table[:, first:stop]
    return lax.slice_in_dim(table, first, stop, axis=1)


def _stored(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32) if dtype == np.bool_ else dtype


def _buffered(leaf: Any) -> np.dtype:
    return np.dtype(np.int32) if leaf.dtype == np.uint32 else _stored(leaf.dtype)

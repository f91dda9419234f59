"""A trial's many small arrays, stacked into a few.

On a CPU, XLA compiles and launches one kernel for each array of a loop's carry, however small. That
is most of the compilation, and on a cheap objective much of the run. A stack is one kernel, and
reading a row of it is free. A GPU's kernel has many results, and there a stack only adds copies.
"""

import collections
import math
from typing import Any, Generic, NamedTuple, TypeVar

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
# A leaf of more numbers has a buffer to itself, or is written by itself.
_LARGEST, _LONGEST_JOINED = 2**11, 800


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
    """Pytrees like one example, as a few tables with a row for each pytree.

    Every array adds to the cost of a call from Python. So the floats lie side by side in one table,
    and all else in one of `int32`. A large leaf of floats has a table of its own shape, since XLA
    writes a flattened array one number at a time.
    """

    def __init__(self, example: Any) -> None:
        self._treedef: Any
        self._leaves, self._treedef = jax.tree.flatten(example)
        self._places: list[_Place] = []
        tables: dict[Any, int] = {}
        widths: dict[int, int] = collections.defaultdict(int)
        for number, leaf in enumerate(self._leaves):
            likeness = number if _stands_alone(leaf) else str(_buffered(leaf.dtype))
            table = tables.setdefault(likeness, len(tables))
            width = leaf.size * (2 if _is_long(leaf.dtype) else 1)
            self._places.append(_Place(table, widths[table], width))
            widths[table] += width
        self.count = len(tables)

    def pack(self, group: T) -> Packed:
        """From a pytree with a leading axis."""
        parts: list[list[Any]] = [[] for _ in range(self.count)]
        leaves = self._treedef.flatten_up_to(group)
        for leaf, like, place in zip(leaves, self._leaves, self._places, strict=True):
            parts[place.table].append(leaf if _stands_alone(like) else _as_columns(leaf))
        return [
            (np if isinstance(own[0], np.ndarray) else jnp).concatenate(own, 1) for own in parts
        ]

    def unpack(self, tables: Packed) -> T:
        def read(place: _Place, like: Any) -> Any:
            table, first = tables[place.table], place.first
            if _stands_alone(like):
                return table
            return _from_columns(table[:, first : first + place.width], like)

        return jax.tree.unflatten(self._treedef, map(read, self._places, self._leaves))

    def one(self, tables: Packed, row: Any) -> T:
        """The pytree in this row. XLA reads it in place, and only the leaves that are used."""
        row = jnp.int32(row)

        def read(place: _Place, like: Any) -> Any:
            table, corner = tables[place.table], (row, np.int32(place.first))
            if _stands_alone(like):
                return row_of(table, row)
            part = lax.dynamic_slice(table, corner, (1, place.width), allow_negative_indices=False)
            return lax.reshape(_typed(part, like.dtype), like.shape)

        return jax.tree.unflatten(self._treedef, map(read, self._places, self._leaves))

    def changes(self, new: T, old: T) -> dict[tuple[int, int], Any]:
        """The stretches of a row in which two pytrees differ, by their table and first column.

        The leaves keep their shapes, since XLA does not vectorize what it computes flattened.
        """
        after, before = map(self._treedef.flatten_up_to, (new, old))
        stretches: dict[tuple[int, int], list[Any]] = {}
        ending_at: dict[tuple[int, int], list[Any]] = {}
        for (table, first, width), leaf, earlier in zip(self._places, after, before, strict=True):
            if leaf is not earlier and width:
                is_long = width > _LONGEST_JOINED  # Joining it would be one more copy.
                own = None if is_long else ending_at.get((table, first))
                own = own or stretches.setdefault((table, first), [])
                own.append(leaf.astype(_stored(leaf.dtype)))
                ending_at[table, first + width] = [] if is_long else own
        return stretches

    @staticmethod
    def rewritten(tables: Packed, changes: dict[tuple[int, int], Any], row: Any) -> Packed:
        tables = list(tables)
        for (table, first), leaves in changes.items():
            parts = [own[None] if _stands_alone(own) else _as_columns(own[None]) for own in leaves]
            stretch = lax.concatenate(parts, 1)
            tables[table] = written(tables[table], stretch, row, first)
        return tables


class _Place(NamedTuple):
    table: int
    first: int
    width: int


def row_of(table: Any, row: Any) -> Any:
    return lax.dynamic_index_in_dim(table, row, 0, False, allow_negative_indices=False)


def written(table: Any, part: Any, *corner: Any) -> Any:
    """`table` with `part` from this corner on, which is 0 along the axes left out."""
    indices = [jnp.int32(index) for index in (*corner, *[0] * table.ndim)[: table.ndim]]
    return lax.dynamic_update_slice(table, part, indices, allow_negative_indices=False)


def _stands_alone(leaf: Any) -> bool:
    return leaf.size > _LARGEST and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _as_columns(leaf: Any) -> Any:
    flat = leaf.reshape(len(leaf), math.prod(leaf.shape[1:]))
    return flat.view(np.int32) if _is_long(leaf.dtype) else flat.astype(_buffered(leaf.dtype))


def _from_columns(columns: Any, like: Any) -> Any:
    return _typed(columns, like.dtype).reshape(len(columns), *like.shape)


def _typed(columns: Any, dtype: np.dtype) -> Any:
    if columns.dtype == dtype:
        return columns
    return columns.view(dtype) if _is_long(dtype) else columns.astype(dtype)


def _stored(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32) if dtype == np.bool_ else dtype


def _buffered(dtype: np.dtype) -> np.dtype:
    return dtype if jnp.issubdtype(dtype, jnp.inexact) else np.dtype(np.int32)


def _is_long(dtype: np.dtype) -> bool:
    """An integer that takes two columns."""
    return jnp.issubdtype(dtype, jnp.integer) and dtype.itemsize == 8

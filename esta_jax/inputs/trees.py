"""The user's pytrees: how deep they may be, and how several of them share one structure."""

import dataclasses
import itertools
from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from jax.tree_util import KeyPath, PyTreeDef, all_leaves, keystr

# JAX and Python go through a tree by recursion, and NumPy takes no more than 64 axes.
MOST_NESTING = 50


@dataclasses.dataclass(frozen=True)
class Place:
    """One leaf of the common structure: what each of the named trees holds there."""

    nodes: dict[str, Any]


def check_nesting(name: str, tree: Any) -> None:
    """Refuse a tree that is too deep, before anything recurses into it."""
    level = [tree]
    for _ in range(MOST_NESTING + 1):
        if all_leaves(level):
            return
        branches = {id(node): node for node in level if not all_leaves([node])}
        level = [child for node in branches.values() for child in _one_level(node)[1]]
    raise ValueError(
        f"{name} is nested deeper than the limit of {MOST_NESTING} levels. Give a flatter pytree."
    )


def zipped(trees: dict[str, Any], sparse: Collection[str] = ()) -> Any:
    """The common structure of the named trees, with a `Place` for each leaf.

    A nested list of scalars is one leaf, and a scalar covers the branch that another tree has in
    its place. A dict in one of the `sparse` trees may leave keys out, which then hold `None`.
    """
    for name, tree in trees.items():
        check_nesting(name, tree)

    def zip_below(path: KeyPath, nodes: dict[str, Any]) -> Any:
        first = next((name for name, node in nodes.items() if _is_branch(node)), None)
        if first is None:
            return Place(nodes)
        keys, _, treedef = _one_level(nodes[first])

        def children(name: str, node: Any) -> list[Any]:
            if not _is_branch(node) and shape_of(node) == ():
                return [node] * len(keys)
            if name in sparse and name != first and isinstance(node, dict):
                return _by_key(name + keystr(path), node, keys)
            _, own, own_treedef = _one_level(node)
            if own_treedef != treedef:
                raise ValueError(
                    f"{first}{keystr(path)} and {name}{keystr(path)} differ in structure: "
                    f"{treedef} and {own_treedef}. Give them the same one, or use a scalar."
                )
            return own

        columns = {name: children(name, node) for name, node in nodes.items()}
        below = [
            zip_below(path + key, {name: column[i] for name, column in columns.items()})
            for i, key in enumerate(keys)
        ]
        return jax.tree.unflatten(treedef, below)

    return zip_below((), trees)


def shape_of(leaf: Any) -> tuple[int, ...]:
    """The shape that a leaf has as an array, found without making that array."""
    if isinstance(leaf, range):
        return (len(leaf),)
    return _list_shape(leaf) or np.shape(leaf)


def _is_branch(node: Any) -> bool:
    return node is not None and not all_leaves([node]) and _list_shape(node) is None


def _one_level(node: Any) -> tuple[list[KeyPath], list[Any], PyTreeDef]:
    """The keys of a node's children, the children, and the structure that holds them."""
    visits = itertools.count()  # The node itself is visited first.
    pairs, treedef = jax.tree.flatten_with_path(node, is_leaf=lambda _: next(visits) > 0)
    return [key for key, _ in pairs], [child for _, child in pairs], treedef


def _by_key(name: str, given: dict[Any, Any], keys: list[KeyPath]) -> list[Any]:
    known = [keystr(key, simple=True) for key in keys]
    named = {str(key): value for key, value in given.items()}
    for key in sorted(named.keys() - set(known))[:1]:
        raise ValueError(f"{name} names {key!r}, which x lacks. Choose from: {', '.join(known)}.")
    return [named.get(key) for key in known]


def _list_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a rectangular nested list of scalars, and `None` for anything else."""
    if type(node) not in (list, tuple):
        return None
    distinct = {id(item): item for item in node}  # A row may be repeated, as in `[row] * 1000`.
    shapes = {
        () if item is None or np.isscalar(item) or getattr(item, "ndim", 1) == 0
        else _list_shape(item)
        for item in distinct.values()
    }  # fmt: skip
    inner = shapes.pop() if shapes else ()
    return None if shapes or inner is None else (len(node), *inner)

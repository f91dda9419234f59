"""The structure of a pytree as JSON, so that storing one needs no pickle."""

from typing import Any

import jax
import numpy as np


def take_apart(tree: Any, leaves: list[np.ndarray]) -> Any:
    """The structure, with each leaf as its place in `leaves`, to which it is added.

    A node of the user's own class is stored as a dict of its children.
    """
    if tree is None:
        return None
    children, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    if len(children) == 1 and children[0][1] is tree:
        leaves.append(np.asarray(tree))
        return len(leaves) - 1
    parts = [take_apart(child, leaves) for _, child in children]
    if type(tree) in (list, tuple):
        return {type(tree).__name__: parts}
    names = [_name(path[0]) for path, _ in children]
    return {"dict": list(zip(names, parts, strict=True))}


def put_together(skeleton: Any, leaves: list[Any]) -> Any:
    """The inverse of `take_apart`."""
    if not isinstance(skeleton, dict):
        return None if skeleton is None else leaves[skeleton]
    ((kind, parts),) = skeleton.items()
    if kind == "dict":
        return {name: put_together(part, leaves) for name, part in parts}
    return {"list": list, "tuple": tuple}[kind](put_together(part, leaves) for part in parts)


def _name(entry: Any) -> str | int:
    key = getattr(entry, "key", None)
    return key if isinstance(key, str | int) else jax.tree_util.keystr((entry,), simple=True)

"""Control flow that stays cheap under `vmap`, ours or the user's.

`vmap` turns a branch on a batched value into "run everything, then select", and a loop on a batched
test into a select over the whole carry. `lowest` and `anywhere` reduce over every enclosing `vmap`,
so their result is never batched, and a branch or loop on it stays real. The rows that did not want
that step are then held still with `hold`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from esta_jax.core.archive import Archive
from esta_jax.xla.fusion import once

T = TypeVar("T")


@custom_vmap
def lowest(value: Array) -> Array:
    """The lowest `value` of any row."""
    return value


@lowest.def_vmap
def _lowest_of_rows(_size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return lowest(value.min(axis=0) if batched[0] else value), False


def anywhere(flag: Array) -> Array:
    """Whether `flag` holds in any row."""
    return ~lowest(~flag)


@custom_vmap
def among_rows(active: Array) -> Array:
    """`active` under `vmap`. A lone row only takes steps that it wants, so there it is `True`."""
    return jnp.ones_like(active)


@among_rows.def_vmap
def _among_many_rows(_size: int, batched: list[bool], active: Array) -> tuple[Array, bool]:
    return active, batched[0]


def choose(flag: Array | bool, yes: T, no: T) -> T:
    """`yes if flag else no` for pytrees. Leaves that both share cost nothing."""
    if flag is True:
        return yes
    flag = once(jnp.asarray(flag, bool))
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), yes, no)


def hold(active: Array | bool, new: T, old: T) -> T:
    """`choose`, for a state after at most one `Archive.append`, which spares the ring a select."""

    def one(after: Any, before: Any) -> Any:
        if isinstance(after, Archive):
            before = before.replace(points=after.points)
        return choose(active, after, before)

    return jax.tree.map(one, new, old, is_leaf=lambda node: isinstance(node, Archive))


def switch(index: Array, branches: Sequence[Callable[..., T]], *operands: Any) -> T:
    """`lax.switch`, compiling equal branches once."""
    distinct = list(dict.fromkeys(branches))
    if len(distinct) == 1:
        return distinct[0](*operands)
    if len(distinct) < len(branches):
        index = jnp.asarray(np.array([distinct.index(b) for b in branches], np.int32))[index]
    alike = [lambda *a, branch=branch: varying(branch(*a), index) for branch in distinct]
    return lax.switch(index, alike, *operands)


def update(index: Array, branches: Sequence[Callable[[T], T]], tree: T) -> T:
    """`switch` for branches that each change some leaves of `tree`. The others are not copied."""
    if len(set(branches)) == 1:
        return branches[0](tree)
    leaves, treedef = jax.tree.flatten(tree)
    touched: set[int] = set()

    def changes(branch: Callable[[T], T]) -> Callable[[], dict[int, Array]]:
        def changed() -> dict[int, Array]:
            pairs = enumerate(zip(jax.tree.leaves(branch(tree)), leaves, strict=True))
            return {number: new for number, (new, old) in pairs if new is not old}

        once = jax.jit(changed)
        touched.update(jax.eval_shape(once))
        return lambda: {number: leaves[number] for number in touched} | once()

    wrapped = {branch: changes(branch) for branch in dict.fromkeys(branches)}
    new = switch(index, [wrapped[branch] for branch in branches])
    return jax.tree.unflatten(treedef, [new.get(i, leaf) for i, leaf in enumerate(leaves)])


def varying(tree: T, *like: Any) -> T:
    """`tree`, typed to differ between the devices of a `shard_map` wherever `like` does.

    There, a loop's carry and the branches of a switch must agree on this. XLA removes the selects.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    flag = jnp.stack([jnp.any(leaf) for leaf in jax.tree.leaves(like)]).any()
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), tree)

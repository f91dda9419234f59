"""Several points of the user's, as `starts` and `evaluated` hold them, checked and laid out."""

import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from esta_jax.inputs.layout import Layout, is_traced
from esta_jax.inputs.space import Space


def read_starts(given: Any, layout: Layout, space: Space) -> Any:
    """A flat point in each row. Any `x0` is one more, and comes first."""
    points = read_points("starts", given, layout)
    if not len(points):
        raise ValueError("starts is empty. Give at least one point, or None.")
    points = in_box("starts", points, layout, space)
    return points if space.x0 is None else module_for(space.x0, points).vstack([space.x0, points])


def read_points(name: str, given: Any, layout: Layout, count: int | None = None) -> Any:
    """A flat point in each row. `count` is that of their values, if they have any."""
    if not count and not any(np.size(leaf) for leaf in jax.tree.leaves(given)):
        return np.empty((0, layout.size))
    try:
        leaves = [as_reals(part) for part in layout.parts(given, (0,))]
    except (TypeError, ValueError):
        raise TypeError(
            f"The points of {name} must be numbers in the structure of x, {layout.treedef}, "
            f"with a leading axis on each leaf. They are {reprlib.repr(given)}."
        ) from None
    subject = f"The points of {name}"
    if count is None:
        pairs = zip(leaves, layout.shapes, strict=True)
        count = max(len(leaf) if leaf.ndim > len(shape) else 1 for leaf, shape in pairs)
    else:
        subject = f"{name} has {count} values, so its points"
    leaves = [as_reals(part) for part in layout.parts(given, (count,))]
    wanted = [(count, *shape) for shape in layout.shapes]
    if (shapes := [leaf.shape for leaf in leaves]) != wanted:
        raise ValueError(
            f"{subject} must have the shapes {wanted}: those of x after a leading axis. They have "
            f"{shapes}."
        )
    return layout.flatten(leaves)


def in_box(name: str, points: Any, layout: Layout, space: Space) -> Any:
    """In the search's precision. Faults that a trace hides are left for `Inputs.is_valid`."""
    xp, bounds = module_for(points, space), (space.lower, space.upper)
    with np.errstate(over="ignore"):
        rounded = points.astype(layout.dtype)
    if xp is jnp:
        rounded, bounds = lax.stop_gradient((rounded, bounds))
    lower, upper = bounds
    # Bounds were rounded inward, so a point on one of the user's may be a last digit outside.
    if np.dtype(layout.dtype) != np.float64:
        lower, upper = xp.nextafter(lower, lower - np.inf), xp.nextafter(upper, upper + np.inf)
    is_outside = (rounded < lower[None]) | (rounded > upper[None])
    if xp is np:
        faults = {
            "is not finite": ~np.isfinite(rounded),
            "is outside the box. Leave it out, or widen the box": is_outside,
            "is no whole number": space.integer is not None
            and space.integer & (points != points.round()),
        }
        for reason, faulty in faults.items():
            if np.any(faulty):
                row, column = np.argwhere(faulty)[0].tolist()
                raise ValueError(
                    f"Point {row} of {name} has {layout.name(column)} = {points[row, column]}, "
                    f"which {reason}."
                )
    return xp.where(is_outside, rounded, xp.clip(rounded, bounds[0][None], bounds[1][None]))


def module_for(*trees: Any) -> Any:
    """NumPy, unless something is traced."""
    return jnp if is_traced(trees) else np


def as_reals(thing: Any) -> Any:
    """An array of real numbers, or else a `TypeError`."""
    array = module_for(thing).asarray(thing)
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError
    return array

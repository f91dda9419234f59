"""What float32 cannot hold. Each function gives the reason, or `None` if there is none."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import precision
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.space import read_space

REMEDY = 'Start with jax.config.update("jax_enable_x64", True), or shift and rescale it.'

_EPS = float(np.finfo(np.float32).eps)
# Rounding may take this share of the range of an array, or of a side of the box.
_MOST_ROUNDING = 1e-3
# Beyond these sizes a square, or that of a number's last digits, leaves the range of float32.
_SMALLEST, _LARGEST = 1e-12, 1e15
_SAMPLE = 2**15


def rounds_box(lower: Any, upper: Any, x0: Any) -> str | None:
    """A side that is far from 0 beside its length."""
    if is_traced((lower, upper, x0)):
        return None
    with precision.mode(True):
        layout, space = read_space(*widened((lower, upper, x0)))
    with np.errstate(all="ignore"):
        width = space.upper - space.lower
        grain = np.maximum(_EPS * np.abs(space.lower), np.finfo(np.float32).tiny)
        faulty = np.flatnonzero((width > 0) & (grain > _MOST_ROUNDING * width))
    for i in faulty[:1]:
        return f"the bounds of {layout.name(i)}, {space.lower[i]} and {space.upper[i]}"
    return None


def rounds_data(data: dict[str, Any]) -> str | None:
    """An array with a large offset, such as Unix times. `data` holds pytrees by their names."""
    for name, array in _arrays(data):
        if array.dtype.itemsize <= 4:
            continue
        size, span = np.max(np.abs(array)), np.ptp(array)
        # Below the first share, the values differ by the rounding of float64 alone.
        if not 1e-14 * size < span < size / 16 < np.finfo(np.float32).max:
            continue
        rounded = array.astype(np.float32)
        is_coarse = np.max(np.abs(rounded - array)) > _MOST_ROUNDING * span
        # A short feature of a long record is lost once its times merge.
        is_predictor = name.startswith("xdata")
        if is_coarse or (is_predictor and 2 * len(np.unique(rounded)) < len(np.unique(array))):
            return f"the differences within {name}, whose values are near {size:.3g}"
    return None


def squares_badly(data: dict[str, Any]) -> str | None:
    """An array in very small or very large units."""
    for name, array in _arrays(data):
        size = float(np.max(np.abs(array)))
        if size and not _SMALLEST < size < _LARGEST:
            return f"the squares of {name}, whose size is {size:.3g}"
    return None


def widened(tree: Any) -> Any:
    """With NumPy's float64 for each array of floats."""
    return jax.tree.map(lambda a: np.asarray(a, float) if _holds_floats(a) else a, tree)


def _holds_floats(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array) and not is_traced(leaf)
    return is_array and jnp.issubdtype(leaf.dtype, jnp.floating)


def _arrays(data: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """The finite numbers of each concrete array: of a large one, its first and a sample."""
    for name, tree in data.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            if _is_readable(leaf) and leaf.size > 1 and jnp.issubdtype(leaf.dtype, jnp.inexact):
                array = np.asarray(leaf).reshape(-1)
                if array.size > 2 * _SAMPLE:
                    array = np.append(array[:_SAMPLE], array[:: array.size // _SAMPLE + 1])
                array = np.abs(array) if array.dtype.kind == "c" else array
                if np.isfinite(array).any():
                    yield name + jax.tree_util.keystr(path), array[np.isfinite(array)]


def _is_readable(leaf: Any) -> bool:
    """A large array on a device is not worth fetching, and has been rounded already."""
    if isinstance(leaf, jax.Array) and not is_traced(leaf):
        return leaf.size <= 2 * _SAMPLE and leaf.is_fully_addressable
    return isinstance(leaf, np.ndarray)

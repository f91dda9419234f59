"""What float32 cannot hold. Each function gives the reason, or `None` if there is none."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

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
# A larger array is not worth fetching from its device.
_MOST_FETCHED = 2**24

# Times have an offset, which is at least this even in days. Up to the second, float32 holds every
# whole number.
_LEAST_OFFSET, _MOST_WHOLE = 2.0**15, 2.0**24
# Times are lost if their usual step is within this many roundings. So few values show nothing.
_FEW_ROUNDINGS, _FEW_VALUES = 4, 4
# More distinct values than this lie close together in any large sample.
_MOST_SORTED = 250
# These may take the offset from whole numbers exactly, before any of them is a float.
_EXACT_SHIFTS = ("sub", "rem", "div")


class Sample(NamedTuple):
    """The finite `values` of one of the user's arrays: of a large one, its first and some more."""

    name: str
    array: Any
    values: np.ndarray

    @property
    def size(self) -> float:
        return max(-float(self.values.min()), float(self.values.max()))

    @property
    def differences(self) -> str:
        return f"the differences within {self.name}, whose values are near {self.size:.3g}"


def samples_of(data: dict[str, Any]) -> list[Sample]:
    """Of each concrete array of numbers. `data` holds pytrees by their names."""
    leaves = (
        (name + jax.tree_util.keystr(path), leaf)
        for name, tree in data.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
        if _is_readable(leaf)
    )
    samples = (Sample(name, leaf, _some_values(np.asarray(leaf))) for name, leaf in leaves)
    return [sample for sample in samples if sample.values.size]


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


def rounds_floats(samples: Iterable[Sample]) -> str | None:
    """Float64 with a large offset, such as Unix times."""
    wide = (one for one in samples if one.values.dtype == np.float64)
    return next((one.differences for one in wide if _would_blur(one)), None)


def rounds_integers(
    samples: Iterable[Sample], becomes_float: Callable[[Any, Collection[str]], bool]
) -> str | None:
    """Likewise, or beyond 32 bits. Seeds and indices may be anything, since they stay whole."""
    for one in samples:
        if one.values.dtype.kind not in "iu" or one.size <= _MOST_WHOLE:
            continue
        narrow = one.values.astype(jax.dtypes.canonicalize_dtype(one.values.dtype))
        if np.any(narrow != one.values) and becomes_float(one.array, ()):
            return f"{one.name}, which JAX cuts to integers of 32 bits"
        as_floats = one._replace(values=one.values.astype(float))
        if _would_blur(as_floats) and becomes_float(one.array, _EXACT_SHIFTS):
            return one.differences
    return None


def has_rounded(samples: Iterable[Sample]) -> str | None:
    """Float32 whose large values lie a few roundings apart. No wider search can bring them back."""
    for one in samples:
        values, size = one.values, one.size
        if values.dtype != np.float32 or values.size <= _FEW_VALUES or size < _LEAST_OFFSET:
            continue
        if size <= _MOST_WHOLE and np.all(values == np.round(values)):
            continue
        span = float(values.max()) - float(values.min())
        if size > _MOST_WHOLE:
            is_narrow = 0 < _MOST_ROUNDING * span < _EPS / 4 * size
            is_lost = is_narrow or _is_crowded(values.astype(float), in_any_order=True)
        else:  # A constant that was computed may vary by a rounding or two, and in no order.
            is_constant = span <= 2 * _EPS * size
            is_lost = not is_constant and _is_crowded(values.astype(float), in_any_order=False)
        if is_lost:
            return one.differences
    return None


def squares_badly(samples: Iterable[Sample]) -> str | None:
    """An array in very small or very large units."""
    for one in samples:
        if one.values.dtype.kind not in "iu" and one.size and not _SMALLEST < one.size < _LARGEST:
            return f"the squares of {one.name}, whose size is {one.size:.3g}"
    return None


def widened(tree: Any) -> Any:
    """With NumPy's float64 for each array of floats."""
    return jax.tree.map(lambda a: np.asarray(a, float) if _holds_floats(a) else a, tree)


def _holds_floats(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array) and not is_traced(leaf)
    return is_array and jnp.issubdtype(leaf.dtype, jnp.floating)


def _would_blur(sample: Sample) -> bool:
    """Whether rounding to float32 would take much of the differences between the values."""
    values, size, span = sample.values, sample.size, np.ptp(sample.values)
    # Below this share, the values differ by the rounding of float64 alone.
    if not 1e-14 * size < span or size > np.finfo(np.float32).max:
        return False
    rounded = values.astype(np.float32)
    error = np.max(np.abs(rounded - values))
    if span < size / 16:
        # A short feature of a long record is lost once its times merge.
        is_predictor = sample.name.startswith("xdata")
        if error > _MOST_ROUNDING * span or (
            is_predictor and 2 * len(np.unique(rounded)) < len(np.unique(values))
        ):
            return True
    return bool(error) and size >= _LEAST_OFFSET and _is_crowded(values, in_any_order=True)


def _is_crowded(values: np.ndarray, in_any_order: bool) -> bool:
    """Whether the large values advance as times do, by like steps, of a few roundings or less.

    Gaps between campaigns do not matter. Measurements jump about, and a curve that levels off
    takes ever smaller steps.
    """
    large = values[:_SAMPLE][np.abs(values[:_SAMPLE]) >= _LEAST_OFFSET]
    if large.size <= _FEW_VALUES:
        return False
    if in_any_order and len(np.unique(large.astype(np.float32))) <= _MOST_SORTED:
        large = np.sort(large)
    steps = np.diff(large) / np.spacing(np.abs(large[1:]).astype(np.float32))
    steps = steps[np.abs(steps) > 1e-7]  # The rest is the rounding of float64.
    if not steps.size:
        return False
    usual = np.quantile(steps, 0.5, method="lower")
    is_like = (steps / usual > 1 / 5) & (steps / usual < 5)
    return bool(abs(usual) <= _FEW_ROUNDINGS and 3 * is_like.sum() >= 2 * steps.size)


def _some_values(array: np.ndarray) -> np.ndarray:
    if array.size > 2 * _SAMPLE:
        array = np.append(array.flat[:_SAMPLE], array.flat[:: array.size // _SAMPLE + 1])
    array = np.abs(array) if array.dtype.kind == "c" else array
    return array[np.isfinite(array)]


def _is_readable(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        if is_traced(leaf) or leaf.size > _MOST_FETCHED or not leaf.is_fully_addressable:
            return False
    elif not isinstance(leaf, np.ndarray):
        return False
    return leaf.size > 1 and jnp.issubdtype(leaf.dtype, jnp.number)

"""A call that float32 would spoil runs in float64, or is refused where it cannot.

Each test of the data gives what float32 cannot hold, or `None` if there is nothing.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import precision
from esta_jax.inputs.call import Call
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.objective import Objective
from esta_jax.inputs.space import read_space
from esta_jax.results.result import Result
from esta_jax.runners.routes import is_inside
from esta_jax.xla.jaxprs import equations, nested, opened
from esta_jax.xla.placement import Placement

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
# integer.
_LEAST_OFFSET, _MOST_EXACT = 2.0**15, 2.0**24
# Times are lost if their usual step is within this many roundings. So few values show nothing.
_FEW_ROUNDINGS, _FEW_VALUES = 4, 4
# More distinct values than this lie close together in any large sample.
_MOST_SORTED = 250
# These may take the offset from integers exactly, before any of them is a float.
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


def in_enough_precision(
    read: Callable[..., Call[Any]],
    run: Callable[[Call[Any]], Result],
    box: tuple[Any, ...],
    data: dict[str, Any],
) -> Result:
    """`run(read(*box))`, where `box` is the bounds, `x0` and `starts`. `data` holds named pytrees.

    A result in float64 is then of NumPy arrays, since JAX would round its own at their first use.
    """
    call = read(*box)
    if call.static.x64:
        return run(call)
    is_jax = isinstance(call.objective, Objective)
    samples, outside = _samples_of(data), _read_from_outside(call) if is_jax else []
    if rounded := _has_rounded(samples + outside):
        raise refusal(rounded)
    rounding = rounds_box(*box)
    if is_jax:
        is_converted = functools.partial(_becomes_float, call.objective.jaxpr, _operands(call))
        rounding = rounding or _rounds_floats(samples)
        rounding = rounding or _rounds_integers(samples + outside, is_converted)
    if not (rounding or _squares_badly(samples)):
        return run(call)
    in_x64 = None
    if not is_jax or _can_widen(call):
        with precision.mode(True), contextlib.suppress(TypeError):  # It may insist on float32.
            in_x64 = read(*_widened(box))
    if in_x64 is None:
        if rounding:
            raise refusal(rounding)
        return run(call)  # Odd units often do no harm, so they are no reason to refuse.
    copies = [np.array(a) if isinstance(a, np.ndarray) else a for a in in_x64.inputs.data]
    with precision.mode(is_jax):  # A Python function keeps its caller's settings.
        return jax.device_get(
            run(dataclasses.replace(in_x64, inputs=in_x64.inputs._replace(data=copies)))
        )


def refusal(reason: str) -> ValueError:
    return ValueError(f"Float32 cannot hold {reason}. {REMEDY}")


def _read_from_outside(call: Call[Objective]) -> list[Sample]:
    samples = _samples_of({"": _constants(call.objective.jaxpr)})
    return [one._replace(name="an array that the function reads") for one in samples]


def _operands(call: Call[Objective]) -> list[Any]:
    """Those of the objective's jaxpr after x. What it has captured is among its constants."""
    return call.inputs.data[: len(call.inputs.data) - len(call.objective.captured)]


def _can_widen(call: Call[Objective]) -> bool:
    """JAX remembers its conversion of a NumPy array, in whichever mode it was first made.

    Arguments can be copied, but an array that the function reads from outside cannot.
    """
    has_numpy = any(not isinstance(c, jax.Array) for c in _constants(call.objective.jaxpr))
    return not (is_inside(call) or has_numpy or Placement.of(None, []).platform == "tpu")


def _samples_of(data: dict[str, Any]) -> list[Sample]:
    """Of each concrete array of numbers. `data` holds pytrees by their names."""
    leaves = (
        (name + jax.tree_util.keystr(path), leaf)
        for name, tree in data.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
        if _is_readable(leaf)
    )
    samples = (Sample(name, leaf, _some_values(np.asarray(leaf))) for name, leaf in leaves)
    return [sample for sample in samples if sample.values.size]


def rounds_box(lower: Any, upper: Any, x0: Any, starts: Any) -> str | None:
    """A side that is far from 0 beside its length."""
    if is_traced((lower, upper, x0)):
        return None
    with precision.mode(True):
        layout, space = read_space(*_widened((lower, upper, x0, starts)))
    with np.errstate(all="ignore"):
        width = space.upper - space.lower
        grain = np.maximum(_EPS * np.abs(space.lower), np.finfo(np.float32).tiny)
        faulty = np.flatnonzero((width > 0) & (grain > _MOST_ROUNDING * width))
    for i in faulty[:1]:
        return f"the bounds of {layout.name(i)}, {space.lower[i]} and {space.upper[i]}"
    return None


def _rounds_floats(samples: Iterable[Sample]) -> str | None:
    """Float64 with a large offset, such as Unix times."""
    in_x64 = (one for one in samples if one.values.dtype == np.float64)
    return next((one.differences for one in in_x64 if _would_merge(one)), None)


def _rounds_integers(
    samples: Iterable[Sample], becomes_float: Callable[[Any, Collection[str]], bool]
) -> str | None:
    """Likewise, or beyond 32 bits. Seeds and indices, which stay integers, may be anything."""
    for one in samples:
        if one.values.dtype.kind not in "iu" or one.size <= _MOST_EXACT:
            continue
        narrow = one.values.astype(jax.dtypes.canonicalize_dtype(one.values.dtype))
        if np.any(narrow != one.values) and becomes_float(one.array, ()):
            return f"{one.name}, which JAX cuts to integers of 32 bits"
        as_floats = one._replace(values=one.values.astype(float))
        if _would_merge(as_floats) and becomes_float(one.array, _EXACT_SHIFTS):
            return one.differences
    return None


def _has_rounded(samples: Iterable[Sample]) -> str | None:
    """Float32 whose large values lie a few roundings apart. No wider search can bring them back."""
    for one in samples:
        values, size = one.values, one.size
        if values.dtype != np.float32 or values.size <= _FEW_VALUES or size < _LEAST_OFFSET:
            continue
        if size <= _MOST_EXACT and np.all(values == np.round(values)):
            continue
        span = float(values.max()) - float(values.min())
        if size > _MOST_EXACT:
            is_narrow = 0 < _MOST_ROUNDING * span < _EPS / 4 * size
            is_lost = is_narrow or _is_crowded(values.astype(float), in_any_order=True)
        else:  # A constant that was computed may vary by a rounding or two, and in no order.
            is_constant = span <= 2 * _EPS * size
            is_lost = not is_constant and _is_crowded(values.astype(float), in_any_order=False)
        if is_lost:
            return one.differences
    return None


def _squares_badly(samples: Iterable[Sample]) -> str | None:
    """An array in very small or very large units."""
    for one in samples:
        if one.values.dtype.kind not in "iu" and one.size and not _SMALLEST < one.size < _LARGEST:
            return f"the squares of {one.name}, whose size is {one.size:.3g}"
    return None


def _widened(tree: Any) -> Any:
    """With NumPy's float64 for each array of floats."""
    return jax.tree.map(lambda a: np.asarray(a, float) if _holds_floats(a) else a, tree)


def _holds_floats(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array) and not is_traced(leaf)
    return is_array and jnp.issubdtype(leaf.dtype, jnp.floating)


def _would_merge(sample: Sample) -> bool:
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


def _constants(jaxpr: Any) -> list[Any]:
    """The arrays that are compiled into it, at any depth."""
    inner = (one for equation in equations(jaxpr) for one in nested(equation))
    found = (c for one in (jaxpr, *inner) for c in getattr(one, "consts", ()))
    return list({id(c): c for c in found if np.ndim(c)}.values())


def _becomes_float(
    jaxpr: Any, operands: Sequence[Any], array: Any, not_through: Collection[str] = ()
) -> bool:
    """Whether the integers of `array` are converted to floats, as no seed or index is.

    `array` is one of the `operands` or of the `_constants`. Integers that are computed from it
    count too, unless by one of the primitives `not_through`.
    """

    def is_converted(jaxpr: Any, marks: Sequence[bool]) -> bool:
        body, consts = opened(jaxpr), getattr(jaxpr, "consts", ())
        # A loop or a conditional has its own operands first, and those of its body last.
        marked = {v for v, mark in zip(body.invars[::-1], marks[::-1], strict=False) if mark}
        marked |= {v for v, c in zip(body.constvars, consts, strict=False) if c is array}
        for equation in body.eqns:
            name = equation.primitive.name
            own = [not hasattr(v, "val") and v in marked for v in equation.invars]
            if any(is_converted(inner, own) for inner in nested(equation)):
                return True
            if not any(own) or name in not_through:
                continue
            if name == "convert_element_type" and _holds(equation.outvars[0], jnp.inexact):
                return True
            marked |= {v for v in equation.outvars if _holds(v, jnp.integer)}
        return False

    return is_converted(jaxpr, [operand is array for operand in operands])


def _holds(variable: Any, kind: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), kind)

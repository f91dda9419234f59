"""Whether a function may be compiled, where its author has not said so.

That JAX traces a function proves little. A `try` can swallow the tracer's error, and a trace
freezes NumPy's random numbers. So the trace must also agree with plain calls.
"""

import contextlib
import copy
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from esta_jax.inputs.layout import Layout
from esta_jax.inputs.space import Space
from esta_jax.xla.settings import library_settings

_LIBRARIES = {*sys.stdlib_module_names, "jax", "esta_jax"}
# Code raises and handles these whatever kind of array it is given.
_ROUTINE = (StopIteration, GeneratorExit, ImportError, KeyError, OSError)
# What NumPy arrays cause in code that needs JAX's, as for `x.at[0]` or a traced index.
_NEEDS_JAX = (AttributeError, TypeError)


def sample_points(layout: Layout, space: Space, count: int) -> np.ndarray:
    """Fixed points that the search may visit too, one to a row. More begin with the same ones."""
    share = np.random.RandomState(0).random((count, layout.size)).astype(layout.dtype)
    low, high = np.asarray(space.lower), np.asarray(space.upper)
    if not np.isfinite([low, high]).all():
        box = space.box()
        low, high = np.asarray(box.low), np.asarray(box.high)
    points = low * (1 - share) + high * share
    if space.integer is not None:
        points = np.where(space.integer, np.round(points), points)
    return np.clip(points, space.lower, space.upper)


def sample_calls(layout: Layout, space: Space) -> list[tuple[Any, ...]]:
    """An objective's arguments for `agrees_with_trace`. The start comes first, if there is one."""
    start = [] if space.x0 is None else [np.array(space.x0)]
    return [layout.arguments(x) for x in [*start, *sample_points(layout, space, 2)]]


def agrees_with_trace(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> bool:
    """`calls` are a few tuples of arguments, all NumPy arrays. An error in tracing is raised."""
    with _handled_errors() as errors, library_settings():
        traced = jax.make_jaxpr(lambda *args: jax.tree.leaves(function(*args)))(*calls[0])
    if errors:
        return False
    with library_settings():
        expected = [_numbers(jaxpr_as_fun(traced)(*jax.tree.leaves(args))) for args in calls]
    with _handled_errors() as errors, contextlib.suppress(*_NEEDS_JAX):
        agrees = _always_gives(function, calls, expected)
        if not any(isinstance(error, _NEEDS_JAX) for error in errors):
            return agrees
    if not _always_gives(function, jax.tree.map(jnp.asarray, calls), expected):
        raise ValueError(
            "The function cannot be compiled, since it gives other values from call to call. Nor "
            "can it be called with NumPy arrays. Let it begin with x = jnp.asarray(x)."
        )
    return True


def _always_gives(
    function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], expected: list[np.ndarray]
) -> bool:
    """The first call is made twice, and must then agree to the last bit."""

    def call(args: tuple[Any, ...]) -> np.ndarray:
        with np.errstate(all="ignore"), library_settings():
            return _numbers(function(*copy.deepcopy(args)))

    values = [call(args) for args in calls]
    drawn = _random_state()  # A rare failure may draw at every call, and seldom change the value.
    repeats = np.array_equal(call(calls[0]), values[0], equal_nan=True)
    if not repeats or drawn != _random_state():
        return False
    rounding = np.finfo(jnp.result_type(float, *jax.tree.leaves(calls[0]))).eps ** 0.5
    return all(
        plain.shape == traced.shape and np.allclose(plain, traced, rounding, _floor(traced), True)
        for plain, traced in zip(values, expected, strict=True)
    )


def _floor(values: np.ndarray) -> float:
    """One entry of a curve may be near 0, and still have the rounding error of the others."""
    return 1e-6 * np.max(np.abs(values), initial=0, where=np.isfinite(values)) * (values.size > 1)


def _numbers(returned: Any) -> np.ndarray:
    return np.concatenate([[], *map(np.ravel, jax.tree.leaves(returned))])


def _random_state() -> tuple[Any, ...]:
    """That of Python's and of NumPy's global generator."""
    numpys = jax.tree.leaves(np.random.get_state(legacy=False))
    return random.getstate(), [np.asarray(part).tobytes() for part in numpys]


@contextlib.contextmanager
def _handled_errors() -> Iterator[list[BaseException]]:
    """The errors that reach the user's own code within the block, even if it catches them."""
    errors: list[BaseException] = []

    def watch(frame: FrameType, event: str, detail: Any) -> Any:
        if event == "exception" and not isinstance(detail[1], _ROUTINE):
            errors.append(detail[1])
        return watch if _is_users(frame) else None

    debugger = sys.gettrace()
    sys.settrace(watch)
    try:
        yield errors
    finally:
        sys.settrace(debugger)


def _is_users(frame: FrameType) -> bool:
    module, file = (str(frame.f_globals.get(name)) for name in ("__name__", "__file__"))
    return module.partition(".")[0] not in _LIBRARIES and "-packages" not in file

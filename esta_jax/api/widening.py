"""A call that float32 would spoil runs in float64, or is refused where it cannot."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from esta_jax.core import precision
from esta_jax.inputs import float32
from esta_jax.inputs.call import Call
from esta_jax.inputs.dataflow import becomes_float, constants
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.runners.routes import is_inside
from esta_jax.xla.placement import Placement


def in_enough_precision(
    read: Callable[[Any, Any, Any], Call[Any]],
    run: Callable[[Call[Any]], Result],
    box: tuple[Any, Any, Any],
    data: dict[str, Any],
) -> Result:
    """`run(read(*box))`, where `box` is the bounds and `x0`. `data` holds pytrees by their names.

    A result in float64 is then of NumPy arrays, since JAX would round its own at their first use.
    """
    call = read(*box)
    if call.static.x64:
        return run(call)
    is_jax = isinstance(call.objective, Objective)
    samples, outside = float32.samples_of(data), _read_from_outside(call) if is_jax else []
    if rounded := float32.has_rounded(samples + outside):
        raise _refusal(rounded)
    rounding = float32.rounds_box(*box)
    if is_jax:
        is_converted = functools.partial(becomes_float, call.objective.jaxpr, _operands(call))
        rounding = rounding or float32.rounds_floats(samples)
        rounding = rounding or float32.rounds_integers(samples + outside, is_converted)
    if not (rounding or float32.squares_badly(samples)):
        return run(call)
    wide = None
    if not is_jax or _can_widen(call):
        with precision.mode(True), contextlib.suppress(TypeError):  # It may insist on float32.
            wide = read(*float32.widened(box))
    if wide is None:
        if rounding:
            raise _refusal(rounding)
        return run(call)  # Odd units often do no harm, so they are no reason to refuse.
    copies = [np.array(a) if isinstance(a, np.ndarray) else a for a in wide.inputs.data]
    with precision.mode(is_jax):  # A Python function keeps its caller's settings.
        return jax.device_get(
            run(dataclasses.replace(wide, inputs=wide.inputs._replace(data=copies)))
        )


def _refusal(reason: str) -> ValueError:
    return ValueError(f"Float32 cannot hold {reason}. {float32.REMEDY}")


def _read_from_outside(call: Call[Objective]) -> list[float32.Sample]:
    samples = float32.samples_of({"": constants(call.objective.jaxpr)})
    return [one._replace(name="an array that the function reads") for one in samples]


def _operands(call: Call[Objective]) -> list[Any]:
    """Those of the objective's jaxpr after x. What it has captured is among its constants."""
    return call.inputs.data[: len(call.inputs.data) - len(call.objective.captured)]


def _can_widen(call: Call[Objective]) -> bool:
    """JAX remembers its conversion of a NumPy array, in whichever mode it was first made.

    Arguments can be copied, but an array that the function reads from outside cannot.
    """
    has_numpy = any(not isinstance(c, jax.Array) for c in constants(call.objective.jaxpr))
    return not (is_inside(call) or has_numpy or Placement.of(None, []).platform == "tpu")

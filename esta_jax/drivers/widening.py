"""A call that float32 would spoil runs in float64, or is refused where it cannot."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from esta_jax.core import precision
from esta_jax.drivers.traced import is_inside
from esta_jax.inputs import float32
from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.xla.jaxprs import equations, nested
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
    if call.blueprint.is_wide:
        return run(call)
    is_jax = isinstance(call.objective, Objective)
    rounding = float32.rounds_box(*box) or (float32.rounds_data(data) if is_jax else None)
    if not (rounding or float32.squares_badly(data)):
        return run(call)
    wide = None
    if not is_jax or _can_widen(call):
        with precision.mode(True), contextlib.suppress(TypeError):  # It may insist on float32.
            wide = read(*float32.widened(box))
    if wide is None:
        if rounding:
            raise ValueError(f"Float32 cannot hold {rounding}. {float32.REMEDY}")
        return run(call)  # Odd units often do no harm, so they are no reason to refuse.
    copies = [np.array(a) if isinstance(a, np.ndarray) else a for a in wide.inputs.data]
    with precision.mode(is_jax):  # A Python function keeps its caller's settings.
        return jax.device_get(
            run(dataclasses.replace(wide, inputs=wide.inputs._replace(data=copies)))
        )


def _can_widen(call: Call[Objective]) -> bool:
    """JAX remembers its conversion of a NumPy array, in whichever mode it was first made.

    Arguments can be copied, but an array that the function reads from outside cannot.
    """
    inner = (v for equation in equations(call.objective.jaxpr) for v in nested(equation))
    constants = (
        c for jaxpr in (call.objective.jaxpr, *inner) for c in getattr(jaxpr, "consts", ())
    )
    has_numpy = any(not isinstance(c, jax.Array) and np.ndim(c) for c in constants)
    return not (is_inside(call) or has_numpy or Placement.of(None, []).platform == "tpu")

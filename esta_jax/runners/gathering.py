"""Trials put together from their parts, and handed to the user."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from esta_jax.core import precision
from esta_jax.inputs.call import Call
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.results.result import Axes, Result
from esta_jax.xla.placement import Placement

T = TypeVar("T")


def stacked(trials: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trials)


def joined(chunks: Sequence[T], count: int) -> T:
    """The first `count` trials of chunks that each have an axis of them."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *chunks)


def presented(result: Result, call: Call[Any], on_host: bool = False) -> Result:
    """All trials as the user is to see them: of JAX arrays, unless they are to stay `on_host`."""
    if not call.has_trials:
        result = jax.tree.map(lambda leaf: leaf[0], result).replace(_axes=Axes(has_trials=False))
    if not (on_host or is_traced(result)):
        # Committed to the CPU, so that work on it leaves a GPU alone too.
        is_python = isinstance(call.objective, PythonObjective)
        put = Placement.beside_python().put if is_python else jax.device_put
        with precision.mode(call.static.x64):  # What a Python function gave stays its own.
            result = put(result.replace(aux=None)).replace(aux=result.aux)
    dress, minima = call.static.layout.dressed, result.minima
    alike = {name: dress(getattr(result, name)) for name in ("x", "stderr", "held")}
    alike["interval"] = result.interval and result.interval.mapped(dress)
    return result.replace(**alike, minima=minima and minima.replace(x=dress(minima.x)))

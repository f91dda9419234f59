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


def joined(blocks: Sequence[T], count: int) -> T:
    """The first `count` trials of blocks that each have an axis of them."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *blocks)


def as_asked(result: Result, call: Call[Any]) -> Result:
    """Without `trials`, a result has no leading axis."""
    return _dressed(_of_the_trials_asked(result, call), call)


def on_device(result: Result, call: Call[Any]) -> Result:
    """As JAX arrays, in the precision of the search. What a Python function gave stays its own."""
    if not is_traced(result):
        # Committed to the CPU, so that work on it leaves a GPU alone too.
        is_python = isinstance(call.objective, PythonObjective)
        put = Placement.beside_python().put if is_python else jax.device_put
        with precision.mode(call.static.x64):
            result = put(result.replace(aux=None)).replace(aux=result.aux)
    return _dressed(result, call)


def presented(result: Result, call: Call[Any]) -> Result:
    return on_device(_of_the_trials_asked(result, call), call)


def _of_the_trials_asked(result: Result, call: Call[Any]) -> Result:
    if call.has_trials:
        return result
    return jax.tree.map(lambda leaf: leaf[0], result).replace(_axes=Axes(has_trials=False))


def _dressed(result: Result, call: Call[Any]) -> Result:
    dress, minima = call.static.layout.dressed, result.minima
    alike = {name: dress(getattr(result, name)) for name in ("x", "stderr", "held")}
    alike["interval"] = result.interval and result.interval.mapped(dress)
    return result.replace(**alike, minima=minima and minima.replace(x=dress(minima.x)))

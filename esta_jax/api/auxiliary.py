"""The `aux` of each trial's answer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.inputs.call import Call
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.results.result import Result
from esta_jax.runners.gathering import stacked
from esta_jax.xla.settings import library_settings


def with_aux(result: Result, call: Call[Any]) -> Result:
    """For all trials, on a leading axis. Derivatives of the answer carry on into it."""
    layout, objective = call.static.layout, call.objective
    if isinstance(objective, PythonObjective):
        auxes = [objective.aux_at(x) for x in layout.flatten(result.x)]
        return result.replace(aux=stacked(auxes) if call.has_trials else _alone(auxes[0]))
    with library_settings():
        points = layout.flatten(
            jax.tree.map(jnp.asarray, result.x) if is_traced(result) else result.x
        )
        return result.replace(aux=objective.auxes(points, call.inputs.data))


def _alone(aux: Any) -> Any:
    """On an axis of one trial. A leaf that is no number stays the very same object."""

    def row(leaf: Any) -> np.ndarray:
        if isinstance(leaf, np.ndarray | np.generic | jax.Array | int | float | complex):
            return np.asarray(leaf)[None]
        holder = np.empty(1, object)
        holder[0] = leaf
        return holder

    return jax.tree.map(row, aux)

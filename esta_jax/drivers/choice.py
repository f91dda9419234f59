"""Which driver takes a call."""

from typing import Any

from esta_jax.drivers import batchwise, sliced, traced
from esta_jax.inputs.call import Call
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.results.result import Result


def drive(call: Call[Any]) -> Result:
    """All trials, on a leading axis."""
    if isinstance(call.objective, PythonObjective):
        return batchwise.run(call)
    return traced.run(call) if traced.is_inside(call) else sliced.run(call)

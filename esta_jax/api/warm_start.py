"""`evaluated`: the points and values of earlier evaluations, checked and laid out."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.core import precision
from esta_jax.inputs.call import Call, Evaluated
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.points import as_reals, in_box, module_for, read_points
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.inputs.space import is_staging
from esta_jax.inputs.trees import check_nesting
from esta_jax.runners.external.claims import is_rounding, warn_of_disproof
from esta_jax.storage.identity import show
from esta_jax.xla.settings import library_settings


def with_evaluated(call: Call[Any], evaluated: Any) -> Call[Any]:
    """The call with a warm start, if there is one. Under constraints it measures their values."""
    if evaluated is None:
        return call
    check_nesting("evaluated", evaluated)
    layout = call.static.layout
    if call.static.features.is_stochastic:
        raise ValueError(
            "evaluated needs exact values, and those of a stochastic function are samples. "
            "Pass the earlier points as starts."
        )
    if not (isinstance(evaluated, tuple | list) and len(evaluated) == 2):
        raise TypeError(f"evaluated must be a pair (points, values), not {show(repr(evaluated))}.")
    if is_traced(evaluated) and isinstance(call.objective, PythonObjective):
        raise ValueError("evaluated cannot be traced where the values come from Python.")
    values = _values(evaluated[1])
    points = read_points("evaluated", evaluated[0], layout, len(values))
    if not len(values):
        return call
    points = in_box("evaluated", points, layout, call.inputs.space)
    with np.errstate(over="ignore"):
        answers = values.astype(layout.dtype)[:, None]
    if call.inputs.limits is not None:
        constraints = _constraint_values(call, points).astype(layout.dtype)
        answers = module_for(constraints, answers).hstack([answers, constraints])
    known = Evaluated(points, answers)
    best = known.best(call.inputs.limits)
    if not isinstance(call.objective, PythonObjective):
        is_concrete = not (is_traced((best, call.inputs)) or is_staging())
        with precision.mode(call.static.x64), library_settings():
            best = _confirmed(best, call) if is_concrete else _measured(best, len(values), call)
    inputs = call.inputs._replace(evaluated=best)
    return dataclasses.replace(call, inputs=inputs, evaluated=known)


def _values(given: Any) -> Any:
    try:
        values = as_reals(given)
        if values.ndim == 1 or values.shape[1:] == (1,):
            return values.ravel()
    except (TypeError, ValueError):
        pass
    raise TypeError(
        "The values of evaluated must be a vector of real numbers, with NaN for a failed "
        f"evaluation. They are {show(repr(given))}."
    )


def _constraint_values(call: Call[Any], points: Any) -> Any:
    objective = call.objective
    if isinstance(objective, PythonObjective):
        return objective.without_fun().table(points)

    def measured(points: Any, data: list[Any]) -> Any:  # Compiling drops the objective's own part.
        return jax.lax.map(lambda x: objective.measure(x, data)[1], points)

    with precision.mode(call.static.x64), library_settings():
        table = jax.jit(measured)(points, call.inputs.data)
    return table if is_traced(table) or is_staging() else np.asarray(table)


def _confirmed(best: Evaluated, call: Call[Any]) -> Evaluated:
    """With true values, from the first point on, until the best point has one."""
    given, values = best.answers[:, 0].copy(), best.answers[:, 0]
    for row, x in enumerate(best.points):
        if given[row] == np.inf or best.ranking(call.inputs.limits)[0] < row:
            break
        value = float(call.objective.evaluate_safely(x, call.inputs.data)[0])
        if not is_rounding(given[row], value, given):
            warn_of_disproof(call.static.layout, x, given[row], value)
            values[row] = np.inf if np.isnan(value) else value
    return best


def _measured(best: Evaluated, count: int, call: Call[Any]) -> Evaluated:
    """Inside a trace, with the true values of its first `count` points, which are the real ones."""
    points, data = call.inputs.space.box().clip(best.points[:count]), call.inputs.data
    points, data, given = jax.lax.stop_gradient((points, data, best.answers[:count, 0]))
    values = jax.lax.map(lambda x: call.objective.measure(x, data)[0], points)
    holds = jnp.isclose(values, given, rtol=jnp.finfo(given.dtype).eps ** 0.75, atol=0)
    values = jnp.where(holds, given, jnp.where(jnp.isnan(values), jnp.inf, values))
    return best._replace(answers=jnp.asarray(best.answers).at[:count, 0].set(values))

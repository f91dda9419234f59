"""The course of every fit: check, drive, complete and present."""

import concurrent.futures
import dataclasses
from typing import Any, NamedTuple

from esta_jax.api.auxiliary import with_aux
from esta_jax.api.false_lows import drive_past_false_lows
from esta_jax.api.minimize import minimize
from esta_jax.api.warm_start import with_evaluated
from esta_jax.api.widening import in_enough_precision
from esta_jax.fitting.completing import completed, prepare
from esta_jax.fitting.losses import Loss, SummedLoss
from esta_jax.fitting.measurements import Measurements
from esta_jax.fitting.problem import Problem, Wanted
from esta_jax.fitting.python_residuals import PythonResiduals
from esta_jax.inputs.call import Call
from esta_jax.inputs.controls import read_controls
from esta_jax.inputs.reading import check_call, python_call, read_call, read_search
from esta_jax.results.result import Result
from esta_jax.runners.gathering import presented
from esta_jax.runners.interrupts import as_interrupted
from esta_jax.runners.routes import drive

_SEARCH = "x0 integrality constraints solver key max_evals target trials history minima log"
_CONTROLS = "progress callback max_time checkpoint devices workers"


class Data(NamedTuple):
    """What is to be inferred, and any measurements. `past_budget` is as `completed` has it."""

    wanted: Wanted
    measured: Measurements | None = None
    past_budget: bool = False


def solve(fun: Any, lower: Any, upper: Any, loss: Loss | None, data: Data, options: Any) -> Result:
    """`fun` returns residuals, or without a `loss` the value itself."""

    def read(lower: Any, upper: Any, x0: Any) -> Call[Any]:
        call = _read(fun, lower, upper, loss, options | {"x0": x0})
        call = _with_residuals(call) if loss else call
        call = dataclasses.replace(call, measurements=data.measured)
        return with_evaluated(call, options.get("evaluated"))

    def run(call: Call[Any]) -> Result:
        inputs, omitted = call.inputs, data.measured.omitted if data.measured else 0
        dtype = call.static.layout.dtype
        problem = Problem(inputs.space, inputs.limits, loss, omitted, data.wanted, dtype)
        prepared = prepare(call) if loss else []
        result = drive(call) if loss else drive_past_false_lows(call)
        concurrent.futures.wait(prepared)
        result = completed(result, call, problem, data.past_budget)
        return presented(with_aux(result, call) if options.get("has_aux") else result, call)

    named = dict(zip(("xdata", "ydata", "sigma"), data.measured or (), strict=False))
    named = (named or {"fun": fun}) | {"args": options.get("args")}
    with as_interrupted():
        return in_enough_precision(read, run, (lower, upper, options.get("x0")), named)


def _read(fun: Any, lower: Any, upper: Any, loss: Loss | None, options: Any) -> Call[Any]:
    defaults: Any = minimize.__kwdefaults__
    for name in options.keys() - defaults.keys():
        hint = " A starting point is x0, and is not needed." * (name == "p0")
        raise TypeError(f"There is no keyword argument {name!r}.{hint}")
    given = defaults | options
    if given["stochastic"]:
        raise ValueError("A fit needs the same values each time. For stochastic, use minimize.")
    has_aux = bool(given["has_aux"])
    search = read_search(lower, upper, **{name: given[name] for name in _SEARCH.split()})
    controls = read_controls(**{name: given[name] for name in _CONTROLS.split()})
    jit, vectorized, jac = route = given["jit"], given["vectorized"], given["jac"]
    args = check_call(fun, given["args"], search, controls, *route)
    if jit:
        return read_call(SummedLoss(fun, loss, has_aux), args, search, controls, *route)
    if loss is None:
        return read_call(fun, args, search, controls, *route, has_aux)
    objective = PythonResiduals(fun, jac, loss, args, bool(vectorized), search, has_aux)
    return python_call(objective, search, controls)


def _with_residuals(call: Call[Any]) -> Call[Any]:
    """It offers the Gauss-Newton matrix, if the residuals have a Jacobian."""
    has_jacobian = isinstance(call.objective, PythonResiduals) or call.objective.has_forward_mode
    return dataclasses.replace(call, static=call.static.with_features(has_residuals=has_jacobian))

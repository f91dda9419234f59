"""From a fit's function and `minimize`'s keywords to a `Call`."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from esta_jax.api.minimize import minimize
from esta_jax.api.warm_start import with_evaluated
from esta_jax.fitting.losses import Loss, SummedLoss
from esta_jax.fitting.measurements import Measurements
from esta_jax.fitting.problem import FitProblem, Wanted
from esta_jax.fitting.python_residuals import PythonResiduals
from esta_jax.inputs.call import Call
from esta_jax.inputs.constraint import read_constraints
from esta_jax.inputs.controls import Controls, read_controls
from esta_jax.inputs.objective import Fitted, Objective
from esta_jax.inputs.reading import Setup, check_call, python_call, read_call, read_setup

_SEARCH = "integrality constraints solver key max_evals target trials history minima log"
_CONTROLS = "progress callback max_time checkpoint devices workers"


class Fit(NamedTuple):
    """`fun` returns residuals, or without a `loss` the value itself. A `Fitted` sums its own."""

    fun: Any
    loss: Loss | None
    jac: Any = None
    measured: Measurements | None = None


class Reader:
    """It holds the keywords of one fit of the user's, which may take several calls."""

    def __init__(self, options: dict[str, Any], wanted: Wanted) -> None:
        defaults: Any = minimize.__kwdefaults__
        for name in options.keys() - defaults.keys():
            hint = " A starting point is x0, and is not needed." * (name == "p0")
            raise TypeError(f"There is no keyword argument {name!r}.{hint}")
        self.options, self.wanted = defaults | options, wanted
        if self.options["stochastic"]:
            raise ValueError("A fit needs the same values each time. For stochastic, use minimize.")

    def where(self, box: tuple[Any, Any]) -> tuple[Any, ...]:
        """What `read` takes after the fit."""
        return *box, self.options["x0"], self.options["starts"]

    def data(self, fit: Fit) -> dict[str, Any]:
        """The user's arrays by name, which float32 may not hold."""
        data = dict(zip(("xdata", "ydata", "sigma"), fit.measured or (), strict=False))
        return (data or {"fun": fit.fun}) | {"args": self.options["args"]}

    def read(self, fit: Fit, lower: Any, upper: Any, x0: Any, starts: Any) -> Call[Any]:
        given = self.options
        search = {name: given[name] for name in _SEARCH.split()}
        setup = read_setup(lower, upper, x0=x0, starts=starts, **search)
        controls = read_controls(**{name: given[name] for name in _CONTROLS.split()})
        return with_evaluated(self._call(fit, setup, controls), given["evaluated"])

    def like(self, call: Call[Any], fit: Fit) -> Call[Any]:
        """That of another function, with the same box and settings."""
        constraints = read_constraints(self.options["constraints"])
        inputs = call.inputs._replace(data=[], limits=None, linear=None)
        return self._call(fit, Setup(inputs, call.static, constraints, True), call.controls)

    def problem(self, call: Call[Any], fit: Fit) -> FitProblem:
        inputs, measured = call.inputs, fit.measured
        return FitProblem(
            space=inputs.space,
            limits=inputs.limits,
            max_evals=inputs.max_evals,
            loss=fit.loss,
            measured=measured and measured._replace(x=None),
            omitted=measured.omitted if measured else 0,
            wanted=self.wanted,
            layout=call.static.layout,
            is_python=not isinstance(call.objective, Objective),
        )

    def _call(self, fit: Fit, setup: Setup, controls: Controls) -> Call[Any]:
        (fun, loss, jac, measured), given = fit, self.options
        jit, vectorized, _ = route = given["jit"], given["vectorized"], jac
        args, has_aux = check_call(fun, given["args"], setup, controls, *route), given["has_aux"]
        if jit:
            fun = fun if isinstance(fun, Fitted) else SummedLoss(fun, loss, bool(has_aux))
            call = read_call(fun, args, setup, controls, *route)
        elif loss is None:
            call = read_call(fun, args, setup, controls, *route, has_aux)
        else:
            python = PythonResiduals(fun, jac, loss, args, bool(vectorized), setup, bool(has_aux))
            call = python_call(python, setup, controls)
        return dataclasses.replace(_with_residuals(call) if loss else call, measurements=measured)


def _with_residuals(call: Call[Any]) -> Call[Any]:
    """It offers the Gauss-Newton matrix, if the residuals have a Jacobian."""
    is_traced = isinstance(call.objective, Objective)
    if is_traced and not call.objective.has_forward_mode:
        return call
    static, inputs = call.static.with_features(has_residuals=True), call.inputs
    if is_traced and static.traits.derivatives == "gauss_newton":
        is_log = inputs.space.log is not None and inputs.space.log
        inputs = inputs._replace(linear=call.objective.linear & np.logical_not(is_log))
    return dataclasses.replace(call, static=static, inputs=inputs)

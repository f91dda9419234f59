"""From the user's arguments to a `Call`. The cheap checks come before any function is touched."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax.core import checks, precision
from esta_jax.core.limits import Limits
from esta_jax.core.protocol import Features
from esta_jax.inputs import scalars
from esta_jax.inputs.call import Call, Inputs, StaticSettings
from esta_jax.inputs.constraint import Constraint, read_constraints, read_limits
from esta_jax.inputs.controls import Controls
from esta_jax.inputs.functions import WithAux, takes
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.objective import Objective
from esta_jax.inputs.points import read_starts
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.inputs.space import (
    Space,
    is_staging,
    read_space,
    with_integrality,
    with_logarithms,
    with_seeds,
)
from esta_jax.inputs.tracing import trace
from esta_jax.inputs.trees import check_nesting
from esta_jax.solvers import registry
from esta_jax.solvers.constrained import Constrained
from esta_jax.solvers.sweeping import read_tuning
from esta_jax.xla.placement import beside_python
from esta_jax.xla.settings import library_settings
from esta_jax.xla.threads import check_not_forked

MAX_TRIALS = 1_000_000
# The coordinates of all trials together.
_MAX_ANSWER_SIZE = 1_000_000_000


class Setup(NamedTuple):
    """What is to be searched and how, before the objective is known."""

    inputs: Inputs
    static: StaticSettings
    constraints: tuple[Constraint, ...]
    has_trials: bool


@library_settings()
def read_setup(
    lower: Any,
    upper: Any,
    *,
    x0: Any,
    integrality: Any,
    constraints: Any,
    solver: Any,
    key: Any,
    max_evals: Any,
    target: Any = None,
    trials: Any = None,
    history: Any = False,
    minima: Any = None,
    stochastic: Any = False,
    log: Any = None,
    starts: Any = None,
) -> Setup:
    """The arguments of `minimize` of these names."""
    check_not_forked()
    constraints, given = read_constraints(constraints), registry.resolve(solver)
    count = 1 if trials is None else checks.integer("trials", trials, maximum=MAX_TRIALS)
    check_nesting("starts", starts)
    layout, space = read_space(lower, upper, x0, starts)
    if count * layout.size > _MAX_ANSWER_SIZE:
        raise ValueError(
            f"{count:,} trials of {layout.size:,} coordinates are above the limit of "
            f"{_MAX_ANSWER_SIZE:,} numbers in a result. Divide the trials among several calls."
        )
    space = with_logarithms(layout, with_integrality(layout, space, integrality), log)
    if stochastic:
        layout, space = with_seeds(layout, space)
    if starts is not None:
        starts = read_starts(starts, layout, space)
        space = space._replace(x0=starts[0])  # It places the sampling on an open side.
    solver, tuning = read_tuning(given, layout.dtype)
    features = Features(
        size=layout.size - layout.seeds,
        has_constraints=bool(constraints),
        has_integers=space.integer is not None,
        is_stochastic=bool(stochastic),
        minima=0 if minima is None else checks.integer("minima", minima),
        starts=0 if starts is None else len(starts),
    )
    if features.minima and (stochastic or features.has_integers):
        raise ValueError(
            "minima needs exact values and real coordinates: no stochastic, no integrality."
        )
    if not given._traits(features).handles_constraints and constraints:
        solver = Constrained(solver)
    inputs = Inputs(
        space=space,
        key=scalars.read_key(key),
        target=scalars.read_target(target, layout.dtype),
        max_evals=scalars.read_budget(max_evals, solver, features),
        data=[],
        tuning=tuning,
        starts=starts,
    )
    static = StaticSettings(solver, features, layout, count, bool(history), precision.has_x64())
    static = dataclasses.replace(static, given=None if is_traced(tuning) else given)
    return Setup(inputs, static, constraints, trials is not None)


def read_call(
    fun: Any,
    args: Any,
    setup: Setup,
    controls: Controls,
    jit: Any,
    vectorized: Any,
    jac: Any,
    has_aux: Any = False,
) -> Call[Any]:
    """The call of a JAX function or of a Python function, as `jit` says."""
    args = check_call(fun, args, setup, controls, jit, vectorized, jac)
    if jit:
        return _jax_call(WithAux(fun) if has_aux else fun, args, setup, controls)
    layout = setup.static.layout
    objective = PythonObjective(
        fun, jac, setup.constraints, args, bool(vectorized), layout, bool(has_aux)
    )
    return python_call(objective, setup, controls)


def check_call(
    fun: Any, args: Any, setup: Setup, controls: Controls, jit: Any, vectorized: Any, jac: Any
) -> tuple:
    """Refuse what does not go together, and return `args` as a tuple."""
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {fun!r}.")
    check_nesting("fun", fun)
    check_nesting("args", args)
    _check_route(jit, vectorized, jac, controls)
    if jac is not None and setup.static.features.is_stochastic:
        raise ValueError("stochastic takes no jac. Leave it out, or write fun with jax.numpy.")
    if not jit and (is_traced((setup.inputs, args, fun)) or is_staging()):
        raise ValueError(
            "jit=False calls fun from Python, so it cannot run inside jit, vmap or grad. "
            "Call minimize outside them, or write fun with jax.numpy."
        )
    args = args if isinstance(args, tuple) else (args,)
    if setup.static.features.is_stochastic and not takes(fun, 2 + len(args), follow_wrapped=False):
        raise TypeError("With stochastic=True, fun must take (x, key, *args), with a JAX key.")
    return args


def python_call(
    objective: PythonObjective, setup: Setup, controls: Controls
) -> Call[PythonObjective]:
    inputs, static = jax.device_get(setup.inputs), setup.static.with_features(is_external=True)
    if setup.constraints:
        with precision.mode(static.x64), beside_python():
            x = _fixed_point(inputs.space)
        inputs = inputs._replace(limits=objective.read_limits(x))
        static = _with_limits(static, inputs.limits)
    return Call(objective, objective.args, inputs, static, controls, setup.has_trials)


def _jax_call(fun: Any, args: tuple, setup: Setup, controls: Controls) -> Call[Objective]:
    inputs, static, constraints, has_trials = setup
    objective, data = trace(((fun, [one.fun for one in constraints]), args), static.layout)
    limits = read_limits(constraints, objective.constraint_shapes, static.layout.dtype)
    inputs = inputs._replace(data=data, limits=limits)
    is_costly = objective.is_costly or bool(constraints)
    static = static.with_features(is_costly=is_costly, has_gradient=objective.mode is not None)
    return Call(objective, args, inputs, _with_limits(static, limits), controls, has_trials)


def _with_limits(static: StaticSettings, limits: Limits | None) -> StaticSettings:
    if limits is None or not static.features.has_integers:
        return static
    may_be_equal = is_traced(limits) or np.any(np.equal(limits.lower, limits.upper))
    return static.with_features(has_integer_equalities=bool(may_be_equal))


@library_settings()
def _fixed_point(space: Space) -> np.ndarray:
    box = space.box()
    return np.asarray(
        box.clip(0.382 * box.low + 0.618 * box.high) if space.x0 is None else space.x0
    )


def _check_route(jit: Any, vectorized: Any, jac: Any, controls: Controls) -> None:
    has_workers = controls.workers is not map
    if jit and (vectorized or jac is not None or has_workers):
        raise ValueError(
            "vectorized, jac and workers need jit=False. A JAX function is batched, differentiated "
            "and spread over the cores for you."
        )
    if jac is not None and not callable(jac):
        raise TypeError(f"jac must be a function of x or None, not {jac!r}.")
    if vectorized and has_workers:
        raise ValueError("workers spreads single points, and vectorized takes a batch. Choose one.")
    if not jit and controls.devices is not None:
        raise ValueError("devices needs a JAX function. With jit=False, use workers.")

"""The one call that does the job."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esta_jax.api.false_lows import past_false_lows
from esta_jax.api.float32 import in_enough_precision
from esta_jax.api.warm_start import with_evaluated
from esta_jax.core.protocol import Solver
from esta_jax.inputs.call import Call
from esta_jax.inputs.controls import read_controls
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.inputs.reading import read_call, read_setup
from esta_jax.results.result import Result
from esta_jax.runners.gathering import presented, stacked
from esta_jax.runners.interrupts import as_interrupted
from esta_jax.runners.routes import run_trials
from esta_jax.solvers import registry
from esta_jax.solvers.sweeping import naming_traced_settings
from esta_jax.xla.settings import library_settings


def minimize(
    fun: Callable[..., Any],
    lower: Any = None,
    upper: Any = None,
    *,
    x0: Any = None,
    starts: Any = None,
    evaluated: Any = None,
    args: Any = (),
    solver: str | Solver = registry.DEFAULT,
    key: Any = 0,
    trials: int | None = None,
    max_evals: float | None = None,
    target: Any = None,
    history: bool = True,
    constraints: Any = (),
    integrality: Any = None,
    log: Any = None,
    has_aux: bool = False,
    minima: int | None = None,
    stochastic: bool = False,
    jit: bool = True,
    vectorized: bool = False,
    jac: Callable[..., Any] | None = None,
    workers: int | Callable[..., Any] = 1,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    max_time: float | None = None,
    checkpoint: Any = None,
    devices: Any = None,
) -> Result:
    """Find the minimum of `fun` in a box.

    The call works inside your own `jit`, `vmap` and `shard_map`, and `jax.grad` gives the
    derivatives of `x` and `fun`. A second call with the same function, solver and shapes does not
    compile again, unless something that `fun` reads has changed. Pass what changes through `args`.

    Args:
        fun: `fun(x, *args)` returns one real number. `x` has the structure of the bounds or `x0`.
        lower: The lower bounds: an array, a pytree of arrays, or a scalar for all coordinates.
            `None` or `-inf` leaves a side open, which needs `x0` or `starts`.
        upper: The upper bounds, likewise.
        x0: The start of every trial. By default each starts at its own uniform point.
        starts: Points worth searching from, in the structure of `x` with a leading axis. Each trial
            of the default solver descends from all of them. A population takes them as its first
            members, and any other solver starts at the lowest. An `x0` counts as one more.
        evaluated: `(points, values)` of earlier evaluations, on a leading axis. The search starts
            at the best of them, or at `x0` if that is better. They do not count in `nfev`.
        args: Further arguments of `fun`. Arrays and floats may change between calls at no cost;
            anything else, such as a string, an integer or a function, is compiled in.
        solver: A name, or a configured solver such as `ESTA(samples=60)`.
        key: An integer seed or a JAX key.
        trials: How many independent runs to make. Every field of the result gets this leading axis.
        max_evals: A cap on `nfev + ngev` for each trial. It never turns a stopping rule off. The
            default is `1e6 * max(n, 10)` for a solver that stops by itself, and
            `max(2000 n log2(n), 10000)` for one that does not.
        target: Stop a trial once its value is at or below this.
        history: Whether to keep the convergence curve.
        constraints: A list of `Constraint`. They need no weights, and the start need not meet them.
        integrality: Booleans in the structure of `x`: which coordinates are integers.
        log: Likewise: which are searched by their logarithms. Their bounds must be above 0. `fun`
            and the result keep your units.
        has_aux: Whether `fun` returns `(value, aux)`. The result then has the `aux` of its `x`.
        minima: How many of the lowest distinct local minima to look for and return.
        stochastic: Whether `fun(x, key, *args)` is to get fresh keys, and its mean be minimized.
        jit: If `False`, `fun` is any Python function, and is called with NumPy arrays. An exception
            in it reaches you as itself, with a note of the point.
        vectorized: With `jit=False`: `fun` and `jac` take a batch of points on a leading axis.
        jac: With `jit=False`: `jac(x, *args)` returns the gradient, in the structure of `x`.
        workers: With `jit=False`: a count of processes, -1 for every core, or a `map`.
        progress: Whether to show a progress bar.
        callback: Gets the `Result` so far a few times a second, and at the end. It stops the run by
            returning `True` or raising `StopIteration`.
        max_time: Stop after this many seconds of search. Compilation does not count.
        checkpoint: A file. The run saves itself there, and the same call again goes on from it.
        devices: The devices to spread the trials over, such as `jax.devices()`.

    Returns:
        A `Result`. A trial that fails says so in its `status`, and the others are unharmed.

    Raises:
        Interrupted: On Ctrl-C. Its `result` is the best so far.
        Exception: Whatever `fun` raises during the search. It gets such a `result` too.

    Examples:
        >>> import jax.numpy as jnp
        >>> result = minimize(lambda x: jnp.sum((x - 1) ** 2), [-5, -5], [5, 5], trials=3)
        >>> bool(result.success.all()), [round(float(v), 2) for v in result.best().x]
        (True, [1.0, 1.0])
    """

    def read(lower: Any, upper: Any, x0: Any, starts: Any) -> Call[Any]:
        setup = read_setup(
            lower, upper, x0=x0, integrality=integrality, constraints=constraints, solver=solver,
            key=key, max_evals=max_evals, target=target, trials=trials, history=history,
            minima=minima, stochastic=stochastic, log=log, starts=starts,
        )  # fmt: skip
        controls = read_controls(progress, callback, max_time, checkpoint, devices, workers)
        call = read_call(fun, args, setup, controls, jit, vectorized, jac, has_aux)
        return with_evaluated(call, evaluated)

    def solve(call: Call[Any]) -> Result:
        return past_false_lows(run_trials(call), call)

    data = {"args": args, "fun": fun}
    return carry_out(read, solve, (lower, upper, x0, starts), data, has_aux)


def carry_out(
    read: Callable[..., Call[Any]],
    solve: Callable[[Call[Any]], Result],
    box: tuple[Any, ...],
    data: dict[str, Any],
    has_aux: bool,
) -> Result:
    """`solve(read(*box))`, as the user is to see it. The fits take this course too."""

    def run(call: Call[Any]) -> Result:
        with naming_traced_settings(call.static.solver, call.inputs.tuning):
            result = solve(call)
        return presented(_with_aux(result, call) if has_aux else result, call)

    with as_interrupted():
        return in_enough_precision(read, run, box, data)


def _with_aux(result: Result, call: Call[Any]) -> Result:
    """That of each trial's answer. Derivatives of the answer carry on into it."""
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

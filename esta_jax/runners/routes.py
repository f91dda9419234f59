"""Which way a call runs.

Inside the user's `jit`, `vmap`, `grad` or `shard_map` it is one pure `while_loop`. A plain call has
chunks of trials on threads, and a Python function has one trial after another.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from esta_jax.engine.loop import Program
from esta_jax.inputs.call import Call, Inputs
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.objective import Objective
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.inputs.space import is_staging
from esta_jax.results.derivatives import differentiable
from esta_jax.results.result import Result
from esta_jax.runners import chunks
from esta_jax.runners.external import loop
from esta_jax.xla.compiling import guarded
from esta_jax.xla.fusion import tracing_for
from esta_jax.xla.placement import Placement, on_mesh_of
from esta_jax.xla.plan import check_memory, in_turn
from esta_jax.xla.stores.cache import programs, signature


def run_trials(call: Call[Any]) -> Result:
    """All trials, on a leading axis."""
    if isinstance(call.objective, PythonObjective):
        return loop.run(call)
    return _run_in_trace(call) if is_inside(call) else chunks.run(call)


def is_inside(call: Call[Objective]) -> bool:
    """Whether a transformation of the user's is recording this call."""
    return call.objective.closes_over_tracers or is_traced(call.inputs) or is_staging()


def _run_in_trace(call: Call[Objective]) -> Result:
    """All trials, with the derivatives of their answers."""
    for name in call.controls.given:
        remedy = "use shard_map" if name == "devices" else f"leave {name} out"
        raise ValueError(
            f"{name} needs Python while the search runs, but inside jit, vmap or grad the search "
            f"is one pure while_loop. Call minimize outside them, or {remedy}."
        )
    objective, static, placement = call.objective, call.static, Placement.in_trace()

    def solve(inputs: Inputs) -> Result:
        now = dataclasses.replace(call, inputs=inputs)
        if not is_inside(now):  # Under `grad` alone, the values themselves are concrete.
            return jax.device_put(chunks.run(now))
        with tracing_for(placement.platform):
            run_all = programs.get(
                (
                    objective,
                    static,
                    placement,
                    jax.tree.structure(inputs),
                    signature((inputs.limits, inputs.tuning)),
                ),
                lambda: _as_one_function(now, placement),
            )
            return run_all(inputs)

    with on_mesh_of(call.inputs):
        return differentiable(solve, objective, static.layout)(call.inputs)


def _as_one_function(call: Call[Objective], placement: Placement) -> Callable[[Inputs], Result]:
    # Trials that gain nothing from a `vmap` run one after another, which is also less to compile.
    one_by_one = placement.platform == "cpu" and not call.static.traits.in_lockstep
    most = 1 if one_by_one else call.static.trials
    program = Program(call.objective, call.static, call.inputs, placement, most)
    # The user's `jit` compiles it later, so there is only the estimate to go by.
    check_memory(program.load.peak, placement)
    run_all = jax.jit(guarded(program.run_all))
    return in_turn(run_all) if one_by_one else run_all

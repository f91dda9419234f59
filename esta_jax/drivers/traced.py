"""The driver inside the user's `jit`, `vmap`, `grad` or `shard_map`: one pure `while_loop`."""

import dataclasses
from collections.abc import Callable

import jax

from esta_jax.drivers import sliced
from esta_jax.engine.program import Program
from esta_jax.inputs.call import Call, Inputs
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.objective import Objective
from esta_jax.inputs.space import is_staging
from esta_jax.results.derivatives import differentiable
from esta_jax.results.result import Result
from esta_jax.xla.compiling import guarded
from esta_jax.xla.fusion import tracing_for
from esta_jax.xla.placement import Placement, on_mesh_of
from esta_jax.xla.plan import check_memory, in_turn
from esta_jax.xla.stores.cache import programs, signature


def is_inside(call: Call[Objective]) -> bool:
    """Whether a transformation of the user's is recording this call."""
    return call.objective.closes_over_tracers or is_traced(call.inputs) or is_staging()


def run(call: Call[Objective]) -> Result:
    """All trials, with the derivatives of their answers."""
    for name in call.controls.given:
        remedy = "use shard_map" if name == "devices" else f"leave {name} out"
        raise ValueError(
            f"{name} needs Python while the search runs, but inside jit, vmap or grad the search "
            f"is one pure while_loop. Call minimize outside them, or {remedy}."
        )
    objective, blueprint, placement = call.objective, call.blueprint, Placement.in_trace()

    def solve(inputs: Inputs) -> Result:
        now = dataclasses.replace(call, inputs=inputs)
        if not is_inside(now):  # Under `grad` alone, the values themselves are concrete.
            return jax.device_put(sliced.run(now))
        with tracing_for(placement.platform):
            whole = programs.get(
                (
                    objective,
                    blueprint,
                    placement,
                    jax.tree.structure(inputs),
                    signature((inputs.limits, inputs.tuning)),
                ),
                lambda: _whole(Program(objective, blueprint, inputs, placement), placement),
            )
            return whole(inputs)

    with on_mesh_of(call.inputs):
        return differentiable(solve, objective, blueprint.layout)(call.inputs)


def _whole(program: Program, placement: Placement) -> Callable[[Inputs], Result]:
    # The user's `jit` compiles it later, so there is only the estimate to go by.
    check_memory(program.load.peak, placement)
    whole = jax.jit(guarded(program.whole))
    must_wait = placement.platform == "cpu" and not program.blueprint.solver.lockstep
    return in_turn(whole) if must_wait else whole

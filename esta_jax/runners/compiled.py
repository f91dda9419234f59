"""The compiled runner: the solver and the objective in one loop, run in short slices."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.engine.loop import Program
from esta_jax.engine.trial import Problem, Trial
from esta_jax.inputs.call import Call, Inputs
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.runners.supervisor import SLICE_SECONDS
from esta_jax.xla import callbacks
from esta_jax.xla.compiling import as_kernel, compile_either, compile_one, guarded, suits_one_kernel
from esta_jax.xla.packing import Packed
from esta_jax.xla.placement import AXIS, EVERYWHERE, ROWS, STACKS, Placement, types_of
from esta_jax.xla.plan import working_memory
from esta_jax.xla.stores.cache import programs, signature
from esta_jax.xla.threads import on_threads

# A large state makes each call dear. Slices then grow to outweigh that, up to this length.
_LONGEST_SLICE_SECONDS = 0.5
# A slice that fails may be the whole run. For so long it is taken again, batch by batch.
_REPLAY_SECONDS = 5.0


@dataclasses.dataclass
class _Chunk:
    trials: Packed
    problem: Problem


class CompiledRunner:
    """A `Runner` with one group on each device.

    Every device has a loop and a stopping test of its own, so nothing passes between them.
    """

    def __init__(self, call: Call[Objective], trials: int, placement: Placement, most: int) -> None:
        """For this process's `trials`, at `most` so many on a device. The arrays are in place."""
        objective, inputs = call.objective, call.inputs
        static = dataclasses.replace(call.static, trials=trials)
        shardings = tuple(array.sharding for array in inputs.data)
        own: _Programs = programs.get(
            (objective, static, placement, most, signature(inputs), shardings),
            lambda: _Programs(
                Program(objective, static, inputs, placement, most), inputs, placement
            ),
        )
        self._inputs, self._placement, self._programs = inputs, placement, own
        self.size, self.memory = own.program.plan.size * placement.shares, own.memory
        self.stepper = own.program.stepper

    def begin(self, first: int, stop: int, reserve: int, trials: Any = None) -> _Chunk:
        span, own = np.array([first, stop, reserve], np.int32), self._programs
        # Without the user's arrays, which would only be copied.
        packed, problem = own.begin(self._inputs._replace(data=[]), span)
        if trials is not None:
            packed = self._placement.put(own.program.packer.pack(trials), STACKS)
        return _Chunk(packed, problem.replace(data=self._inputs.data))

    def advance(self, chunk: _Chunk) -> bool:
        own, allowance, began = self._programs, self._programs.allowance, time.perf_counter()
        try:
            with callbacks.explaining():
                has_ended = self._slice(chunk, allowance)
        except callbacks.ObjectiveError:
            deadline = time.perf_counter() + _REPLAY_SECONDS
            with contextlib.suppress(*callbacks.RUNTIME_ERRORS):
                while not self._slice(chunk, 1) and time.perf_counter() < deadline:
                    pass
            raise
        if not has_ended:
            seconds = time.perf_counter() - began
            own.quickest_slice = min(own.quickest_slice, seconds)
            wanted = np.clip(20 * own.quickest_slice, SLICE_SECONDS, _LONGEST_SLICE_SECONDS)
            own.allowance = int(np.clip(allowance * min(8, wanted / seconds), 4, 2**30))
        return has_ended

    def finish(self, chunk: _Chunk) -> Result:
        """If the gradient fails at the best point, its norm is NaN."""
        finish, *without_gradient = self._programs.finishes
        try:
            return jax.device_get(finish(chunk.trials, chunk.problem))
        except callbacks.RUNTIME_ERRORS as error:
            if callbacks.as_failure(error) is None or not without_gradient:
                raise
        return jax.device_get(without_gradient[0](chunk.trials, chunk.problem))

    def fetch(self, chunk: _Chunk) -> Trial:
        return self._programs.program.packer.unpack([np.array(stack) for stack in chunk.trials])

    def _slice(self, chunk: _Chunk, allowance: int) -> bool:
        trials, left = self._programs.advance(chunk.trials, chunk.problem, np.int32(allowance))
        has_ended = bool(np.asarray(left).min() > 0)  # This raises any error of the slice.
        chunk.trials = trials
        return has_ended


class _Programs:
    """`begin`, `advance` and `finishes`, compiled for any call of one shape.

    Attributes:
        allowance: The work that fills a slice, as far as is known.
    """

    def __init__(self, program: Program, inputs: Inputs, placement: Placement) -> None:
        self.program, objective = program, program.objective
        self.allowance, self.quickest_slice = 1, math.inf

        def begin(inputs: Inputs, span: Array) -> tuple[Packed, Problem]:
            if placement.mesh:
                span = span.at[0].add(program.plan.size * lax.axis_index(AXIS))
            return program.begin(inputs, span)

        def advance(vmapped: int) -> Callable[..., Any]:
            def one_slice(trials: Packed, problem: Problem, allowance: Array) -> Any:
                trials, left = program.loop(vmapped).run(trials, problem, allowance)
                return trials, jnp.atleast_1d(jnp.asarray(left))

            return guarded(one_slice)

        def finishing(with_gradient: bool) -> Any:
            finish = guarded(functools.partial(program.finish, with_gradient=with_gradient))
            return placement.spread(finish, (STACKS, EVERYWHERE), ROWS).lower(trials, problem)

        example: Any = placement.typed((inputs._replace(data=[]), np.zeros(3, np.int32)))
        spread = placement.spread(guarded(begin), EVERYWHERE, (STACKS, EVERYWHERE))
        beginning = spread.trace(*example)
        trials = placement.typed(beginning.out_info[0], STACKS)
        problem = placement.typed(beginning.out_info[1]).replace(data=types_of(inputs.data))
        lowered = [beginning.lower(), *map(finishing, [True, False][: 1 + objective.can_raise])]
        others = on_threads(1, lambda one: compile_one(one, placement.platform), lowered)
        spread_loop = functools.partial(
            placement.spread,
            inward=(STACKS, EVERYWHERE, EVERYWHERE),
            outward=(STACKS, ROWS),
            # A slice that fails is to leave its trials behind.
            donate_argnums=() if objective.can_raise else (0,),
        )
        # `vmap` serves to share the dispatch of operations, and one kernel has none.
        is_cheap = suits_one_kernel(objective.jaxpr, objective.footprint, placement)
        with_kernel = spread_loop(as_kernel(advance(vmapped=1))) if is_cheap else None
        usual, example = spread_loop(advance(program.plan.vmapped)), (trials, problem, np.int32(1))
        self.advance = compile_either(with_kernel, usual, example, placement.platform)()
        self.begin, *self.finishes = (one.result() for one in others)
        self.memory = max(map(working_memory, (self.advance, self.finishes[0])))

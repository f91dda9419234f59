"""The solver and the objective in one compiled loop, to be run from Python in short slices."""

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

from esta_jax.engine.program import Program
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Setting, Trial
from esta_jax.inputs.call import Call, Inputs
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.xla import callbacks
from esta_jax.xla.compiling import compile_loop, compile_one, fits_one_kernel, guarded
from esta_jax.xla.packing import Packed
from esta_jax.xla.placement import AXIS, EVERYWHERE, ROWS, STACKS, Placement, types_of
from esta_jax.xla.plan import working_memory
from esta_jax.xla.stores.cache import programs, signature
from esta_jax.xla.threads import on_threads

# Compiled code cannot be interrupted, so it returns to Python about this often.
_SLICE_SECONDS = 0.1
# A large state makes each call dear. Slices then grow to outweigh that, up to this length.
_LONGEST_SLICE_SECONDS = 0.5
# An objective that holds more numbers for a point gains more from XLA's libraries than it loses.
_ONE_KERNEL_FOOTPRINT = 8192
# For how long a slice that failed is taken again batch by batch, to keep what it had found.
_RETRACE_SECONDS = 5.0


def is_cheap(objective: Objective, placement: Placement) -> bool:
    """Whether the objective is best compiled as one kernel."""
    is_small = objective.footprint <= _ONE_KERNEL_FOOTPRINT and not placement.has_traffic
    return is_small and fits_one_kernel(objective.jaxpr, placement.platform)


@dataclasses.dataclass
class Block:
    trials: Packed
    setting: Setting


class FusedPrograms:
    """Begin, advance and finish a block of `size` trials of one call. It takes `memory` bytes."""

    is_compiling = False

    def __init__(self, call: Call[Objective], trials: int, placement: Placement, most: int) -> None:
        """For this process's `trials`, at `most` so many on a device. The arrays are in place."""
        objective, inputs = call.objective, call.inputs
        blueprint = dataclasses.replace(call.blueprint, trials=trials)
        shardings = tuple(array.sharding for array in inputs.data)
        self._slices: _Slices = programs.get(
            (objective, blueprint, placement, most, signature(inputs), shardings),
            lambda: _Slices(
                Program(objective, blueprint, inputs, placement, most), inputs, placement
            ),
        )
        self._inputs, self.placement, self.size = inputs, placement, self._slices.size
        self.is_one_kernel, self.memory = self._slices.is_one_kernel, self._slices.memory

    @property
    def stepper(self) -> Stepper:
        return self._slices.program.stepper

    def begin(self, first: int, stop: int, reserve: int, trials: Trial | None = None) -> Block:
        """The trials from `first` on, or these. They pause with less than `reserve` to spend."""
        fresh, setting = self._slices.begin(self._inputs, first, stop, reserve)
        return Block(fresh if trials is None else self._slices.restore(trials), setting)

    def advance(self, block: Block) -> bool:
        """One slice, and whether no trial is running after it. A failure loses little."""
        try:
            with callbacks.explaining():
                block.trials, ended = self._slices.advance(block.trials, block.setting)
        except callbacks.ObjectiveError:
            deadline, ended = time.monotonic() + _RETRACE_SECONDS, False
            with contextlib.suppress(*callbacks.RUNTIME_ERRORS):
                while not ended and time.monotonic() < deadline:
                    block.trials, ended = self._slices.step(block.trials, block.setting)
            raise
        return ended

    def finish(self, block: Block) -> Result:
        return self._slices.finish(block.trials, block.setting)

    def fetch(self, block: Block) -> Trial:
        """A copy on the host, with a row for each trial."""
        return self._slices.program.packer.unpack([np.array(stack) for stack in block.trials])


class _Slices:
    """The compiled programs of a block, which has one group on each device.

    Every device has a loop and a stopping test of its own, so nothing passes between them.
    """

    def __init__(self, program: Program, inputs: Inputs, placement: Placement) -> None:
        """`inputs.data` is in place."""
        self.program, self.placement, objective = program, placement, program.objective
        self.size, self.can_raise = program.plan.size * placement.shares, objective.can_raise
        self._allowance, self._quickest_slice = 1, math.inf

        def begin(inputs: Inputs, span: Array, reserve: Array) -> tuple[Packed, Setting]:
            if placement.mesh:
                span = span.at[0].add(program.plan.size * lax.axis_index(AXIS))
            trials, setting = program.begin(inputs, span)
            return trials, setting.replace(reserve=reserve)

        def advance(width: int) -> Callable[..., Any]:
            def one_slice(trials: Packed, setting: Setting, allowance: Array) -> Any:
                trials, left = program.loop(width).advance(trials, setting, allowance)
                return trials, jnp.atleast_1d(jnp.asarray(left))

            return guarded(one_slice)

        def finishing(with_gradient: bool) -> Any:
            finish = guarded(functools.partial(program.finish, with_gradient=with_gradient))
            return placement.spread(finish, (STACKS, EVERYWHERE), ROWS).lower(trials, setting)

        example = placement.typed(self._beginning(inputs, 0, 0, 0))
        beginning = placement.spread(guarded(begin), EVERYWHERE, (STACKS, EVERYWHERE)).trace(
            *example
        )
        trials, setting = beginning.out_info
        trials = placement.typed(trials, STACKS)
        setting = placement.typed(setting).replace(data=types_of(inputs.data))
        lowered = [
            beginning.lower(),
            finishing(True),
            *([finishing(False)] if self.can_raise else []),
        ]
        others = on_threads(1, lambda one: compile_one(one, placement.platform), lowered)
        self._advance, self.is_one_kernel = compile_loop(
            # Lanes serve to share the dispatch of operations, and one kernel has none.
            advance(width=1),
            (trials, setting, np.int32(1)),
            placement.platform,
            otherwise=advance(program.plan.width),
            fuse=is_cheap(objective, placement),
            in_place=not self.can_raise,  # A slice that fails is to leave its trials behind.
            jit=functools.partial(
                placement.spread,
                inward=(STACKS, EVERYWHERE, EVERYWHERE),
                outward=((STACKS, ROWS), ROWS),
            ),
        )
        self._begin, self._finish, *self._finish_without_gradient = (o.result() for o in others)
        self.memory = max(map(working_memory, (self._advance, self._finish)))

    def begin(self, inputs: Inputs, first: int, stop: int, reserve: int) -> tuple[Packed, Setting]:
        """The trials from `first` on. They pause once less than `reserve` is left to spend."""
        trials, setting = self._begin(*self._beginning(inputs, first, stop, reserve))
        return trials, setting.replace(data=inputs.data)

    def advance(self, trials: Packed, setting: Setting) -> tuple[Packed, bool]:
        """One slice, which may use `trials` up, and whether none of them is running after it."""
        allowance, began = self._allowance, time.perf_counter()
        trials, ended = self._slice(trials, setting, allowance)
        if ended:
            return trials, True
        seconds = time.perf_counter() - began
        self._quickest_slice = min(self._quickest_slice, seconds)
        wanted = np.clip(20 * self._quickest_slice, _SLICE_SECONDS, _LONGEST_SLICE_SECONDS)
        self._allowance = int(np.clip(allowance * min(8, wanted / seconds), 4, 2**30))
        return trials, False

    def step(self, trials: Packed, setting: Setting) -> tuple[Packed, bool]:
        """`advance` by a single batch."""
        return self._slice(trials, setting, 1)

    def finish(self, trials: Packed, setting: Setting) -> Result:
        """If the gradient fails at the best point, its norm is NaN."""
        try:
            return jax.device_get(self._finish(trials, setting))
        except callbacks.RUNTIME_ERRORS as error:
            if callbacks.as_failure(error) is None or not self.can_raise:
                raise
        return jax.device_get(self._finish_without_gradient[0](trials, setting))

    def restore(self, trials: Trial) -> Packed:
        return self.placement.put(self.program.packer.pack(trials), STACKS)

    def _slice(self, trials: Packed, setting: Setting, allowance: int) -> tuple[Packed, bool]:
        (trials, left), _ = self._advance(trials, setting, np.int32(allowance))
        return trials, bool(np.asarray(left).min() > 0)

    @staticmethod
    def _beginning(inputs: Inputs, first: int, stop: int, reserve: int) -> tuple[Any, ...]:
        """Without the user's arrays, which would only be copied."""
        span, spare = np.array([first, stop], np.int32), np.asarray(reserve, inputs.max_evals.dtype)
        return inputs._replace(data=[]), span, spare

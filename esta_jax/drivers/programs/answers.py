"""An objective's own programs: one for values and one for gradients."""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from esta_jax.drivers.programs.fused import is_cheap
from esta_jax.engine import answering
from esta_jax.engine.pausing import ROWS, TRIALS, Outline
from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.xla import callbacks
from esta_jax.xla.compiling import compile_small, guarded
from esta_jax.xla.placement import Placement, types_of
from esta_jax.xla.plan import working_memory
from esta_jax.xla.stores.cache import programs, signature
from esta_jax.xla.stores.executables import feed
from esta_jax.xla.threads import in_background


class Answers:
    """They are traced on the caller's thread, under its settings, and compiled side by side.

    Attributes:
        programs: For values, and for gradients if there are any. Each returns its table first.
    """

    def __init__(self, call: Call[Objective], outline: Outline, placement: Placement) -> None:
        objective, self._solver = call.objective, call.blueprint.solver
        self._objective, self._outline, self._placement = objective, outline, placement
        self.can_raise, self.is_cheap = objective.can_raise, is_cheap(objective, placement)
        self._header = np.zeros((outline.capacity + 1, 4), np.int32)
        self._queue = jax.ShapeDtypeStruct(outline.queue_shape, call.blueprint.layout.dtype)
        self._data = types_of(call.inputs.data)
        self._forward: Future[Any] | None = None
        # Gradients take the longer to compile, and are needed from the second batch on.
        self.programs: list[Future[Any]] = []
        if objective.mode is not None:
            self.programs.append(
                self._started(answering.gradients(objective, outline, self._solver))
            )
        self.programs.insert(0, self._started(answering.values(objective, outline)))

    @functools.cached_property
    def memory(self) -> int:
        """The bytes that the larger program takes."""
        return max(working_memory(program.result()) for program in self.programs)

    def table(self, program: Callable[..., Any], *arguments: Any) -> jax.Array:
        """A failure is raised here, and not by the step that would use its state up on it."""
        if not self.can_raise:
            return program(*arguments)[0]
        with callbacks.explaining():
            return program(*arguments)[0].block_until_ready()

    def gradients_at(
        self,
        x: np.ndarray,
        prices: np.ndarray,
        wanted: np.ndarray,
        data: list[Any],
        inherit: Callable[..., Any],
    ) -> np.ndarray:
        """At one point of each trial. Forward mode mends NaN, and a failure leaves it."""
        outline, header = self._outline, self._header.copy()
        header[:-1, ROWS], header[-1, TRIALS] = wanted, outline.capacity
        marks = np.ones((len(x), outline.rows), x.dtype)
        queue = np.hstack([np.tile(x, outline.rows), marks, prices])
        arrays = [feed(array, self._placement.device) for array in (header, queue)]

        def from_program(program: Future[Any]) -> np.ndarray:
            try:
                table = np.asarray(self.table(program.result(), *arrays, data))
            except callbacks.ObjectiveError:
                return np.full_like(x, np.nan)
            slopes = table[:, 0, 1 + outline.levels :].reshape(len(x), -1, outline.size)
            if not self._solver._takes_jacobian:
                return slopes[:, 0]
            weights = prices[..., None]  # The multipliers.
            return slopes[:, 0] + np.sum(weights * np.where(weights != 0, slopes[:, 1:], 0), 1)

        gradients = from_program(self.programs[1])
        if np.isnan(gradients[wanted]).any() and (forward := inherit(self._mending)()):
            return np.where(np.isnan(gradients), from_program(forward), gradients)
        return gradients

    def _mending(self) -> Future[Any] | None:
        objective = self._objective
        is_reverse = objective.mode == "reverse" and self._outline.slopes == self._outline.size
        if not self._forward and is_reverse and objective.has_forward_mode:
            self._forward = self._started(
                answering.forward_gradients(objective, self._outline, self._solver)
            )
        return self._forward

    def _started(self, answer: answering.Answering) -> Future[Any]:
        example = *self._placement.typed((self._header, self._queue)), self._data
        # Batches serve to share the dispatch of operations, and one kernel has none.
        singly = guarded(functools.partial(answer, way="singly")) if self.is_cheap else None
        platform = self._placement.platform
        usual = guarded(
            functools.partial(answer, way="in parts" if platform == "cpu" else "at once")
        )
        return in_background(compile_small(singly, example, platform, usual))


def answers_for(call: Call[Objective], outline: Outline, placement: Placement) -> Answers:
    """Those for any such call of this objective, compiled once. Its arrays are in place."""
    shapes = outline.queue_shape, outline.table_shape(False), outline.table_shape(True)
    solver, data = type(call.blueprint.solver), signature(call.inputs.data)
    key: Any = call.objective, solver, shapes, placement, data
    return programs.get(key, lambda: Answers(call, outline, placement))

"""An objective's own programs: one for values and one for gradients.

They take flat vectors and never a solver's state, so a new objective compiles nothing else.
"""

import functools
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax import Array

from esta_jax.core.evaluation import Derivatives, Evaluation
from esta_jax.engine.evaluating import AtPoint, evaluate
from esta_jax.engine.group import Request
from esta_jax.engine.trial import Shapes
from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.xla import callbacks
from esta_jax.xla.compiling import as_kernel, compile_either, compile_one, guarded, suits_one_kernel
from esta_jax.xla.placement import Placement, types_of
from esta_jax.xla.plan import working_memory
from esta_jax.xla.settings import inherited
from esta_jax.xla.stores.cache import programs, signature
from esta_jax.xla.stores.executables import feed
from esta_jax.xla.threads import in_background

# The operations of a batch whose code, even unoptimized, takes less time than its dispatch.
_LIGHT = 40_000
# The most numbers in a Jacobian that a fit's program hands out with every batch.
_MOST_HANDED_OUT = 2**14


def serves_fit(call: Call[Objective], placement: Placement) -> bool:
    """Whether a fit's polish and errors can use the search's programs, through `at`.

    An accelerator would evaluate every row of every trial for the one point.
    """
    traits, is_on_cpu = call.static.traits, placement.platform == "cpu" and placement.is_one_device
    if not (is_on_cpu and traits.is_stepped and traits.derivatives == "gauss_newton"):
        return False
    return call.objective.residuals * call.static.layout.size <= _MOST_HANDED_OUT


class ObjectivePrograms:
    """They are traced on the caller's thread, under its settings, and compiled side by side.

    Attributes:
        compiling: By whether they give gradients.
    """

    def __init__(
        self, call: Call[Objective], shapes: Shapes, capacity: int, placement: Placement
    ) -> None:
        self._objective, self._traits = call.objective, call.static.traits
        self._shapes, self._placement, self._data = shapes, placement, types_of(call.inputs.data)
        self._can_raise, self._inherit = call.objective.can_raise, inherited()
        self._is_lone, self._serves_fit = call.static.trials == 1, serves_fit(call, placement)
        like: Any = jax.ShapeDtypeStruct
        self._request = Request(
            like((capacity, shapes.rows(), shapes.size), shapes.dtype),
            like((capacity, shapes.rows()), bool),
            like((capacity, shapes.weights), shapes.dtype) if shapes.weights else None,
            like((capacity,), np.int32) if call.groups else None,
        )
        self.compiling: dict[bool, Future[Any]] = {}
        if call.objective.mode is not None:  # They take the longer to compile.
            self.compiling[True] = self._started(self._with(self._traits.derivatives), True)
        self.compiling[False] = self._started(self._with(None), False)

    @functools.cached_property
    def memory(self) -> int:
        """The bytes that the larger program takes."""
        return max(working_memory(program.result()) for program in self.compiling.values())

    def evaluate(self, gradient: bool, request: Request, data: list[Any]) -> Evaluation:
        return self._run(self.compiling[gradient], request, data)[0]

    def at(self, x: np.ndarray, gradient: bool, data: list[Any], group: int) -> tuple[Any, Any]:
        """The value at one point. With `gradient`, also the residuals and their Jacobian there."""
        points, wanted, _, groups = self._request
        request = Request(
            np.full(points.shape, x, points.dtype),
            np.arange(wanted.size).reshape(wanted.shape) == 0,
            groups=groups and np.full(groups.shape, group, groups.dtype),
        )
        tables, details = self._run(self.compiling[gradient], request, data)
        return np.asarray(tables.value)[0, 0], details

    def gradients_at(self, answers: Request, data: list[Any]) -> np.ndarray:
        """The Lagrangian's, where each trial has one point and no rows. Forward mode mends NaN."""
        (x, is_wanted, weights, _), rows = answers, self._shapes.rows()
        request = answers._replace(
            points=np.repeat(x[:, None], rows, 1),
            wanted=is_wanted[:, None] & (np.arange(rows) == 0),
        )
        request = feed(request, self._placement.device)

        def from_program(program: Future[Any]) -> np.ndarray:
            try:
                tables, _ = self._run(program, request, data)
            except callbacks.ObjectiveError:
                return np.full_like(x, np.nan)
            found = jax.tree.map(lambda table: np.asarray(table)[:, 0], tables)
            return found.gradient if found.jacobian is None else found.combined(1, weights)

        gradients = from_program(self.compiling[True])
        if np.isnan(gradients[is_wanted]).any() and self._inherit(lambda: self._forward)():
            return np.where(np.isnan(gradients), from_program(self._forward), gradients)
        return gradients

    def _run(self, program: Future[Any], request: Request, data: list[Any]) -> Any:
        """A failure is raised here, and not by the step that would use its state up on it."""
        if not self._can_raise:
            return program.result()(request, data)
        with callbacks.explaining():
            return jax.block_until_ready(program.result()(request, data))

    def _with(self, derivatives: Derivatives | None) -> AtPoint:
        def at_point(x: Array, weights: Any, data: list[Any]) -> tuple[Evaluation, Any]:
            if derivatives and self._serves_fit:
                return self._objective.with_gauss_newton(x, data)
            merit = functools.partial(self._traits.merit, weights)
            return self._objective.evaluation(x, data, derivatives, merit), None

        return at_point

    @functools.cached_property
    def _forward(self) -> Any:
        """The program for gradients in forward mode, in which a branch not taken makes no NaN."""
        objective, traits = self._objective, self._traits

        def at_point(x: Array, weights: Any, data: list[Any]) -> tuple[Evaluation, Any]:
            merit = functools.partial(traits.merit, weights)
            return Evaluation(None, objective.forward_gradient(x, data, merit)), None

        is_reverse = objective.mode == "reverse" and traits.derivatives == "gradient"
        return self._started(at_point, True) if is_reverse and objective.has_forward_mode else None

    def _started(self, at_point: AtPoint, gradient: bool) -> Future[Any]:
        objective, placement, rows = self._objective, self._placement, self._shapes.rows(gradient)

        def program(way: Any) -> Any:
            return guarded(functools.partial(evaluate, objective, at_point, rows, way))

        example, platform = (placement.typed(self._request), self._data), placement.platform
        # A lone trial of a light objective is over sooner than good code for it is compiled.
        # That is not so for a fit's Jacobians, which are its main work.
        derivatives = self._traits.derivatives if gradient else None
        passes = self._shapes.size if derivatives == "jacobian" else 1
        is_light = rows * passes * objective.operations <= _LIGHT and derivatives != "gauss_newton"
        if self._is_lone and platform == "cpu" and is_light:
            lowered = jax.jit(program("at once")).lower(*example)
            return in_background(lambda: compile_one(lowered, platform, is_rare=True))

        # Batches serve to share the dispatch of operations, and one kernel has none.
        is_cheap = suits_one_kernel(objective.jaxpr, objective.footprint, placement)
        singly = jax.jit(as_kernel(program("singly"))) if is_cheap else None
        usual = jax.jit(program("in parts" if platform == "cpu" else "at once"))
        return in_background(compile_either(singly, usual, example, platform))


def objective_programs(
    call: Call[Objective], shapes: Shapes, capacity: int, placement: Placement
) -> ObjectivePrograms:
    """Those for any such call of this objective, compiled once. Its arrays are in place."""
    traits, data = call.static.traits, signature(call.inputs.data)
    sizes = capacity, call.static.trials == 1, shapes.rows(False), shapes.rows(True), shapes.weights
    key = (
        call.objective,
        traits.derivatives,
        traits.merit,
        sizes,
        placement,
        data,
        bool(call.groups),
    )
    return programs.get(key, lambda: ObjectivePrograms(call, shapes, capacity, placement))

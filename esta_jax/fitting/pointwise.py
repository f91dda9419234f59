"""A traced objective at one point after another, as a fit's polish and errors need it."""

import copy
import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from esta_jax.inputs.call import Call, of_group
from esta_jax.inputs.objective import Objective
from esta_jax.runners.chunks import in_place
from esta_jax.runners.objective_programs import ObjectivePrograms, serves_fit
from esta_jax.runners.routes import is_inside
from esta_jax.runners.stepped import SteppedRunner
from esta_jax.xla import callbacks
from esta_jax.xla.placement import Placement
from esta_jax.xla.settings import inherited
from esta_jax.xla.threads import in_background


def on_the_host(call: Call[Any]) -> Any:
    """The function of this call, as `HostModel` takes it."""
    return Pointwise(call) if isinstance(call.objective, Objective) else call.objective


class Pointwise:
    """It uses the search's own programs where they serve, so that the model is compiled less often.

    Its methods take NumPy arrays, and return them in float64.
    """

    def __init__(self, call: Call[Objective]) -> None:
        self._call, self._objective = call, call.objective
        self._group: Any = None
        self.has_forward_mode = call.objective.has_forward_mode

    def of_group(self, group: Any) -> "Pointwise":
        """That of one group of a call that has several."""
        own = copy.copy(self)
        own._group, own._search = np.int32(group), self._search
        return own

    def prepare(self) -> list[Future[Any]]:
        """Compile a Jacobian of its own, if it needs one, while the search runs. JAX keeps it."""
        call = self._call
        if is_inside(call) or not self.has_forward_mode or serves_fit(call, self._placement):
            return []
        x = np.zeros(call.static.layout.size, call.static.layout.dtype)
        lowered = self._objective.linearized_safely.lower(x, call.inputs.data)
        return [in_background(inherited()(lowered.compile))]

    def measure(self, x: np.ndarray) -> np.ndarray:
        """The value, and then those of any constraints."""
        if self._search:
            return np.array([self._as_searched(x, gradient=False)[0]], float)
        return np.hstack(jax.tree.leaves(self._run(self._objective.measure_safely, x)))

    def linearized(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their transposed Jacobian."""
        if self._search:
            residuals, jacobian = self._as_searched(x, gradient=True)[1]
            return np.asarray(residuals, float), np.asarray(jacobian, float)
        _, details, jacobian = self._run(self._objective.linearized_safely, x)
        return details.residuals, jacobian

    def residuals(self, x: np.ndarray) -> np.ndarray:
        if self._search:
            return self.linearized(x)[0]
        return self._run(self._objective.evaluate_safely, x)[2].residuals

    def hessian(self, x: np.ndarray, scales: np.ndarray, multipliers: Any) -> Any:
        return self._run(self._objective.hessian_safely, x, scales, multipliers)

    def constraints(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._run(self._objective.constraints_safely, x)

    @functools.cached_property
    def _placement(self) -> Placement:
        return Placement.of(self._call.controls.devices, self._call.inputs.data)

    @functools.cached_property
    def _search(self) -> tuple[ObjectivePrograms, list[Any]] | None:
        """The search's programs and their data, if they serve."""
        if not serves_fit(self._call, self._placement):
            return None
        call = in_place(self._call, self._placement)
        return SteppedRunner(call, self._placement, call.static.trials).objective, call.inputs.data

    def _as_searched(self, x: np.ndarray, gradient: bool) -> tuple[Any, Any]:
        assert self._search is not None
        programs, data = self._search
        return programs.at(x, gradient, data, self._group)

    def _run(self, program: Callable[..., Any], *vectors: np.ndarray | None) -> Any:
        rounded = [None if v is None else v.astype(self._call.static.layout.dtype) for v in vectors]
        with callbacks.explaining():
            found = program(*rounded, of_group(self._call.inputs.data, self._group))
            return jax.tree.map(lambda array: np.asarray(array, float), found)

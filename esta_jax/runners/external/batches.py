"""One trial of a solver's own programs, turned from batch to batch for answers from Python."""

from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax.core.evaluation import Evaluation
from esta_jax.engine.finish import laid_out
from esta_jax.engine.group import Paused
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Trial
from esta_jax.inputs.call import Call, Inputs
from esta_jax.results.result import Result
from esta_jax.runners.solver_programs import solver_programs
from esta_jax.xla.placement import Placement
from esta_jax.xla.threads import check_not_forked


class Request(NamedTuple):
    """The points that a trial waits for. There are none once it has ended.

    Attributes:
        gradient_cost: As a `Kind` has it. If it is not 0, derivatives are wanted too.
        spares: The last so many points are only there to fill the batch.
    """

    points: np.ndarray
    gradient_cost: int
    status: int
    nit: int
    spares: int


class Batches:
    """No state is used up, so Ctrl-C cannot lose one, and a snapshot costs nothing.

    An *answer* is a point's row of `Evaluation.as_table`.

    Attributes:
        columns: The numbers of an answer that one call gives: the value, and the constraints'.
        width: Those, and any derivatives.
    """

    def __init__(self, call: Call[Any], has_gradient: bool) -> None:
        static = self.static = call.static.with_features(has_gradient=has_gradient)
        self._programs = solver_programs(static, call.inputs, 1, Placement.beside_python())
        shapes = self.shapes = self._programs.shapes
        self._at_point = [
            Evaluation.shapes(shapes.size, shapes.constraints, derivatives, shapes.dtype)
            for derivatives in (None, static.traits.derivatives if has_gradient else None)
        ]
        self.columns, self.width = (sum(a.size for a in jax.tree.leaves(e)) for e in self._at_point)
        for program in self._programs.compiling.values():
            if call.controls.max_time is not None:  # Compilation is not to count.
                program.result()

    @property
    def stepper(self) -> Stepper:
        return self._programs.stepper

    def begin(self, inputs: Inputs, number: int, trial: Trial | None = None) -> Paused:
        """Trial `number`, from its start or from where `trial` is."""
        trials = jax.tree.map(lambda leaf: np.asarray(leaf)[None], trial)
        return self._programs.begin(inputs, (number, number + 1, 0, number + 1), trials)

    def advance(
        self, now: Paused, answers: np.ndarray | None = None, costs: np.ndarray | None = None
    ) -> tuple[Paused, Request]:
        """Tell the last request's answers and what each cost, if any, and get the next request."""
        check_not_forked()
        programs, kinds, reply = self._programs, self.shapes.kinds, None
        place: Any = programs.due(np.asarray(now.header))
        if answers is not None:
            reply = self._reply(kinds[place].gradient, _wanted(now), answers, costs)
        while True:
            now, reply = programs.step(place, now, reply), None
            header = np.asarray(now.header)
            place, (_, asked, status, nit) = programs.due(header), header[0].tolist()
            if asked or place is None:
                break
        points = np.asarray(now.request.points)[0, _wanted(now)]
        cost = asked and kinds[place].gradient_cost
        return now, Request(points, cost, status, nit, self.static.spares)

    def result(self, now: Paused, gradient: np.ndarray | None) -> tuple[Result, np.ndarray]:
        """The result so far, and its flat `x`."""
        flat = jax.tree.map(lambda leaf: leaf[0, ...], self._programs.finish(now, gradient)[0])
        return laid_out(flat, self.static.layout), flat.x

    def weights(self, now: Paused, is_final: bool) -> Any:
        """Those of the solver's merit function, in this batch or at its answer."""
        if not self.shapes.weights:
            return None
        return np.asarray(self._programs.finish(now)[1] if is_final else now.request.weights)[0]

    def fetch(self, now: Paused) -> Trial:
        return jax.tree.map(lambda leaf: leaf[0, ...], self._programs.fetch(now))

    def _reply(
        self, gradient: bool, rows: np.ndarray, answers: np.ndarray, costs: Any
    ) -> list[Any]:
        table = np.zeros((self.shapes.rows(gradient), self.width), self.shapes.dtype)
        paid = np.zeros(len(table), np.int32)
        with np.errstate(over="ignore"):
            table[rows, : answers.shape[1]], paid[rows] = answers, costs
        fields = [*jax.tree.leaves(self._at_point[gradient].from_table(table)), paid]
        return self._programs.feed([field[None] for field in fields])


def _wanted(now: Paused) -> np.ndarray:
    return np.flatnonzero(np.asarray(now.request.wanted))

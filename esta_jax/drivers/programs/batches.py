"""One trial of a solver's own programs, turned from batch to batch for answers from Python."""

from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax.drivers.programs.steps import NEVER, Paused, steps_for
from esta_jax.engine.pausing import NOTHING, Grouping, laid_out
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Trial, reserve_of
from esta_jax.inputs.call import Call, Inputs
from esta_jax.results.result import Result
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import check_memory
from esta_jax.xla.threads import check_not_forked


class Request(NamedTuple):
    """The points that a trial waits for. There are none once it has ended.

    Attributes:
        price: As a `Kind` has it. If it is not 0, derivatives are wanted too.
        spares: The last so many points are only there to fill the batch.
    """

    points: np.ndarray
    price: int
    status: int
    nit: int
    spares: int


class BatchPrograms:
    """No state is used up, so Ctrl-C cannot lose one, and a snapshot costs nothing.

    Attributes:
        columns: The numbers that one call gives: the value, and the levels.
        width: Those, and any derivatives.
        workers: Batches are filled to a multiple of this.
        needs_residuals: Whether a known value saves no call at a point that needs derivatives.
        reserve: As a `Setting` has it.
    """

    def __init__(self, call: Call[Any], has_gradient: bool) -> None:
        blueprint, placement = call.blueprint.for_python(has_gradient), Placement.beside_python()
        self._spares, self.needs_residuals = blueprint.spares, blueprint.solver._takes_matrix
        self.workers = blueprint.workers
        self._steps = steps_for(blueprint, call.inputs, has_gradient, Grouping(1), placement.device)
        self.layout, outline = blueprint.layout, self._steps.outline
        self.columns, self.reserve = 1 + outline.levels, reserve_of(outline.kinds)
        self.width = self.columns + has_gradient * outline.slopes
        check_memory(self._steps.load().peak, placement)
        is_timed = call.controls.max_time is not None  # Compilation is not to count.
        started = self._steps.prefetch(waits_for_all=is_timed)
        for program in started * is_timed:
            program.result()

    @property
    def stepper(self) -> Stepper:
        return self._steps.stepper

    def begin(self, inputs: Inputs, number: int, trial: Trial | None = None) -> Paused:
        """Trial `number`, from its start or from where `trial` is."""
        begun = self._steps.begin(inputs, (number, number + 1, 0, NEVER))
        if trial is None:
            return begun
        return self._steps.restore(begun, jax.tree.map(lambda leaf: np.asarray(leaf)[None], trial))

    def swap(
        self, now: Paused, answers: np.ndarray | None = None, costs: np.ndarray | None = None
    ) -> tuple[Paused, Request]:
        """Tell the last request's answers and what each cost, if any, and get the next request."""
        check_not_forked()
        steps, outline, table = self._steps, self._steps.outline, None
        place = int(np.asarray(now.header)[-1, 0])
        if answers is not None:
            filled = np.zeros(outline.table_shape(outline.kinds[place].gradient), self.layout.dtype)
            wanted, columns = self._wanted(now), min(answers.shape[1], filled.shape[2] - 1)
            with np.errstate(over="ignore"):
                filled[0, wanted, :columns], filled[0, wanted, -1] = answers[:, :columns], costs
            table = steps.feed(filled)
        while True:
            now, table = steps.step(place, now, table), None
            (_, rows, status, nit), (place, *_) = np.asarray(now.header).tolist()
            if rows or place == NOTHING:
                break
        points = np.asarray(now.queue)[0, : rows * outline.size].reshape(rows, outline.size)
        points = points[self._wanted(now)] if rows else points
        return now, Request(points, rows and outline.kinds[place].price, status, nit, self._spares)

    def _wanted(self, now: Paused) -> np.ndarray:
        outline = self._steps.outline
        return np.flatnonzero(
            np.asarray(now.queue)[0, outline.rows * outline.size :][: outline.rows]
        )

    def result(self, now: Paused, gradient: np.ndarray | None) -> tuple[Result, np.ndarray]:
        """The result so far, and its flat `x`."""
        flat = jax.tree.map(lambda leaf: leaf[0, ...], self._steps.finish(now, gradient)[0])
        return laid_out(flat, self.layout), flat.x

    def prices(self, now: Paused, is_final: bool) -> np.ndarray:
        """The vector by which the solver weighs the constraints, in this batch or at its answer."""
        if is_final:
            return self._steps.finish(now)[1][0]
        return np.asarray(now.queue)[0, -self._steps.outline.prices :]

    def fetch(self, now: Paused) -> Trial:
        return jax.tree.map(lambda leaf: leaf[0, ...], self._steps.fetch(now))

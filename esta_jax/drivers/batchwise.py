"""The driver for `jit=False`: the trials one after another, with every value from Python."""

import jax
import numpy as np

from esta_jax.core.status import RUNNING
from esta_jax.drivers import workers
from esta_jax.drivers.gathering import stacked
from esta_jax.drivers.open_trial import OpenTrial, snapshot
from esta_jax.drivers.programs.batches import BatchPrograms
from esta_jax.drivers.supervisor import Supervisor
from esta_jax.inputs.call import Call
from esta_jax.inputs.plain_calls import Map
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.results.result import Result
from esta_jax.storage.checkpoint import Saved
from esta_jax.storage.identity import alike


def run(call: Call[PythonObjective]) -> Result:
    """All trials, as NumPy arrays."""
    has_gradient = call.objective.jac is not None and call.inputs.limits is None
    with Supervisor(call, "a Python function" + " with jac" * has_gradient) as supervisor:
        programs = BatchPrograms(call, has_gradient or call.blueprint.solver._takes_matrix)
        saved = supervisor.load(lambda: programs.stepper)
        is_repeatable = not call.blueprint.layout.seeds
        if supervisor.checkpoint and saved and is_repeatable and not _is_same_problem(call, saved):
            raise supervisor.checkpoint.refuse_problem()
        numbers = range(call.blueprint.trials)
        trials = [OpenTrial(programs, call, number, saved) for number in numbers]
        return supervisor.complete(_Run(call, trials, has_gradient, supervisor))


class _Run:
    def __init__(
        self,
        call: Call[PythonObjective],
        trials: list[OpenTrial],
        has_gradient: bool,
        supervisor: Supervisor,
    ) -> None:
        self._objective, self._controls, self._trials = call.objective, call.controls, trials
        self._has_gradient, self._supervisor = has_gradient, supervisor

    def snapshot(self) -> Saved:
        return snapshot(self._trials)

    def result(self, is_final: bool) -> Result:
        gradient_at = self._objective.gradients if self._has_gradient and is_final else None
        return self._joined([trial.result(gradient_at) for trial in self._trials])

    def _joined(self, results: list[Result]) -> Result:
        """Without a `jac`, the derivatives of a fit were differences, and so calls of `fun`."""
        result = stacked(results)
        if self._objective.has_jac:
            return result
        return result.replace(nfev=result.nfev + result.ngev, ngev=0 * result.ngev)

    def search(self) -> None:
        supervisor, has_callback = self._supervisor, self._controls.callback is not None
        seen = [trial.result() for trial in self._trials] if supervisor.wants_results else []
        with workers.mapping(self._controls.workers) as mapper:
            for number, trial in enumerate(self._trials):
                self._objective.begin_trial()
                while not trial.ended:
                    nit = trial.request.nit
                    self._answer(trial, mapper)
                    is_news = trial.ended or (has_callback and trial.request.nit > nit)
                    is_settled = trial.ended or trial.request.status == RUNNING
                    if seen and is_settled and (is_news or supervisor.looking.due):
                        with supervisor.looking.doing():
                            seen[number] = trial.result()
                        supervisor.see(self._joined(seen))
                    if supervisor.says_stop:
                        return

    def _answer(self, trial: OpenTrial, mapper: Map) -> None:
        """Answer the waiting points. Those that are paid for are kept, whatever happens next."""
        supervisor, rows = self._supervisor, trial.waiting
        tables: list[np.ndarray] = []
        points, price = trial.request[:2]
        if price and len((known := trial.recalled())[0]):
            slopes = self._objective.slopes(points[known[0]], mapper)
            trial.tell(known[0], np.hstack([known[1], slopes]))
            return

        def hand_in() -> None:
            nonlocal rows
            if tables:
                answers = np.concatenate(tables)
                told, rows = rows[: len(answers)], rows[len(answers) :]
                tables.clear()
                if price:
                    answers = np.hstack([answers, self._objective.slopes(points[told], mapper)])
                trial.tell(told, answers)

        try:
            for table in self._objective.measure(points[rows], mapper):
                tables.append(table)
                if supervisor.checkpoint and supervisor.saving.due:
                    hand_in()
                    supervisor.save(self)
                if supervisor.says_stop:
                    break
        finally:
            hand_in()


def _is_same_problem(call: Call[PythonObjective], saved: Saved) -> bool:
    """Whether the best point gives the value that it gave, but for noise."""
    trial = jax.tree.map(lambda leaf: leaf[0], saved.trials)
    n = trial.x.size
    if np.isfinite(trial.fun) and not call.was_given(trial.x):
        x, known = trial.x, np.hstack(jax.tree.leaves((trial.fun, trial.levels)))
    elif len(journal := saved.notes["journal"]):
        x, known = journal[0, :n], journal[0, n : n + 1]
    else:
        return True

    def again() -> np.ndarray:
        return next(call.objective.measure(x[None]))[0, : known.size].astype(known.dtype)

    first = again()
    return alike(known, first) or not alike(first, again())

"""`jit=False`: the trials one after another, with every value from Python."""

import time

import numpy as np

from esta_jax.core.status import RUNNING
from esta_jax.inputs.call import Call
from esta_jax.inputs.plain_calls import Map
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.results.result import Result
from esta_jax.runners.external import workers
from esta_jax.runners.external.batches import Batches
from esta_jax.runners.external.derivatives import Differentiator
from esta_jax.runners.external.open_trial import OpenTrial, snapshot
from esta_jax.runners.gathering import stacked
from esta_jax.runners.supervisor import Supervisor
from esta_jax.storage.checkpoint import WITH_JAC, Saved
from esta_jax.storage.witnesses import Witnesses


def run(call: Call[PythonObjective]) -> Result:
    """All trials, as NumPy arrays."""
    is_fit = call.static.traits.derivatives == "gauss_newton"
    has_gradient = call.objective.has_jac and not is_fit
    with (
        Supervisor(call, "a Python function" + WITH_JAC * has_gradient) as supervisor,
        workers.mapping(call.controls.workers) as mapper,
    ):
        checkpoint = supervisor.checkpoint
        has_gradient &= not (checkpoint and checkpoint.ignores_jac)
        programs = Batches(call, has_gradient or is_fit)
        saved = supervisor.load(lambda: programs.stepper)
        witnesses = Witnesses(call, saved)
        if checkpoint and not witnesses.agree_with(call.objective, mapper):
            raise checkpoint.refuse_problem()
        numbers = range(call.static.trials)
        trials = [OpenTrial(programs, call, number, saved) for number in numbers]
        return supervisor.complete(_Run(call, trials, has_gradient, supervisor, mapper, witnesses))


class _Run:
    def __init__(
        self,
        call: Call[PythonObjective],
        trials: list[OpenTrial],
        has_gradient: bool,
        supervisor: Supervisor,
        mapper: Map,
        witnesses: Witnesses,
    ) -> None:
        self._call, self._objective, self._trials = call, call.objective, trials
        self._has_gradient, self._supervisor = has_gradient, supervisor
        self._mapper, self._differentiator, self._witnesses = (
            mapper,
            Differentiator(call, mapper),
            witnesses,
        )
        self._is_saved = True

    def snapshot(self) -> Saved:
        return snapshot(self._trials, self._witnesses.notes())

    def result(self, is_final: bool) -> Result:
        gradient_at = None
        if is_final and self._has_gradient and not self._objective.needs_residuals:
            gradient_at = self._differentiator.of_merit
        return self._joined([trial.result(gradient_at) for trial in self._trials])

    def _joined(self, results: list[Result]) -> Result:
        """Without a `jac`, the derivatives of a fit were differences, and so calls of `fun`."""
        result = stacked(results)
        if self._objective.has_jac:
            return result
        return result.replace(nfev=result.nfev + result.ngev, ngev=0 * result.ngev)

    def search(self) -> None:
        supervisor, has_callback = self._supervisor, self._call.controls.callback is not None
        seen = [trial.result() for trial in self._trials] if supervisor.wants_results else []
        for number, trial in enumerate(self._trials):
            self._objective.begin_trial()
            while not trial.ended:
                nit, began = trial.request.nit, time.monotonic()
                self._answer(trial)
                # Workers end a costly batch together, just after the save of its first value.
                if not self._is_saved and time.monotonic() - began >= supervisor.saving.interval:
                    self._save()
                is_news = trial.ended or (has_callback and trial.request.nit > nit)
                is_settled = trial.ended or trial.request.status == RUNNING
                if seen and is_settled and (is_news or supervisor.looking.due):
                    with supervisor.looking.doing():
                        seen[number] = trial.result()
                    supervisor.see(self._joined(seen))
                if supervisor.says_stop:
                    return

    def _answer(self, trial: OpenTrial) -> None:
        """Answer the waiting points. Those that are paid for are kept, whatever happens next."""
        supervisor, waiting, (points, gradient_cost, *_) = (
            self._supervisor,
            trial.waiting,
            trial.request,
        )
        paid: list[tuple[np.ndarray, np.ndarray]] = []

        def completed(rows: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if not gradient_cost:
                return rows, table
            own = self._differentiator.for_solver(
                points[rows], table[:, 0], trial.weights
            ).as_table()
            return rows, np.hstack([table, own])

        def hand_in() -> None:
            if paid:
                rows, answers = map(np.concatenate, zip(*paid, strict=True))
                paid.clear()
                if supervisor.checkpoint:
                    self._witnesses.note(points[rows], answers)
                    self._is_saved = False
                trial.tell(rows, answers)

        if gradient_cost and len((known := trial.recalled())[0]):
            trial.tell(*completed(*known))
            return
        measure = self._objective.as_they_end if supervisor.checkpoint else self._objective.in_order
        try:
            for places, table in measure(points[waiting], self._mapper):
                if len(table):
                    paid.append(completed(waiting[places], table))
                if supervisor.checkpoint and supervisor.saving.due and (paid or not self._is_saved):
                    hand_in()
                    self._save()
                if len(table) and supervisor.says_stop:
                    break
        finally:
            hand_in()

    def _save(self) -> None:
        self._supervisor.save(self)
        self._is_saved = True

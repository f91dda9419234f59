"""The one step of every solver: `ask` for a batch, and `tell` its evaluation.

It owns the budget, the best point, non-finite values, the history and the status. The two runners
differ only in who evaluates the batch in between.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core import batching, lattice, random
from esta_jax.core.evaluation import Evaluation, units_at
from esta_jax.core.protocol import Ask, Batch, Findings, Known, Report, Solver, Task, tuned
from esta_jax.core.status import PAUSED, RUNNING, Status
from esta_jax.engine import best, start
from esta_jax.engine.trial import Kind, Problem, Shapes, Trial
from esta_jax.engine.tuning import phases_of
from esta_jax.inputs.call import Inputs, StaticSettings
from esta_jax.results import history
from esta_jax.xla.fusion import once
from esta_jax.xla.settings import library_settings


def _full_precision() -> Any:
    """An accelerator rounds the factors of a float32 matrix product to three digits by default."""
    return jax.default_matmul_precision("highest")


class Stepper:
    """Steps trials of one solver on problems of one shape.

    Attributes:
        blank_notes: The shapes of the `count` and the `memo` of each kind's `Ask`.
    """

    def __init__(self, static: StaticSettings, problem: Problem) -> None:
        """Only the shapes of `problem` are read."""
        self.static, self.traits, self.blank_problem = static, static.traits, problem
        self._solver = static.solver
        self._size, dtype = static.features.size, problem.box.dtype
        like: Any = jax.ShapeDtypeStruct
        key, x, scalar = like((2,), np.uint32), like((self._size,), dtype), like((), dtype)
        task = self._blank_task = jax.eval_shape(self._task, scalar, problem)
        state = self.blank_state = jax.eval_shape(self._start, key, x, scalar, task)
        self.blank_trial = jax.eval_shape(self._fresh, key, True, problem)

        self._phases = phases_of(self._solver, task)
        # One jit for each function, so that it is traced once and equal phases stay equal.
        traced_once = functools.cache(lambda ask: ask and jax.jit(lambda *a: ask(*a)))
        self._asks: list[Any] = [None, *(traced_once(phase.ask) for phase in self._phases)]
        self._tells = [None, *(phase.tell for phase in self._phases)]
        kinds, self.blank_notes = self._kinds(key)
        self.shapes = Shapes(
            kinds=kinds,
            size=problem.box.size,
            constraints=problem.limits.lower.size if problem.limits else 0,
            weights=jax.eval_shape(self.weights, self.blank_trial, problem).size,
            state_bytes=sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(state)),
            dtype=str(dtype),
        )

    def _kinds(self, key: Any) -> tuple[list[Kind], list[Any]]:
        alike: dict[Any, list[int]] = {}
        notes: dict[int, Any] = {0: (jax.ShapeDtypeStruct((), np.int32), None)}
        gradient_cost = self._size if self.traits.derivatives == "gauss_newton" else 1
        for number, phase in enumerate(self._phases, start=1):
            arguments = key, self.blank_state, self._blank_task
            ask = phase.ask and jax.eval_shape(self._asks[number], *arguments)
            if ask and ask.points.shape[1:] != (self._size,):
                raise ValueError(
                    f"Phase {number - 1} of {self._solver!r} asks for points of shape "
                    f"{ask.points.shape}. It must be (rows, {self._size})."
                )
            notes[number] = ask and (jax.eval_shape(_count_of, ask), ask.memo)
            leaves, structure = jax.tree.flatten(notes[number])
            cost = phase.gradient * gradient_cost
            likeness = (len(ask.points), cost, structure, *leaves) if ask else (0, 0, number)
            alike.setdefault(likeness, []).append(number)
        kinds = [Kind((0,), max(self.static.features.starts, 1) + self.static.spares, 0)]
        kinds += [Kind(tuple(phases), *likeness[:2]) for likeness, phases in alike.items()]
        return kinds, [notes[kind.phases[0]] for kind in kinds]

    def create(self, inputs: Inputs, problem: Problem, number: Array, is_real: Array) -> Trial:
        """Trial `number` of a call. Its random numbers depend on the key and that number alone."""
        key = random.fold(random.bits(inputs.key, (2,)), number)
        trial = self._fresh(key, inputs.is_valid() & is_real, problem)
        if problem.starts is not None:  # Their batch may be the one that the budget cuts short.
            pauses = trial.running & (problem.max_evals < problem.reserve)
            trial = trial.replace(status=jnp.where(pauses, PAUSED, trial.status))
        if problem.evaluated is None:
            return trial
        ask, evaluation, costs = start.earlier(trial, problem)
        first = self.shapes.kinds[0]
        is_valid = trial.status != Status.INVALID_INPUT
        trial = self.tell(first, jnp.int32(0), trial, problem, ask, evaluation, is_valid, costs)
        return trial.replace(seeking=trial.seeking | start.owes_points(problem))

    def ask(self, kind: Kind, phase: Array, trial: Trial, problem: Problem) -> Ask:
        """The next batch as the objective takes it: inside the box, and with a `count`."""
        key, task = random.nth(trial.key, 2 * trial.steps), self.task(trial, problem)
        if kind.phases == (0,):
            return start.ask(key, trial, problem, self.static)

        @functools.cache
        def confined(ask: Any) -> Callable[..., Ask]:
            def branch(state: Any) -> Ask:
                own = ask(key, state, task)
                points = task.box.clip(own.points.astype(task.box.dtype))
                if task.box.integer is not None and not self.traits.handles_integers:
                    points = lattice.nudge(key, points, task.box)
                return Ask(self._outward(points, problem, own.keys), _count_of(own), own.memo)

            return branch

        branches = [confined(self._asks[number]) for number in kind.phases]
        with _full_precision():
            return batching.switch(kind.place(phase), branches, trial.state)

    def affordable(
        self, kind: Kind, ask: Ask, trial: Trial, problem: Problem, costs: Array | None = None
    ) -> Ask:
        """With those of the wanted rows that fit in the budget."""
        left = problem.max_evals - trial.spent
        if costs is not None:
            fits = jnp.cumsum(jnp.where(ask.wanted, costs, 0)) <= left
            return ask._replace(count=once(ask.wanted & fits))
        room, count = left // (1 + kind.gradient_cost), jnp.asarray(ask.count)
        if count.ndim:
            room = jnp.minimum(room, len(count)).astype(np.int32)
            return ask._replace(count=once(count & (jnp.cumsum(count, dtype=np.int32) <= room)))
        return ask._replace(count=jnp.minimum(room, count))

    def tell(
        self,
        kind: Kind,
        phase: Array,
        trial: Trial,
        problem: Problem,
        ask: Ask | None = None,
        evaluation: Evaluation | None = None,
        active: Array | bool = True,
        costs: Array | None = None,
    ) -> Trial:
        """The trial after this batch, or unchanged where it is not `active`.

        `costs` is what each row adds to `nfev + ngev`, where known points may cost nothing.
        """
        key = random.nth(trial.key, 2 * trial.steps + 1)
        new, batch, cut_short = trial.replace(steps=trial.steps + 1), None, jnp.asarray(False)
        with _full_precision():
            if ask is not None and evaluation is not None:
                paid = self.affordable(kind, ask, trial, problem, costs)
                cut_short = _rows(paid, trial) < _rows(ask, trial)
                batch, new = self._entered(
                    _charged(new, kind, paid, costs), problem, paid, evaluation
                )
            if kind.phases == (0,):
                on_plateau = (trial.fun < jnp.inf) & new.flat
                started = self._started(key, new, batch, problem)
                # Not `hold`: this replaces a whole archive.
                state = batching.choose(active & ~on_plateau, started, trial.state)
            else:
                state = self._told(kind, phase, key, new, batch, problem, active)
            new = self._judged(new.replace(state=state), cut_short, problem)
        new = batching.choose(active, new.replace(state=None), trial.replace(state=None))
        if new.history is not None and batch is not None:
            fun = jnp.where(new.feasible, new.fun, jnp.inf)
            new = new.replace(history=history.record(new.history, new.spent, fun))
        return new.replace(state=state)

    def solver(self, problem: Problem) -> Solver:
        """With this call's settings."""
        return tuned(self._solver, problem.tuning)

    def task(self, trial: Trial, problem: Problem) -> Task:
        spent = trial.spent.astype(problem.box.dtype)
        return self._task(spent / problem.max_evals.astype(spent.dtype), problem)

    def report(self, trial: Trial, problem: Problem) -> Report:
        return self.solver(problem)._report(trial.state, self.task(trial, problem))

    def weights(self, trial: Trial, problem: Problem, is_final: bool = False) -> Array:
        """Those of the solver's merit function, now or at its answer."""
        if problem.limits is None:
            return trial.x[:0]
        report: Any = self.report(trial, problem)
        own = report.final_weights if is_final else report.weights
        return report.multipliers if own is None else own

    def findings(self, trial: Trial, problem: Problem) -> Findings:
        report, hits = self.report(trial, problem), self.solver(problem).hits(trial.state)
        minima = report.minima and report.minima.replace(x=problem.outward(report.minima.x))
        stderr = report.estimate and report.estimate.stderr
        is_minimum = _is_local_minimum(trial, report)
        return Findings(
            trial.nit, hits, minima, stderr, report.multipliers, is_minimum, report.unseen
        )

    def restarted(self, trial: Trial, findings: Findings, problem: Problem) -> Trial:
        """With a new state at its best point, which knows the `findings` of an earlier one."""
        key, task = random.nth(trial.key, 2 * trial.steps - 1), self.task(trial, problem)
        state = self._start(key, self._inward(trial.x, problem), trial.fun, task)
        minima = findings.minima and findings.minima.replace(x=problem.inward(findings.minima.x))
        known = Known(findings._replace(minima=minima))
        state = self.solver(problem)._warm_start(state, known, task)
        return trial.replace(state=state, earlier_nit=findings.nit, seeking=trial.fun == jnp.inf)

    @library_settings()
    def follows_budget(self) -> bool:
        """Whether any step reads how much of the budget is spent."""
        task, sizes = self._blank_task, (self._size, self.shapes.constraints)

        def steps(progress: Array, key: Array, state: Any, task: Task) -> None:
            task = task.replace(progress=progress)
            for phase in self._phases:
                batch = None
                if phase.ask is not None:
                    ask = phase.ask(key, state, task)
                    derivatives = self.traits.derivatives if phase.gradient else None
                    blank = Evaluation.shapes(*sizes, derivatives, task.box.dtype)
                    zeros = blank.zeros(jnp, len(ask.points))
                    if zeros.gauss_newton is not None:
                        zeros = zeros._replace(units=units_at(jnp, ask.points))
                    batch = Batch.create(ask, zeros.value, zeros.gradient)._replace(
                        evaluation=zeros
                    )
                phase.tell(key, state, batch, task)

        program = jax.make_jaxpr(steps)(task.progress, self.blank_trial.key, self.blank_state, task)
        progress = program.jaxpr.invars[0]
        return any(operand is progress for step in program.eqns for operand in step.invars)

    def _task(self, progress: Array, problem: Problem) -> Task:
        features = self.static.features
        return Task(
            box=jax.tree.map(lambda side: side[: self._size], problem.searched),
            progress=progress,
            has_gradient=features.has_gradient,
            limits=problem.limits,
            is_costly=features.is_costly,
            _features=features,
            _target=problem.target,
            _spares=self.static.spares,
            _tuning=problem.tuning,
            _starts=None if problem.starts is None else self._inward(problem.starts, problem),
            _linear=problem.linear,
        )

    def _start(self, key: Array, x: Array, fx: Array, task: Task) -> Any:
        return tuned(self._solver, task._tuning).start(key, x, fx, task)

    def _fresh(self, key: Array, valid: Array, problem: Problem) -> Trial:
        box, limits, zero = problem.box, problem.limits, jnp.zeros_like(problem.max_evals)
        return Trial(
            key=key,
            state=jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), self.blank_state),
            x=box.low if problem.x0 is None else problem.x0,
            fun=jnp.asarray(jnp.inf, box.dtype),
            nfev=zero,
            ngev=zero,
            steps=jnp.int32(0),
            status=jnp.where(valid, RUNNING, int(Status.INVALID_INPUT)).astype(jnp.int32),
            history=history.empty(box.dtype) if self.static.history else None,
            constraints=jnp.full_like(limits.lower, jnp.nan) if limits else None,
            violation=jnp.asarray(jnp.inf, box.dtype) if limits else None,
            seeking=jnp.asarray(True),
            earlier_nit=jnp.int32(0),
            # One value is all that a point has, and all that a search for feasibility needs.
            flat=jnp.any(box.lower < box.upper) & (limits is None),
        )

    def _outward(self, points: Array, problem: Problem, keys: Array | None = None) -> Array:
        """The solver's points as the objective takes them: in its units, and ending in any key."""
        if self.static.features.is_stochastic:
            keys = jnp.zeros((*points.shape[:-1], 2), np.uint32) if keys is None else keys
            points = jnp.concatenate([points, random.as_seeds(keys, points.dtype)], -1)
        return problem.outward(points)

    def _inward(self, points: Array, problem: Problem) -> Array:
        return problem.inward(points)[..., : self._size]

    def _entered(
        self, trial: Trial, problem: Problem, ask: Ask, evaluation: Evaluation
    ) -> tuple[Batch, Trial]:
        """The batch as the solver sees it, and the trial with its best point brought up to date."""
        f, constraints = evaluation.value, evaluation.constraints
        batch = Batch.create(ask, self.traits.merit(self.weights(trial, problem), f, constraints))
        if problem.limits is None:
            trial = best.lowest(trial, batch, self.traits.derivatives == "gauss_newton")
        else:
            violations = self.solver(problem)._violation(trial.state, evaluation, problem.limits)
            trial = best.lowest_feasible(trial, ask, evaluation, violations)
            # Rows that were not evaluated hold whatever their runner left there.
            evaluation = evaluation._replace(
                value=jnp.where(ask.wanted, f, jnp.inf),
                constraints=jnp.where(ask.wanted[:, None], constraints, np.nan),
            )
        if evaluation.gauss_newton is not None:
            evaluation = evaluation._replace(units=units_at(jnp, batch.points))
        if problem.logarithms:
            evaluation = evaluation.chained(jnp.where(problem.logarithms.marks, batch.points, 1))
        if evaluation.gradient is not None:
            evaluation = evaluation._replace(gradient=evaluation.gradient[:, : self._size])
        points, lowest = (self._inward(x, problem) for x in (batch.points, batch.best))
        batch = batch._replace(points=points, best=lowest, gradients=evaluation.gradient)
        return batch._replace(evaluation=evaluation), trial

    def _started(self, key: Array, trial: Trial, batch: Batch | None, problem: Problem) -> Any:
        """The solver's first state, at the best of the starting points."""
        task = self.task(trial, problem)
        state = self._start(key, self._inward(trial.x, problem), trial.fun, task)
        features = self.static.features
        has_more = self.static.spares or problem.evaluated or features.starts
        if batch is None or not has_more or features.is_stochastic:
            return state
        return self.solver(problem)._warm_start(state, start.known(batch, problem), task)

    def _told(
        self,
        kind: Kind,
        phase: Array,
        key: Array,
        trial: Trial,
        batch: Batch | None,
        problem: Problem,
        active: Array | bool,
    ) -> Any:
        """The solver's next state."""
        task = self.task(trial, problem)

        @functools.cache
        def held(tell: Any) -> Callable[[Any], Any]:
            def branch(state: Any) -> Any:
                told = jax.tree.map(_typed_like, tell(key, state, batch, task), state)
                return batching.hold(active, told, state)

            return branch

        branches = [held(self._tells[number]) for number in kind.phases]
        return batching.update(kind.place(phase), branches, trial.state)

    def _judged(self, trial: Trial, cut_short: Array, problem: Problem) -> Trial:
        """With any estimate for its answer, and with its status."""
        solver, state, report = self.solver(problem), trial.state, self.report(trial, problem)
        is_confirmed: Any = True
        if (estimate := report.estimate) is not None:
            estimated = trial.replace(x=self._outward(estimate.x, problem), fun=estimate.fun)
            trial = batching.choose(estimate.is_known, estimated, trial)
            is_confirmed = estimate.meets_target
        finite, is_done, verdict = trial.fun < jnp.inf, solver.done(state), solver.verdict(state)
        is_stuck = trial.flat & is_done & (verdict == int(Status.CONVERGED))
        trial = trial.replace(seeking=jnp.where(finite, is_stuck, jnp.logical_not(report.has_lead)))

        spent, gives_up = cut_short | (trial.spent >= problem.max_evals), start.gives_up(trial)
        has_arrived = finite & trial.feasible & is_confirmed & (trial.fun <= problem.target)
        status = jnp.int32(RUNNING)
        for applies, outcome in (  # The last that applies wins.
            (trial.spent > problem.max_evals - problem.reserve, PAUSED),
            (spent, Status.MAX_EVALS),
            ((state.phase < 0) | (state.phase >= len(self._phases)), Status.INVALID_PHASE),
            (is_done & finite & ~trial.seeking & ~cut_short, verdict),
            (finite & gives_up, Status.STALLED),
            (~finite & (spent | gives_up), Status.NO_FINITE_VALUE),
            (has_arrived, Status.TARGET_REACHED),
            (trial.fun == -jnp.inf, Status.UNBOUNDED),
        ):
            status = jnp.where(applies, jnp.asarray(outcome, jnp.int32), status)
        return trial.replace(status=status)


def _is_local_minimum(trial: Trial, report: Report) -> Array | None:
    """Between two of the solver's tests, the best point may have moved on."""
    if report.is_local_minimum is None:
        return None
    has_passed = report.is_local_minimum & (trial.fun >= report.floor)
    is_sound = jnp.isfinite(trial.fun) & trial.feasible & ~trial.flat
    return is_sound & (has_passed | (trial.status == Status.CONVERGED))


def _count_of(ask: Ask) -> Array:
    """A number of leading rows, or a boolean for each row."""
    count = jnp.asarray(len(ask.points) if ask.count is None else ask.count)
    return count.astype(bool if count.ndim else np.int32)


def _rows(ask: Ask, trial: Trial) -> Array:
    return jnp.sum(jnp.asarray(ask.count), dtype=trial.nfev.dtype)


def _charged(trial: Trial, kind: Kind, paid: Ask, costs: Array | None) -> Trial:
    values = gradients = _rows(paid, trial)
    if costs is not None:
        values = jnp.sum(paid.wanted & (costs > kind.gradient_cost), dtype=values.dtype)
        gradients = jnp.sum(paid.wanted & (costs > 0), dtype=values.dtype)
    ngev = trial.ngev + gradients * kind.gradient_cost if kind.gradient else trial.ngev
    return trial.replace(nfev=trial.nfev + values, ngev=ngev)


def _typed_like(new: Any, old: Array) -> Any:
    """In 64-bit mode, one NumPy number in a solver's step would widen a float32 state."""
    return new if getattr(new, "dtype", None) == old.dtype else jnp.asarray(new, old.dtype)

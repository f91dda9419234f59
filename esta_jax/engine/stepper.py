"""One trial, one batch at a time: the budget, the best point and the status, for every solver."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core import lanes, lattice, logarithms, random
from esta_jax.core.protocol import Ask, Batch, Findings, Task, tuned
from esta_jax.core.status import PAUSED, RUNNING, Status
from esta_jax.engine import best, start
from esta_jax.engine.trial import Answer, Kind, Setting, Trial, load_of, reserve_of
from esta_jax.engine.tuning import phases_of
from esta_jax.inputs.call import Blueprint, Inputs
from esta_jax.inputs.objective import Objective
from esta_jax.results import history
from esta_jax.xla.fusion import once
from esta_jax.xla.plan import Load
from esta_jax.xla.settings import library_settings

Method = TypeVar("Method", bound=Callable[..., Any])


def _in_full_precision(method: Method) -> Method:
    """An accelerator rounds the factors of a float32 matrix product to three digits by default."""

    @functools.wraps(method)
    def precise(*args: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return method(*args, **options)

    return cast(Method, precise)


def _count_of(ask: Ask) -> Array:
    """A number of leading rows, or a boolean for each row."""
    count = jnp.asarray(len(ask.points) if ask.count is None else ask.count)
    return count.astype(bool if count.ndim else np.int32)


def _typed_like(new: Any, old: Array) -> Any:
    """In 64-bit mode, one NumPy number in a solver's step would widen a float32 state."""
    return new if getattr(new, "dtype", None) == old.dtype else jnp.asarray(new, old.dtype)


def _inward(batch: Batch, setting: Setting, has_matrix: bool) -> Batch:
    if setting.logarithms is None:
        return batch
    stretch, slopes = jnp.where(setting.logarithms.marks, batch.points, 1), batch.gradients
    points, best = setting.inward((batch.points, batch.best))
    slopes = None if slopes is None else logarithms.chained(slopes, stretch, has_matrix)
    return batch._replace(points=points, best=best, gradients=slopes)


class Stepper:
    """Steps trials of one solver on problems of one shape."""

    def __init__(self, blueprint: Blueprint, setting: Setting, has_gradient: bool) -> None:
        """Only the shapes of `setting` are read."""
        solver = self.solver = blueprint.solver
        self.keep_history, self.is_wide = blueprint.history, blueprint.is_wide
        like: Any = jax.ShapeDtypeStruct
        size, dtype = setting.box.size, setting.box.dtype
        key, x, scalar = like((2,), np.uint32), like((size,), dtype), like((), dtype)
        task = Task(setting.box, scalar, has_gradient, setting.limits, blueprint.is_costly, scalar)
        task = task.replace(_tuning=setting.tuning, _spares=blueprint.spares)
        self.has_costs = blueprint.workers > 0
        self._blank_task, self.blank_setting = task, setting
        self.blank_state = jax.eval_shape(self._start, key, x, scalar, task)
        self.blank_trial = jax.eval_shape(self._fresh, key, True, setting)

        own = self._phases = phases_of(solver, task)
        # One jit for each function, so that it is traced once and equal phases stay equal.
        traced_once = functools.cache(lambda ask: ask and jax.jit(lambda *a: ask(*a)))
        self._asks: list[Any] = [None, *(traced_once(phase.ask) for phase in own)]
        self._tells = [None, *(phase.tell for phase in own)]
        groups: dict[Any, list[int]] = {}
        notes: dict[int, Any] = {0: (like((), np.int32), None)}
        for number, phase in enumerate(own, start=1):
            ask = phase.ask and jax.eval_shape(self._asks[number], key, self.blank_state, task)
            if ask and ask.points.shape[1:] != (size,):
                raise ValueError(
                    f"Phase {number - 1} of {solver!r} asks for points of shape "
                    f"{ask.points.shape}. It must be (rows, {size})."
                )
            notes[number] = ask and (jax.eval_shape(_count_of, ask), ask.memo)
            leaves, structure = jax.tree.flatten(notes[number])
            price = phase.gradient * (size if solver._takes_matrix else 1)
            likeness = (len(ask.points), price, structure, *leaves) if ask else (0, 0, number)
            groups.setdefault(likeness, []).append(number)
        self.kinds = [Kind((0,), 1 + task._spares, 0)]
        self.kinds += [Kind(tuple(phases), *kind[:2]) for kind, phases in groups.items()]
        # The `count` and the `memo` of each kind's `Ask`.
        self.blank_notes = {place: notes[kind.phases[0]] for place, kind in enumerate(self.kinds)}
        levels = setting.limits.lower.size if setting.limits else 0
        # The derivatives at one point.
        self.slopes = size * (1 + size * solver._takes_matrix + levels * solver._takes_jacobian)
        self.reserve = reserve_of(self.kinds)
        self.state_bytes = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(self.blank_state))

    def load(self, objective: Objective | None = None) -> Load:
        """What a trial asks of its device."""
        x, lockstep = self.blank_trial.x, self.solver.lockstep
        return load_of(self.kinds, self.state_bytes, x, lockstep, objective)

    def create(self, inputs: Inputs, setting: Setting, number: Array, is_real: Array) -> Trial:
        """Trial `number` of a call. Its random numbers depend on the key and that number alone."""
        key = random.fold(random.bits(inputs.key, (2,)), number)
        trial = self._fresh(key, inputs.is_valid() & is_real, setting)
        if setting.evaluated is None:
            return trial
        earlier = start.earlier(trial, setting)
        trial = self.tell(self.kinds[0], jnp.int32(0), trial, setting, *earlier, trial.running)
        return trial.replace(seeking=trial.seeking | start.owes_x0(setting))

    def _start(self, key: Array, x: Array, fx: Array, task: Task) -> Any:
        return tuned(self.solver, task._tuning).start(key, x, fx, task)

    def _fresh(self, key: Array, valid: Array, setting: Setting) -> Trial:
        box, limits, zero = setting.box, setting.limits, jnp.zeros_like(setting.max_evals)
        return Trial(
            key=key,
            state=jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), self.blank_state),
            x=box.low if setting.x0 is None else setting.x0,
            fun=jnp.asarray(jnp.inf, box.dtype),
            nfev=zero,
            ngev=zero,
            steps=jnp.int32(0),
            status=jnp.where(valid, RUNNING, int(Status.INVALID_INPUT)).astype(jnp.int32),
            history=history.empty(box.dtype) if self.keep_history else None,
            levels=jnp.full_like(limits.lower, jnp.nan) if limits else None,
            shortfall=jnp.asarray(jnp.inf, box.dtype) if limits else None,
            seeking=jnp.asarray(True),
            earlier_nit=jnp.int32(0),
            # One value is all that a point has, and all that a search for feasibility needs.
            flat=jnp.any(box.lower < box.upper) & (limits is None),
        )

    @_in_full_precision
    def ask(self, kind: Kind, phase: Array, trial: Trial, setting: Setting) -> Ask:
        """The next batch: inside the box, and with a `count`."""
        key, task = random.nth(trial.key, 2 * trial.steps), self._task(trial, setting)
        if kind.phases == (0,):
            return start.ask(key, trial, setting, task._spares)

        @functools.cache
        def confined(ask: Any) -> Callable[..., Ask]:
            def branch(state: Any) -> Ask:
                own = ask(key, state, task)
                points = task.box.clip(own.points.astype(task.box.dtype))
                if setting.box.whole is not None and not self.solver._knows_lattice:
                    points = lattice.nudge(key, points, task.box)
                return Ask(setting.outward(points), _count_of(own), own.memo)

            return branch

        branches = [confined(self._asks[number]) for number in kind.phases]
        return lanes.switch(kind.place(phase), branches, trial.state)

    def prices(self, trial: Trial, setting: Setting, is_final: bool = False) -> Array:
        """The vector by which the solver weighs the constraints, now or at its answer."""
        if setting.limits is None:
            return trial.x[:0]
        return self.solver._prices(trial.state, setting.limits, is_final)

    def findings(self, trial: Trial, setting: Setting) -> Findings:
        solver, state = tuned(self.solver, setting.tuning), trial.state
        estimate = solver._estimate(state)
        multipliers = None
        if setting.limits is not None:
            merit = functools.partial(solver._merit, self.prices(trial, setting, is_final=True))
            multipliers = jax.grad(merit, 1)(trial.fun, trial.levels)
        minima = solver._lowest_minima(state)
        minima = minima and minima.replace(x=setting.outward(minima.x))
        stderr = estimate and estimate.stderr
        return Findings(trial.nit, solver.hits(state), minima, stderr, multipliers)

    def restarted(self, trial: Trial, findings: Findings, setting: Setting) -> Trial:
        """With a new state at its best point, which knows the `findings` of an earlier one."""
        key = random.nth(trial.key, 2 * trial.steps - 1)
        task, minima = self._task(trial, setting), findings.minima
        state = self._start(key, setting.inward(trial.x), trial.fun, task)
        minima = minima and minima.replace(x=setting.inward(minima.x))
        state = self.solver._recalled(state, findings._replace(minima=minima))
        return trial.replace(state=state, earlier_nit=findings.nit, seeking=trial.fun == jnp.inf)

    def merit(self, trial: Trial, setting: Setting, f: Array, levels: Array | None) -> Array:
        """The value that the solver sees."""
        return self.solver._merit(self.prices(trial, setting), f, levels)

    @library_settings()
    def follows_budget(self) -> bool:
        """Whether any step reads how much of the budget is spent."""

        def steps(progress: Array, key: Array, state: Any, task: Task) -> None:
            task = task.replace(progress=progress)
            for phase in self._phases:
                batch = None
                if phase.ask is not None:
                    ask = phase.ask(key, state, task)
                    values = ask.points[:, 0]
                    levels = task.limits and values[:, None] + task.limits.lower
                    slopes = jnp.zeros((len(values), self.slopes), values.dtype)
                    batch = Batch.create(ask, values, slopes if phase.gradient else None)
                    batch = batch._replace(measured=(values, levels))
                phase.tell(key, state, batch, task)

        task = self._blank_task
        program = jax.make_jaxpr(steps)(task.progress, self.blank_trial.key, self.blank_state, task)
        progress = program.jaxpr.invars[0]
        return any(operand is progress for step in program.eqns for operand in step.invars)

    def affordable(
        self, kind: Kind, ask: Ask, trial: Trial, setting: Setting, costs: Array | None = None
    ) -> Ask:
        """With those of the wanted rows that fit in the budget."""
        if costs is not None:
            fits = jnp.cumsum(jnp.where(ask.wanted, costs, 0)) <= setting.max_evals - trial.spent
            return ask._replace(count=once(ask.wanted & fits))
        left, count = (setting.max_evals - trial.spent) // (1 + kind.price), jnp.asarray(ask.count)
        if count.ndim:
            room = jnp.minimum(left, len(count)).astype(np.int32)
            return ask._replace(count=once(count & (jnp.cumsum(count, dtype=np.int32) <= room)))
        return ask._replace(count=jnp.minimum(left, count))

    @_in_full_precision
    def tell(
        self,
        kind: Kind,
        phase: Array,
        trial: Trial,
        setting: Setting,
        ask: Ask | None,
        answer: Answer | None = None,
        active: Array | bool = True,
    ) -> Trial:
        """The trial after this batch, or unchanged where it is not `active`."""
        key = random.nth(trial.key, 2 * trial.steps + 1)
        new, batch, cut_short = trial.replace(steps=trial.steps + 1), None, jnp.asarray(False)
        if ask is not None and answer is not None:
            paid = self.affordable(kind, ask, trial, setting, answer.costs)
            count = derived = jnp.sum(jnp.asarray(paid.count), dtype=trial.nfev.dtype)
            cut_short = count < jnp.sum(jnp.asarray(ask.count), dtype=count.dtype)
            if answer.costs is not None:
                count = jnp.sum(paid.wanted & (answer.costs > kind.price), dtype=count.dtype)
                derived = jnp.sum(paid.wanted & (answer.costs > 0), dtype=count.dtype)
            batch, new = self._enter(kind, new, setting, paid, answer)
            batch = _inward(batch, setting, self.solver._takes_matrix)
            new = new.replace(
                nfev=trial.nfev + count,
                ngev=trial.ngev + derived * kind.price if kind.gradient else trial.ngev,
            )

        task = self._task(new, setting)
        if kind.phases == (0,):
            # Not `hold`: this replaces a whole archive.
            started = self._start(key, setting.inward(new.x), new.fun, task)
            if batch is not None and (task._spares or setting.evaluated):
                started = self.solver._informed(started, *start.known(batch, setting))
            on_plateau = (trial.fun < jnp.inf) & new.flat
            state = lanes.choose(active & ~on_plateau, started, trial.state)
        else:

            @functools.cache
            def held(tell: Any) -> Callable[[Any], Any]:
                def branch(state: Any) -> Any:
                    told = jax.tree.map(_typed_like, tell(key, state, batch, task), state)
                    return lanes.hold(active, told, state)

                return branch

            branches = [held(self._tells[number]) for number in kind.phases]
            state = lanes.update(kind.place(phase), branches, trial.state)
        if (estimate := self.solver._estimate(state)) is not None:
            estimated = new.replace(x=setting.outward(estimate.x), fun=estimate.fun)
            new = lanes.choose(estimate.is_known, estimated, new)
        solver = tuned(self.solver, setting.tuning)
        is_stuck = new.flat & solver.done(state)
        is_stuck &= solver.verdict(state) == int(Status.CONVERGED)
        seeking = jnp.where(new.fun < jnp.inf, is_stuck, ~self.solver._has_lead(state))
        new = new.replace(seeking=seeking)
        new = new.replace(status=self._status(new, state, cut_short, setting))
        new = lanes.choose(active, new, trial).replace(state=state)
        if new.history is None or batch is None:
            return new
        fun = jnp.where(new.feasible, new.fun, jnp.inf)
        return new.replace(history=history.record(new.history, new.spent, fun))

    def _enter(
        self, kind: Kind, trial: Trial, setting: Setting, ask: Ask, answer: Answer
    ) -> tuple[Batch, Trial]:
        """The batch as the solver sees it, and the trial with its best point brought up to date."""
        f, levels, gradients, _ = answer
        batch = Batch.create(ask, self.merit(trial, setting, f, levels), gradients)
        if setting.limits is None:
            return batch, best.lowest(trial, batch, self.solver._takes_matrix)
        assert levels is not None
        shortfalls = self.solver._shortfall(trial.state, f, levels, setting.limits)
        trial = best.lowest_feasible(trial, ask, answer, shortfalls)
        # Rows that were not evaluated hold whatever their driver left there.
        measured = jnp.where(ask.wanted, f, jnp.inf), jnp.where(ask.wanted[:, None], levels, np.nan)
        return batch._replace(measured=measured), trial

    def _task(self, trial: Trial, setting: Setting) -> Task:
        spent = trial.spent.astype(setting.box.dtype)
        progress = spent / setting.max_evals.astype(spent.dtype)
        return self._blank_task.replace(_tuning=setting.tuning).replace(
            box=setting.searched, progress=progress, limits=setting.limits, _target=setting.target
        )

    def _status(self, trial: Trial, state: Any, cut_short: Array, setting: Setting) -> Array:
        spent = cut_short | (trial.spent >= setting.max_evals)
        finite, gives_up = trial.fun < jnp.inf, start.gives_up(trial)
        status, estimate = jnp.int32(RUNNING), self.solver._estimate(state)
        is_confirmed = estimate is None or estimate.meets_target
        solver = tuned(self.solver, setting.tuning)
        has_phase = (state.phase >= 0) & (state.phase < len(self._phases))
        for applies, outcome in (  # The last that applies wins.
            (trial.spent > setting.max_evals - setting.reserve, PAUSED),
            (spent, Status.MAX_EVALS),
            (~has_phase, Status.INVALID_PHASE),
            (solver.done(state) & finite & ~trial.seeking & ~cut_short, solver.verdict(state)),
            (finite & gives_up, Status.STALLED),
            (~finite & (spent | gives_up), Status.NO_FINITE_VALUE),
            (
                finite & trial.feasible & is_confirmed & (trial.fun <= setting.target),
                Status.TARGET_REACHED,
            ),
            (trial.fun == -jnp.inf, Status.UNBOUNDED),
        ):
            status = jnp.where(applies, jnp.asarray(outcome, jnp.int32), status)
        return status

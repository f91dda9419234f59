"""What a solver is: a state, and phases that each ask for one batch and are told its values.

A solver never calls the objective. The engine does, and so owns the budget, the best point,
non-finite values and the status. Any run can pause between two batches.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from esta_jax.core import random
from esta_jax.core.box import Box
from esta_jax.core.evaluation import Derivatives, Evaluation, lagrangian
from esta_jax.core.limits import Limits
from esta_jax.core.pytree import Record, static
from esta_jax.core.status import Status
from esta_jax.xla.settings import library_settings

# An iteration that lowers f by no more than this has stalled, as the paper defines it.
STALL = 2.0**-52
# The metadata of a setting that older files lack. At its default, newer files leave it out too.
ADDED_LATER = {"added later": True}

# A solver's real-valued settings by their names. They are inputs of its program, not constants in
# it, so a new value compiles nothing and `vmap` can sweep them.
Tuning = dict[str, Any]


class Slot(NamedTuple):
    """In a solver that is to be compiled, it stands for the entry of the `Tuning` of this name."""

    name: str

    def __repr__(self) -> str:
        return "..."


class Features(NamedTuple):
    """What kind of problem a call poses. It is known before any solver is traced.

    Attributes:
        size: The number of coordinates.
        has_integer_equalities: Whether it has integers, and limits that are or may be equal.
        has_residuals: Whether the objective is a fit's, and offers its Gauss-Newton matrix.
        is_stochastic: Whether it takes a key, and its mean is to be minimized.
        is_external: Whether its values come from Python.
        minima: How many local minima the result is to list.
        starts: How many points the user gave to search from. An `x0` beside them is one.
    """

    size: int = 0
    has_gradient: bool = False
    has_constraints: bool = False
    has_integers: bool = False
    has_integer_equalities: bool = False
    has_residuals: bool = False
    is_costly: bool = True
    is_stochastic: bool = False
    is_external: bool = False
    minima: int = 0
    starts: int = 0


class Traits(NamedTuple):
    """How the engine is to run a solver on a problem with given `Features`.

    Attributes:
        derivatives: What its phases with `gradient=True` get.
        merit: `(weights, value, constraints) ->` the one number that it is told for a point.
        handles_constraints: If not, it runs inside an augmented Lagrangian.
        handles_integers: If not, the engine nudges its candidates between integers.
        is_default: Any other solver runs as published, and pays for known points again.
        is_stepped: Whether a plain call has the stepped runner. That suits a large program with few
            rounds, which is then compiled once for all objectives.
        starts_in_decades: Whether its random start is from `Box.sample_decades`.
        in_lockstep: Whether trials mostly want the same phase, so that a CPU gains from `vmap`.
        block: A phase with values mostly lasts a multiple of this many rounds. As many run without
            a test wherever a test means a wait.
        width: Batches from Python are to be filled to a multiple of this, with spare points.
        budget_factor: Multiplies the default budget.
        state_version: A checkpoint whose state has another goes on from its record.
    """

    derivatives: Derivatives = "gradient"
    merit: Callable[[Array, Array, Any], Array] = lagrangian
    handles_constraints: bool = False
    handles_integers: bool = False
    is_default: bool = False
    is_stepped: bool = False
    starts_in_decades: bool = False
    in_lockstep: bool = True
    block: int = 1
    width: int = 1
    budget_factor: int = 1
    state_version: int = 1


class Task(Record):
    """All that a solver may know of the problem.

    Attributes:
        box: The bounds.
        progress: The share of the budget spent so far, from 0 to 1.
        has_gradient: Whether a phase may ask for gradients.
        limits: Those of the constraints. A solver may ignore them: its values hold their penalty.
        is_costly: Whether a point costs far more than a solver's step does.
    """

    box: Box
    progress: Array
    has_gradient: bool = static(False)
    limits: Limits | None = None
    is_costly: bool = static(True)
    _features: Features = static(Features())
    _target: Array | None = None  # For a solver that must confirm its own estimate.
    # Every batch is to end in so many more rows, which the runner evaluates only to fill it.
    _spares: int = static(0)
    _tuning: Tuning | None = None
    _starts: Array | None = None  # The user's, of shape (k, n), in the coordinates of `box`.
    _linear: Array | None = None  # Flags for coordinates in which a fit's residuals are linear.


class Ask(NamedTuple):
    """A request for values.

    Attributes:
        points: Shape `(rows, n)`. They are clipped to the box before the objective sees them.
        count: How many leading rows are wanted, if not all; or a boolean for each row. May be
            traced.
        memo: Any pytree, handed back in `Batch.memo`.
        keys: For a stochastic objective, the raw key of each row.
    """

    points: Array
    count: ArrayLike | None = None  # type: ignore[assignment]
    memo: Any = None
    keys: Array | None = None

    @property
    def wanted(self) -> Array:
        """Whether each row is wanted."""
        rows = len(self.points)
        if self.count is None:
            return jnp.ones(rows, bool)
        count = jnp.asarray(self.count)
        return count if count.ndim else jnp.arange(rows, dtype=jnp.int32) < count


class Batch(NamedTuple):
    """The answer to an `Ask`.

    Attributes:
        points: The points as evaluated.
        values: Their values. NaN, unwanted rows and rows past the budget are all `+inf`.
        best: The point of the lowest value.
        fbest: That value.
        gradients: Shape `(rows, n)` in a phase with `gradient=True`. May hold NaN.
        memo: From the `Ask`.
        evaluation: All that was measured, with the objective's own values and the constraints'.
    """

    points: Array
    values: Array
    best: Array
    fbest: Array
    gradients: Array | None = None
    memo: Any = None
    evaluation: Any = None

    @classmethod
    @library_settings()
    def create(cls, ask: Ask, values: Array, gradients: Array | None = None) -> "Batch":
        """Pair an `Ask` with the objective's raw values."""
        usable = values < jnp.inf
        if ask.count is not None:
            usable &= ask.wanted
        values = jnp.where(usable, values, jnp.inf)
        row = lax.argmin(values, 0, jnp.int32)
        best, fbest = (
            lax.dynamic_index_in_dim(table, row, 0, False, allow_negative_indices=False)
            for table in (ask.points, values)
        )
        return cls(ask.points, values, best, fbest, gradients, ask.memo)


class Minima(Record):
    """The lowest distinct local minima, lowest first along one more axis, and padded with NaN.

    Attributes:
        x: In the structure of the result's `x`.
        fun: Their values.
        hits: The descents that ended at each, or 0.
    """

    x: Any
    fun: Array
    hits: Array


class Estimate(NamedTuple):
    """A solver's own answer, which stands in for the lowest value seen once it `is_known`."""

    x: Array
    fun: Array
    stderr: Array
    is_known: Array
    meets_target: Array


class Report(NamedTuple):
    """What the engine reads of a solver's state. A field that does not apply is `None`.

    Attributes:
        is_local_minimum: Whether its best point has passed its local test.
        floor: A value below this is of another point than the one that passed.
        has_lead: Whether it knows where to look, though no value has been finite yet.
        estimate: For a noisy function, whose lowest value is only the luckiest.
        multipliers: Those of the constraints at its answer.
        weights: Those of its merit function now, unless they are the `multipliers`.
        final_weights: Those that make its merit function the Lagrangian at its answer, likewise.
        unseen: The chance that one more fresh start would end at a local minimum not yet met.
    """

    is_local_minimum: Array | None = None
    floor: Array | float = -math.inf
    has_lead: Array | bool = False
    estimate: Estimate | None = None
    minima: Minima | None = None
    multipliers: Array | None = None
    weights: Array | None = None
    final_weights: Array | None = None
    unseen: Array | None = None


class Findings(NamedTuple):
    """What a solver's state adds to the result. A checkpoint keeps it apart from that state.

    Attributes:
        stderr: Of an `Estimate`.
        multipliers: Those of the constraints at the answer.
        is_local_minimum: Of the trial's best point, which may be ahead of the solver's.
    """

    nit: Array
    hits: Array | None
    minima: Minima | None
    stderr: Array | None
    multipliers: Array | None
    is_local_minimum: Array | None
    unseen: Array | None


class Known(NamedTuple):
    """What a new state may learn from: an earlier search's findings, or points with their values.

    A value of `inf` marks a row to ignore. If the task has starts, theirs are the leading rows.
    """

    findings: Findings | None = None
    points: Array | None = None
    values: Array | None = None
    constraints: Array | None = None


class Phase(NamedTuple):
    """One step of a solver.

    Attributes:
        ask: `(key, state, task) -> Ask`, or `None` for a step that needs no values.
        tell: `(key, state, batch, task) -> state`. It sets `state.phase` to the next phase.
            `batch` is `None` where `ask` is.
        gradient: Whether the batch carries gradients too.
    """

    ask: Callable[[Array, Any, Task], Ask] | None
    tell: Callable[[Array, Any, Any, Task], Any]
    gradient: bool = False


@dataclasses.dataclass(frozen=True)
class Solver:
    """The base of every solver: a frozen dataclass of settings, with `start` and `phases`.

    The state is any pytree with two `int32` attributes: `phase`, an index into `phases`, and `nit`,
    the iterations completed. Phases whose batches have one shape share one compiled copy of the
    objective. Where trials under one `vmap` want different phases, the lowest goes first.
    """

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Any:
        """The first state, from the starting point and its finite value."""
        raise NotImplementedError

    def phases(self, task: Task) -> Sequence[Phase]:
        """The solver's steps. Only the shapes and static fields of `task` may be read here."""
        raise NotImplementedError

    @property
    def stops_itself(self) -> bool:
        """Whether `done` ever holds. If not, a run without `max_evals` gets the paper's budget."""
        return False

    def done(self, state: Any) -> Array:
        """The solver's own stopping test."""
        return jnp.asarray(False)

    def verdict(self, state: Any) -> ArrayLike:
        """The status of a trial that `done` has ended."""
        return int(Status.CONVERGED)

    def hits(self, state: Any) -> Array | None:
        """How many independent starts reached the best value, for a solver that restarts."""
        return None

    @library_settings()
    def init(
        self, key: Array, fun: Callable[[Array], Array], box: Box, x0: ArrayLike | None = None
    ) -> Any:
        """The first state for your own loop: at `x0`, or at a uniform point of the box."""
        where, rest = random.split(key)
        x = box.sample(where) if x0 is None else jnp.asarray(x0, box.dtype)
        batch = _answer(Ask(x[None]), fun, box, gradient=False)
        return self.start(rest, batch.best, batch.fbest, _plain_task(box, 0))

    @library_settings()
    def step(
        self,
        key: Array,
        state: Any,
        fun: Callable[[Array], Array],
        box: Box,
        progress: ArrayLike = 0.0,
    ) -> Any:
        """One whole iteration, for your own loop. It uses values alone, never gradients.

        Args:
            key: A fresh key.
            state: From `init` or `step`.
            fun: The objective, of a flat vector.
            box: The bounds.
            progress: The share of your budget spent, for solvers that follow a schedule.
        """
        task = _plain_task(box, progress)

        def through(phase: Phase) -> Callable[[Array, Any], Any]:
            def branch(key: Array, state: Any) -> Any:
                asking, telling = random.split(key)
                if phase.ask is None:
                    return phase.tell(telling, state, None, task)
                batch = _answer(phase.ask(asking, state, task), fun, box, phase.gradient)
                return phase.tell(telling, state, batch, task)

            return branch

        branches = [through(phase) for phase in self.phases(task)]

        def one_batch(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            index, now = carry
            return index + 1, lax.switch(now.phase, branches, random.fold(key, index), now)

        def goes_on(carry: tuple[Array, Any]) -> Array:
            now = carry[1]
            return (now.nit == state.nit) & (now.phase >= 0) & (now.phase < len(branches))

        return lax.while_loop(goes_on, one_batch, (jnp.int32(0), state))[1]

    # What the default and the augmented Lagrangian tell the engine. These are private, so that they
    # collide with no method of a user's subclass.

    def _traits(self, features: Features) -> Traits:
        """It raises `ValueError` for a problem that it cannot serve."""
        if features.minima or features.is_stochastic:
            name = "minima" if features.minima else "stochastic"
            raise ValueError(f'{name} needs the default solver, "auto", and no constraints.')
        return Traits()

    def _report(self, state: Any, task: Task) -> Report:
        return Report()

    def _warm_start(self, state: Any, known: Known, task: Task) -> Any:
        """A first state, with what is known already."""
        return state

    def _violation(self, state: Any, evaluation: Evaluation, limits: Limits) -> Array:
        """For each row, 0 if it counts as feasible, and otherwise the largest excess."""
        return jnp.max(limits.excess(evaluation.constraints), -1)

    def _settle(self, **checked: Any) -> None:
        """Store checked settings from `__post_init__`."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def tuned(solver: Solver, tuning: Tuning | None) -> Solver:
    """`solver` with its slots filled."""
    if not tuning:
        return solver
    return map_settings(lambda _, one: tuning[one.name] if isinstance(one, Slot) else one, solver)


def map_settings(change: Callable[[str, Any], Any], solver: Solver, prefix: str = "") -> Solver:
    """With `change(name, value)` for each setting, also of a solver within it. None is checked."""
    changed = {}
    for name, old in vars(solver).items():
        is_solver, path = isinstance(old, Solver), prefix + name
        new = map_settings(change, old, f"{path}.") if is_solver else change(path, old)
        if new is not old:
            changed[name] = new
    if changed:
        solver = copy.copy(solver)
        solver._settle(**changed)
    return solver


def paper_budget(n: int) -> int:
    """The paper's 2000 n log2(n) evaluations, and at least 10,000."""
    return max(10_000, round(2000 * n * math.log2(n)))


def _plain_task(box: Box, progress: ArrayLike) -> Task:
    features = Features(box.size, has_integers=box.integer is not None)
    return Task(box, jnp.asarray(progress, box.dtype), _features=features)


def _answer(ask: Ask, fun: Callable[[Array], Array], box: Box, gradient: bool) -> Batch:
    def scalar(x: Array) -> Array:
        return jnp.reshape(fun(x), ()).astype(box.dtype)

    ask = ask._replace(points=box.clip(ask.points))
    if gradient:
        return Batch.create(ask, *jax.vmap(jax.value_and_grad(scalar))(ask.points))
    return Batch.create(ask, jax.vmap(scalar)(ask.points))

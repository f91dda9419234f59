"""Ask and tell: the search of `minimize`, for values that the user gets in their own way."""

import copy
from typing import Any

import numpy as np

from esta_jax.api import float32
from esta_jax.api.warm_start import with_evaluated
from esta_jax.core.protocol import Solver
from esta_jax.inputs.controls import read_controls
from esta_jax.inputs.layout import is_traced
from esta_jax.inputs.python_objective import PythonObjective, real_values
from esta_jax.inputs.reading import python_call, read_setup
from esta_jax.inputs.space import is_staging
from esta_jax.inputs.trees import check_nesting
from esta_jax.results.result import Result
from esta_jax.runners.external.batches import Batches
from esta_jax.runners.external.open_trial import OpenTrial, snapshot
from esta_jax.runners.gathering import presented, stacked
from esta_jax.solvers import registry
from esta_jax.storage.checkpoint import Checkpoint
from esta_jax.storage.owed import Owed
from esta_jax.storage.witnesses import Witnesses


class AskTell:
    """One trial that you drive: `ask` for points, get their values as you like, and `tell` them.

    It takes the steps of `minimize(..., jit=False)` with the same key, and gives its result. The
    arguments are those of `minimize`. Constraints are functions of `x` alone, called with NumPy
    arrays. With `checkpoint`, every `tell` is saved, and the same call later goes on from there.

    Examples:
        >>> search = AskTell([-5, -5], [5, 5], target=1e-6)
        >>> while not search.done:
        ...     points = search.ask()
        ...     search.tell(points, ((points - 1) ** 2).sum(axis=1))
        >>> search.result().x.round(2).tolist()
        [1.0, 1.0]
    """

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        *,
        x0: Any = None,
        starts: Any = None,
        evaluated: Any = None,
        solver: str | Solver = registry.DEFAULT,
        key: Any = 0,
        max_evals: float | None = None,
        target: Any = None,
        history: bool = True,
        constraints: Any = (),
        integrality: Any = None,
        log: Any = None,
        minima: int | None = None,
        checkpoint: Any = None,
    ) -> None:
        setup = read_setup(
            lower, upper, x0=x0, integrality=integrality, constraints=constraints, solver=solver,
            key=key, max_evals=max_evals, target=target, history=history, minima=minima, log=log,
            starts=starts,
        )  # fmt: skip
        controls, self._layout = read_controls(checkpoint=checkpoint), setup.static.layout
        if is_traced(setup.inputs) or is_staging():
            raise ValueError("AskTell is driven from Python, so it cannot be inside jit or vmap.")
        if not setup.static.x64 and (reason := float32.rounds_box(lower, upper, x0, starts)):
            raise float32.refusal(reason)
        constraints = PythonObjective(None, None, setup.constraints, (), False, self._layout)
        call = self._call = with_evaluated(python_call(constraints, setup, controls), evaluated)
        path = controls.checkpoint
        self._checkpoint = None if path is None else Checkpoint(path, call, "ask and tell")
        self._programs = Batches(call, has_gradient=False)
        saved = self._checkpoint.load(self._programs.stepper) if self._checkpoint else None
        self._witnesses = Witnesses(call, saved)
        if self._checkpoint and not self._witnesses.agree_with(constraints):
            raise self._checkpoint.refuse_problem()
        self._trial = OpenTrial(self._programs, call, 0, saved)
        self._owed = Owed.of(saved, self._layout)
        if not saved:
            self._save(self._trial, self._owed)

    @property
    def done(self) -> bool:
        """Whether the search has ended, so that nothing is left to ask."""
        return self._trial.ended

    def ask(self) -> Any:
        """The points that wait for a value, in the structure of `x` with a leading axis.

        Asking again gives those of them that are still untold. The next batch comes once all are.
        """
        return self._layout.dressed(self._layout.unflatten(_waiting(self._trial, self._owed)))

    def tell(self, points: Any, values: Any) -> None:
        """Give the values of some or all asked points, in any order. NaN is a failed evaluation.

        A call that is refused, or that cannot be saved, changes nothing.

        Args:
            points: One point or several on a leading axis, exactly as `ask` gave them.
            values: One value for each.
        """
        check_nesting("points", points)
        flat = self._flat(points)
        answers = real_values(list(values) if isinstance(values, tuple) else values, len(flat))
        rows, space = self._trial.find(flat), self._call.inputs.space
        is_asked = np.array([row is not None for row in rows], bool)
        if (is_refused := ~is_asked & ~self._owed.admits(flat, space)).any():
            stranger = self._layout.unflatten(flat[np.argmax(is_refused)])
            raise ValueError(
                f"The point {stranger!r} does not wait for a value: it was never asked, or was "
                "told already. Nothing was changed. Tell points to every digit that ask gave."
            )
        if not rows:
            return
        table = answers[:, None]
        if self._call.inputs.limits is not None:
            table = np.hstack([table, self._call.objective.table(flat)])
        trial, owed = copy.copy(self._trial), self._owed
        if is_asked.any():
            trial.tell([row for row in rows if row is not None], table[is_asked])
        for point, answer in zip(flat[~is_asked], table[~is_asked], strict=True):
            trial.enter(np.hstack([point, answer]).astype(point.dtype))
            owed = owed.without(point)
        self._witnesses.note(flat, table)
        self._save(trial, owed)
        self._trial, self._owed = trial, owed

    def result(self) -> Result:
        """The result so far. Until `done`, its status is `INTERRUPTED`."""
        result = self._trial.result()
        result = self._checkpoint.as_recorded(result) if self._checkpoint else result
        return presented(stacked([result]), self._call)

    def _save(self, trial: OpenTrial, owed: Owed) -> None:
        if self._checkpoint:
            notes = owed.notes(_waiting(trial, owed))
            self._checkpoint.save(snapshot([trial], notes | self._witnesses.notes()))

    def _flat(self, points: Any) -> np.ndarray:
        layout: Any = self._layout
        try:
            leaves = [np.asarray(part, layout.dtype) for part in layout.parts(points, ())]
            first = next(i for i, shape in enumerate(layout.shapes) if 0 not in shape)
            is_bare = leaves[first].shape in (layout.shapes[first], (0,))
            count = int(leaves[first].size > 0) if is_bare else len(leaves[first])
            wanted = [(count, *shape) for shape in layout.shapes]
            pairs = zip(leaves, wanted, strict=True)
            leaves = [a.reshape(shape) if is_bare or not a.size else a for a, shape in pairs]
            if [a.shape for a in leaves] == wanted:
                return layout.flatten(leaves)
        except (TypeError, ValueError):
            pass
        raise ValueError(
            f"points must be as ask gave them: {layout.treedef} with shapes {layout.shapes}, for "
            f"one point or after a leading axis. They are {points!r}."
        )


def _waiting(trial: OpenTrial, owed: Owed) -> np.ndarray:
    """The points that an earlier solver has asked for come first."""
    is_owed = len(owed.points) and not trial.ended
    return owed.points if is_owed else trial.request.points[trial.waiting]

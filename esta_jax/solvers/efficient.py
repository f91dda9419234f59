"""What ESTA and EXSTA share: their settings, and the way from their pseudocode to phases."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esta_jax.core import checks
from esta_jax.core.batching import choose
from esta_jax.core.box import Box
from esta_jax.core.protocol import STALL, Ask, Batch, Phase, Solver, Task
from esta_jax.core.state import State
from esta_jax.operators import axesion, expansion, predictive_translation, rotation

PUBLISHED_ARCHIVE = 100
PUBLISHED_ACCURACY = 1e-8
# Steps of 1e-8 vanish in float32, and would pass for convergence.
_FLOAT32_ACCURACY = 1e-5


def accuracy(tol: float | None, dtype: np.dtype) -> Array:
    """The shortest step that counts."""
    floor = _FLOAT32_ACCURACY if dtype == np.float32 else np.finfo(dtype).tiny
    return jnp.maximum(jnp.asarray(PUBLISHED_ACCURACY if tol is None else tol, dtype), float(floor))


class SearchState(State):
    """A `State` in the middle of an iteration.

    Attributes:
        phase: The operator whose turn it is.
        nit: Iterations completed.
        converged: Whether the last iteration met the stopping rule.
        lead: The lowest point seen. It becomes `best` once all of an operator's batches are in.
        flead: Its value.
        farchived: The value of the archive's newest entry.
        fstart: The value at the start of this iteration.
    """

    phase: Array
    nit: Array
    converged: Array
    lead: Array
    flead: Array
    farchived: Array
    fstart: Array

    @classmethod
    def at(cls, x: Array, fx: Array, **own: Any) -> Self:
        """The state before the first iteration."""
        zero, no = jnp.int32(0), jnp.asarray(False)
        values: dict[str, Any] = {"flead": fx, "farchived": fx, "fstart": fx}
        return cls.create(x, fx, phase=zero, nit=zero, converged=no, lead=x, **values, **own)

    @property
    def stalled(self) -> Array:
        """Whether this iteration has lowered f by no more than machine epsilon."""
        return ~(self.fstart - self.fbest > STALL)


S = TypeVar("S", bound=SearchState)


def select(state: S, batch: Batch, move: ArrayLike, archive: ArrayLike) -> S:
    """Note the batch's lowest point. If `move`, go to the lowest noted; if `archive`, keep it."""
    lower = batch.fbest < state.flead
    lead = jnp.where(lower, batch.best, state.lead)
    flead = jnp.where(lower, batch.fbest, state.flead)
    best, fbest = jnp.where(move, lead, state.best), jnp.where(move, flead, state.fbest)
    # The incumbent only ever moves downhill, so its value tells whether it is new.
    is_new = archive & (fbest < state.farchived)
    return state.replace(
        lead=lead,
        flead=flead,
        best=best,
        fbest=fbest,
        archive=state.archive.append(best, is_new),
        farchived=jnp.where(is_new, fbest, state.farchived),
    )


class Operator:
    """One step of an iteration of `ESTA` or `EXSTA`: a way to draw candidates.

    Args:
        draw: `draw(key, state, samples, box=box, **form)` returns any fixed number of candidates,
            one to a row, as those of `ej.operators` do. `box.redraw` treats the coordinates that
            leave the box as the solver's `boundary` says. Any still outside are clipped.
        in_both_forms: Draw two batches around one incumbent, with `additive` false and then true.
            It is a traced boolean.
        **form: More keywords for `draw`.
    """

    def __init__(
        self, draw: Callable[..., Array], in_both_forms: bool = False, **form: Any
    ) -> None:
        if not isinstance(in_both_forms, bool):
            raise TypeError(f"in_both_forms must be True or False, not {in_both_forms!r}.")
        if in_both_forms and "additive" in form:
            raise ValueError("in_both_forms sets additive itself. Give only one of the two.")
        keywords = ["box", *form, *["additive"] * in_both_forms]
        try:
            inspect.signature(draw).bind("key", "state", "samples", **dict.fromkeys(keywords))
        except TypeError as error:
            call = ", ".join(["key, state, samples", *(f"{name}=..." for name in keywords)])
            raise TypeError(f"An Operator calls draw({call}), but: {error}.") from None
        self.draw, self.in_both_forms, self.form = draw, in_both_forms, form

    def __repr__(self) -> str:
        return f"Operator({getattr(self.draw, '__name__', self.draw)})"


class _ClippingBox(Box):
    """It leaves outside coordinates to the engine, which clips them."""

    def redraw(self, key: Array, points: Array) -> Array:
        return points


@dataclasses.dataclass(frozen=True)
class EfficientSolver(Solver):
    """A subclass says what follows each operator, and what follows them all."""

    samples: int = 30
    model: str = "hybrid"
    tol: float | None = PUBLISHED_ACCURACY
    boundary: str = "redraw"

    def __post_init__(self) -> None:
        self._settle(
            samples=checks.integer("samples", self.samples),
            model=checks.one_of("model", self.model, ("hybrid", "first", "second")),
            tol=None if self.tol is None else checks.positive_setting("tol", self.tol),
            boundary=checks.one_of("boundary", self.boundary, ("redraw", "clip")),
        )

    @property
    def stops_itself(self) -> bool:
        return self.tol is not None

    def done(self, state: SearchState) -> Array:
        return state.converged & self.stops_itself

    def operators(self) -> Sequence[Operator]:
        """Those of one iteration, in order. Override it to add, drop or reorder operators."""
        return (
            Operator(rotation),
            Operator(expansion, additive=self._second_half),
            Operator(axesion, in_both_forms=True),
            Operator(predictive_translation, order=self._order),
        )

    def _apply(self, state: Any, batch: Batch, whole: Array, box: Box) -> tuple[Any, ArrayLike]:
        """The state after a batch, and whether that ends the turn of its operator.

        `whole` is false after the first of two forms.
        """
        raise NotImplementedError

    def _end_iteration(self, state: Any) -> Any:
        """The state with its stopping test made, and its factors updated."""
        raise NotImplementedError

    def phases(self, task: Task) -> Sequence[Phase]:
        """One for each batch. They share one `tell`, so that choosing it costs no branch."""
        asks: list[Callable[..., Ask]] = []
        halfway = []
        for operator in self._checked_operators():
            ask = functools.partial(self._ask, operator, len(asks))
            halfway += [len(asks)] * operator.in_both_forms
            asks += [ask] * (1 + operator.in_both_forms)
        tell = functools.partial(self._tell, halfway, len(asks))
        return [Phase(ask, tell) for ask in asks]

    def _checked_operators(self) -> Sequence[Operator]:
        operators, name = self.operators(), f"{type(self).__name__}.operators()"
        if not isinstance(operators, Sequence):
            raise TypeError(
                f"{name} must return a list or tuple of ej.Operator, not {operators!r}."
            )
        if not operators:
            raise ValueError(f"{name} must return at least one ej.Operator.")
        for operator in operators:
            if not isinstance(operator, Operator):
                raise TypeError(f"{name} holds {operator!r}. Each item must be ej.Operator(draw).")
        return operators

    def _tell(
        self, halfway: list[int], count: int, key: Array, state: S, batch: Batch, task: Task
    ) -> S:
        def is_halfway(phase: Array) -> Array:
            matches = [phase == one for one in halfway] or [jnp.asarray(False)]
            return functools.reduce(jnp.logical_or, matches)

        phase, whole = state.phase, ~is_halfway(state.phase)
        state, is_over = self._apply(state, batch, whole, task.box)
        following = jnp.where(~whole | is_over, phase + 1, phase - is_halfway(phase - 1))
        ended = self._end_iteration(state)
        ended = ended.replace(phase=jnp.int32(0), nit=state.nit + 1, fstart=state.fbest)
        return choose(following == count, ended, state.replace(phase=following))

    @property
    def _order(self) -> Any:
        """Of each candidate's predictive model."""
        return {"first": 1, "second": 2, "hybrid": 1 + np.int32(self._second_half)}[self.model]

    @property
    def _second_half(self) -> np.ndarray:
        half = (self.samples + 1) // 2
        return np.arange(2 * half) >= half

    def _ask(
        self, operator: Operator, phase: int, key: Array, state: SearchState, task: Task
    ) -> Ask:
        form = operator.form | ({"additive": state.phase > phase} if operator.in_both_forms else {})
        # An operator in two halves rounds an odd sample size up.
        rows = len(self._second_half)
        is_halved = any(getattr(value, "shape", ()) == (rows,) for value in form.values())
        box = task.box if self.boundary == "redraw" else _ClippingBox(**vars(task.box))
        points = operator.draw(key, state, rows if is_halved else self.samples, box=box, **form)
        shape = getattr(points, "shape", ())
        if shape[1:] != (box.size,) or 0 in shape:
            raise ValueError(
                f"{operator} must return an array of shape (candidates, {box.size}), with at "
                f"least one candidate, not {shape or points!r}."
            )
        points = jnp.asarray(points, box.dtype)
        if len(points) == self.samples < rows:  # A spare row spares a copy of the objective.
            return Ask(jnp.pad(points, ((0, 1), (0, 0))), self.samples)
        return Ask(points)

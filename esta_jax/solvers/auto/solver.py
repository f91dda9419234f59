"""`Auto`: a tuple of searches on a fixed schedule, under one review."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from esta_jax.core import checks
from esta_jax.core.evaluation import Derivatives, Evaluation
from esta_jax.core.limits import Limits
from esta_jax.core.protocol import ADDED_LATER, Features, Known, Phase, Report, Solver, Task, Traits
from esta_jax.core.units import epsilon
from esta_jax.solvers import stochastic
from esta_jax.solvers.auto import rounds
from esta_jax.solvers.auto.descents.search import Descents
from esta_jax.solvers.auto.equalities.search import Equalities
from esta_jax.solvers.auto.model.search import Model
from esta_jax.solvers.auto.portfolio import AutoState, Portfolio
from esta_jax.solvers.auto.review import review
from esta_jax.solvers.auto.samplers.bipop import Bipop
from esta_jax.solvers.auto.samplers.evolution import Evolution
from esta_jax.solvers.auto.samplers.sweeps import Sweeps
from esta_jax.solvers.auto.search import BLOCK, MOST_DENSE, Search, is_costly_fit, is_fit

# A new search is one more line here. The stages of an epoch come in this order. A release that
# changes the usual searches raises `state_version`, as for any other change to the state.
SEARCHES: dict[str, type[Search]] = {
    "descents": Descents,
    "sweeps": Sweeps,
    "cma-es": Bipop,
    "evolution": Evolution,
    "model": Model,
}

_DEFAULT_TOL = 1e-10


@dataclasses.dataclass(frozen=True)
class Auto(Solver):
    """The default solver. It needs no settings, and the units of x and f do not matter to it.

    BFGS descents run side by side, from fresh starts and after hops by the paper's expansion and
    predictive translation. They take turns with sweeps of axesion, with CMA-ES, and where there is
    no gradient with differential evolution. In a fit the descents are Levenberg-Marquardt, and
    under constraints SQP. An iteration is over when a run of any of these searches ends. It stops
    when the best point is a local minimum, the sooner the more runs agree on it.

    Args:
        tol: Minima whose values differ by less than this share count as the same. `None` turns the
            stopping rule off, and the run spends its budget.
        patience: Scales how long it looks on after its last gain: below 1 for a costly objective,
            and above 1 for more certainty. At 0 it only descends from `starts`, or else once.
        width: How many points cost the time of one: your workers, or a GPU's idle cores. Batches
            are filled to a multiple of it.
        searches: Which take part: any of `"descents"`, `"sweeps"`, `"cma-es"`, `"evolution"` and
            `"model"`. `None` picks those that suit the problem. One that is left out is not
            compiled. Without `"cma-es"`, a minimum on a kink ends as `STALLED`.
    """

    tol: float | None = _DEFAULT_TOL
    patience: float = dataclasses.field(default=1.0, metadata=ADDED_LATER)
    width: int | None = dataclasses.field(default=None, metadata=ADDED_LATER)
    searches: Sequence[str] | None = dataclasses.field(default=None, metadata=ADDED_LATER)

    def __post_init__(self) -> None:
        self._settle(
            tol=None if self.tol is None else checks.positive_setting("tol", self.tol),
            patience=checks.nonnegative_setting("patience", self.patience),
            width=None if self.width is None else checks.integer("width", self.width),
            searches=None if self.searches is None else _checked(self.searches),
        )

    @property
    def stops_itself(self) -> bool:
        return self.tol is not None

    def done(self, state: Any) -> Array:
        return state.ended

    def verdict(self, state: Any) -> Array:
        return state.status

    def hits(self, state: Any) -> Array | None:
        if not isinstance(state, AutoState):
            return None
        return jnp.maximum(state.evidence.hits, state.nit > 0).astype(jnp.int32)

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> Any:
        """One descent from `x`. The first review starts the rest."""
        if task._features.is_stochastic:
            return stochastic.start(key, x, fx, task, self.width or 1, self.patience)
        return self._portfolio(task).start(x, fx)

    def phases(self, task: Task) -> Sequence[Phase]:
        if task._features.is_stochastic:
            return stochastic.phases(task, self.patience, self.stops_itself)

        def bound(step: Callable[..., Any], *stage: Any) -> Callable[..., Any]:
            """A step takes the portfolio of its task, which comes last, in place of the task."""
            return lambda *given: step(self._portfolio(given[-1]), *given[:-1], *stage)

        phases = [
            Phase(bound(rounds.ask, stage), bound(rounds.tell, stage), stage.gradient)
            for stage in self._portfolio(task).stages
        ]
        phases.append(Phase(None, bound(review)))
        if task._features.has_constraints:
            phases.append(Phase(bound(rounds.ask_survey), bound(rounds.tell_survey)))
        return phases

    def _searches(self, task: Task) -> tuple[Search, ...]:
        """Those for this problem. A subclass may add its own."""
        width = self.width or 1
        usual = (
            name
            for name, search in SEARCHES.items()
            if search.is_usual(task, width) or (search.is_thorough(task) and not self.stops_itself)
        )
        chosen = [SEARCHES[name] for name in self.searches or usual]
        if Descents in chosen and Equalities.is_usual(task, width):  # It stands in for their hops.
            chosen.append(Equalities)
        return tuple(search(task, width) for search in chosen)

    def _portfolio(self, task: Task) -> Portfolio:
        tol = _DEFAULT_TOL if self.tol is None else self.tol
        patience = self.patience if self.stops_itself else math.inf
        return Portfolio(self._searches(task), task, self.width or 1, tol, patience)

    def _traits(self, features: Features) -> Traits:
        if features.has_constraints and (features.minima or features.is_stochastic):
            return super()._traits(features)
        if features.is_stochastic:
            stochastic.check_patience(self.patience)
        if self.searches and features.is_stochastic:
            raise ValueError(
                f"stochastic=True has a method of its own, so searches={list(self.searches)} "
                "cannot apply. Leave searches at None."
            )
        if self.searches and features.minima and "descents" not in self.searches:
            raise ValueError(
                f'minima needs "descents", which searches={list(self.searches)} lacks.'
            )
        derivatives: Derivatives = "gauss_newton" if is_fit(features) else "gradient"
        return Traits(
            derivatives="jacobian" if features.has_constraints else derivatives,
            handles_constraints=features.size <= MOST_DENSE,
            handles_integers=True,
            is_default=True,
            is_stepped=True,
            starts_in_decades=is_costly_fit(features),
            in_lockstep=False,
            block=1 if features.is_stochastic else BLOCK,
            width=1 if features.is_stochastic else self.width or 1,
            state_version=5,
        )

    def _report(self, state: Any, task: Task) -> Report:
        if task._features.is_stochastic:
            return stochastic.report(state)
        best, known = state.incumbent, state.feasibility
        pairs = zip(self._searches(task), state.parts, strict=False)
        listed = (search.minima(own, best) for search, own in pairs)
        margin = best.margin(_DEFAULT_TOL if self.tol is None else self.tol)
        if known is not None:  # The trial's best point may use up the constraints' tolerance.
            room = jnp.fmax(known.limits.tol, epsilon(margin) ** 0.5 * known.units) + known.rounding
            margin += jnp.sum(jnp.abs(known.multipliers) * room)
        return Report(
            is_local_minimum=best.is_local_minimum,
            floor=best.fbest - margin,
            unseen=state.evidence.unseen,
            has_lead=known is not None and ~state.ended,
            minima=next(filter(None, listed), None),
            multipliers=known and known.answer_multipliers,
        )

    def _warm_start(self, state: Any, known: Known, task: Task) -> Any:
        if task._features.is_stochastic:
            return stochastic.warm_start(state, known)
        if (findings := known.findings) is not None:
            hits, old = jnp.asarray(findings.hits, state.fbest.dtype), state.feasibility
            state = state.replace(
                evidence=state.evidence.replace(hits=hits),
                feasibility=old and old.replace(answer_multipliers=findings.multipliers),
            )
        portfolio = self._portfolio(task)
        return portfolio.opened(portfolio.informed(state, known, is_warm_start=True))

    def _violation(self, state: Any, evaluation: Evaluation, limits: Limits) -> Array:
        # The state has no limits before its start.
        return state.feasibility.replace(limits=limits).violation(evaluation)


def _checked(searches: Any) -> tuple[str, ...]:
    """Each name once, in the order of `SEARCHES`, so that equal choices are equal."""
    if not isinstance(searches, Iterable):
        raise TypeError(f"searches must be a list of names or None, not {searches!r}.")
    given = [searches] if isinstance(searches, str) else searches
    names = {checks.one_of("name in searches", name, SEARCHES) for name in given}
    if not names:
        raise ValueError(f"searches is empty. Pass None, or any of: {', '.join(SEARCHES)}.")
    return tuple(name for name in SEARCHES if name in names)

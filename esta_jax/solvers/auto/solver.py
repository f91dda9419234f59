"""`Auto`: descents and samplers on a fixed schedule, under one review."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from esta_jax.core import checks
from esta_jax.core.protocol import ADDED_LATER, Features, Known, Phase, Report, Solver, Task, Traits
from esta_jax.core.status import Status
from esta_jax.solvers.auto import (
    basin_hopping,
    budget,
    incumbent,
    minima,
    restarts,
    review,
    rounds,
)
from esta_jax.solvers.auto.descents import curvature, decades, differences, lanes, marquardt
from esta_jax.solvers.auto.samplers import cma_es, differential_evolution, probe, sweep
from esta_jax.solvers.auto.sizes import BLOCK, EVOLUTION_LENGTH, Sizes
from esta_jax.solvers.auto.state import DESCEND, FRESH, WIDE, AutoState

_DEFAULT_TOL = 1e-10


@dataclasses.dataclass(frozen=True)
class Auto(Solver):
    """The default solver. It needs no settings, and the units of x and f do not matter to it.

    BFGS descents run side by side, from fresh starts and after hops by the paper's expansion and
    predictive translation. They take turns with sweeps of axesion, with CMA-ES, and where there is
    no gradient with differential evolution. In a fit the descents are Levenberg-Marquardt, and
    under constraints SQP. An iteration is over when any of these searches ends. It stops when the
    best point is a local minimum, the sooner the more searchers agree on it.

    Args:
        tol: Minima whose values differ by less than this share count as the same. `None` turns the
            stopping rule off, and the run spends its budget.
        patience: Scales how long it looks on after its last gain: below 1 for a costly objective,
            and above 1 for more certainty.
        width: How many points cost the time of one: your workers, or a GPU's idle cores. Batches
            are filled to a multiple of it.
    """

    tol: float | None = _DEFAULT_TOL
    patience: float = dataclasses.field(default=1.0, metadata=ADDED_LATER)
    width: int | None = dataclasses.field(default=None, metadata=ADDED_LATER)

    _takes_matrix: ClassVar[bool] = False
    _minima: ClassVar[int] = 0

    def __post_init__(self) -> None:
        self._settle(
            tol=None if self.tol is None else checks.positive_setting("tol", self.tol),
            patience=checks.positive_setting("patience", self.patience),
            width=None if self.width is None else checks.integer("width", self.width),
        )

    @property
    def stops_itself(self) -> bool:
        return self.tol is not None

    def done(self, state: AutoState) -> Array:
        return state.converged

    def verdict(self, state: AutoState) -> Array:
        # A fit that ignores parameters which matter elsewhere has not found what it was to fit.
        ignores = self._takes_matrix & jnp.any(state.incumbent.inert & state.has_effect)
        return jnp.where(ignores, int(Status.STALLED), int(Status.CONVERGED))

    def hits(self, state: AutoState) -> Array:
        return jnp.maximum(state.budget.hits, state.nit > 0).astype(jnp.int32)

    def start(self, key: Array, x: Array, fx: Array, task: Task) -> AutoState:
        """One descent from `x`. The first review starts the rest."""
        box, sizes, zero = task.box, Sizes.of(task, self.width), jnp.zeros_like(fx)
        best, is_first = incumbent.init(x, fx, box), np.arange(sizes.lanes) == 0
        form: Any = marquardt if self._takes_matrix else curvature
        ones = jnp.ones(sizes.lanes, box.dtype)
        descents = lanes.init(
            x[:, None] * ones,
            (best.scale * box.continuous)[:, None] * ones,
            ones / 10,
            form.init(box.size, sizes.lanes, box.dtype),
        ).replace(is_running=jnp.asarray(is_first))
        length = zero + EVOLUTION_LENGTH * box.size
        return AutoState(
            phase=jnp.int32(DESCEND),
            nit=jnp.int32(0),
            converged=jnp.asarray(False),
            turn=jnp.int32(0),
            best=x,
            fbest=fx,
            incumbent=best,
            budget=budget.init(box.dtype),
            takes_part=jnp.asarray(np.array(budget.SEARCHES) == budget.DESCENTS),
            descents=descents,
            decades=decades.init(box, sizes.lanes),
            differences=None if task.has_gradient else differences.init(descents, ()),
            origins=jnp.asarray(FRESH * is_first, jnp.int32),
            has_effect=jnp.zeros(x.shape, bool),
            walk=basin_hopping.Walk(x, fx, zero + 0.1, zero, jnp.asarray(False), ones == 0),
            sweep=sweep.init(x, sizes.copies),
            probe=probe.Probe(x, fx, x, jnp.zeros(BLOCK, box.dtype)),
            strategy=cma_es.init(x, best.scale, zero + 0.4, zero + 1, sizes.population),
            regime=jnp.int32(WIDE),
            wide_runs=zero + 1,
            wide_credit=zero,
            population=differential_evolution.init(box, sizes.trials, length)
            if sizes.trials
            else None,
            evolutions=zero,
            catalogue=minima.init(x, self._minima, box) if self._minima else None,
            feasibility=None,
        )

    def phases(self, task: Task) -> Sequence[Phase]:
        sizes = Sizes.of(task, self.width)

        def sized(step: Callable[..., Any]) -> Callable[..., Any]:
            return functools.partial(step, sizes)

        return (
            Phase(sized(rounds.ask_descents), sized(rounds.tell_descents), task.has_gradient),
            Phase(sized(rounds.ask_samplers), sized(rounds.tell_samplers)),
            Phase(None, sized(self._review)),
        )

    def _review(
        self, sizes: Sizes, key: Array, state: AutoState, _batch: None, task: Task
    ) -> AutoState:
        tol = _DEFAULT_TOL if self.tol is None else self.tol
        state, outcome = review.enter(state, task, sizes, tol)
        patience = self.patience if self.stops_itself else math.inf
        return restarts.go_on(key, state, outcome, task, sizes, patience)

    def _variant(self, features: Features) -> Solver:
        from esta_jax.solvers.auto.variants import variant

        return variant(self, features)

    def _traits(self, features: Features) -> Traits:
        if features.has_constraints and (features.minima or features.is_stochastic):
            return super()._traits(features)
        is_fit = features.has_residuals and features.size <= 100 and not features.has_integers
        derivatives: Any = "gauss_newton" if is_fit else "gradient"
        return Traits(
            derivatives="jacobian" if features.has_constraints else derivatives,
            handles_constraints=features.size <= 100,
            handles_integers=True,
            is_default=True,
            is_stepped=True,
            in_lockstep=False,
            block=1 if features.is_stochastic else BLOCK,
            width=1 if features.is_stochastic else self.width or 1,
            state_version=4,
        )

    def _report(self, state: AutoState, task: Task) -> Report:
        known: Any = state.catalogue and minima.lowest(
            state.catalogue, state.incumbent, self._minima
        )
        return Report(is_local_minimum=state.incumbent.is_local_minimum, minima=known)

    def _warm_start(self, state: AutoState, known: Known, task: Task) -> AutoState:
        if (findings := known.findings) is None:
            return state
        listed = findings.minima
        return state.replace(
            budget=state.budget.replace(hits=jnp.asarray(findings.hits, state.fbest.dtype)),
            catalogue=state.catalogue and listed and minima.with_known(state.catalogue, listed),
        )

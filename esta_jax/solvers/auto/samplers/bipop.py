"""CMA-ES as a search: the two regimes of BIPOP (Hansen, 2009), and a polish where one is needed."""

import math

import jax.numpy as jnp
from jax import Array

from esta_jax.core import random
from esta_jax.core.batching import choose
from esta_jax.core.protocol import Ask, Task
from esta_jax.core.pytree import Record
from esta_jax.core.units import box_scale, epsilon, reflect
from esta_jax.solvers.auto.filling import filled
from esta_jax.solvers.auto.samplers import cma_es
from esta_jax.solvers.auto.search import (
    ROUND_NUMBERS,
    Answers,
    Context,
    Needs,
    Outcome,
    Plan,
    Policy,
    Runs,
    Search,
    Summary,
    is_large,
    shares,
)
from esta_jax.solvers.auto.stopping import Patience

# The regimes: over the whole box with a growing population, small, and at the best point.
GLOBAL, LOCAL, POLISH = range(3)

# The global runs get this many times the rounds of the others.
_GLOBAL_SHARE = 3.0
# Their population triples from run to run until it has about this many samples, and then again.
_GROWTH, _LARGEST_POPULATION = 3, 400
# A local run's first step size is down to this share of a global run's.
_NARROWEST = 0.01
# The most samples in a cheap round.
_MOST_ROWS = 48


class Restarts(Record):
    """`owed` is by how many epochs the other runs have outspent their share."""

    run: cma_es.Strategy
    regime: Array
    global_runs: Array
    owed: Array


class Bipop(Search):
    """A try is one block at the usual population."""

    def __init__(self, task: Task, width: int) -> None:
        n, fewest = task.box.size, cma_es.usual_population(task.box.size)
        cheap = filled(min(max(ROUND_NUMBERS // n, fewest), _MOST_ROWS), 8)
        usual = 2 * fewest if task.is_costly else cheap
        self._rows = filled(usual, width)
        self._tries = self._rows / usual
        self.policy = Policy(
            **shares(task, exact=(0.7, 5), by_values=(3, 3), on_lattice=1.5),
            points=self._rows,
            head_start=8 if task.has_gradient else 24,
            least_promise=0.4,
            must_earn=is_large(task),
            starts=1,
            polishes=True,
        )

    def patience(self, context: Context) -> Patience:
        return Patience(if_alone=5 * min(context.box.size, 10) if context.task.is_costly else 50)

    def init(self, context: Context) -> Restarts:
        best, zero = context.best, jnp.zeros_like(context.best.fbest)
        run = cma_es.init(best.best, best.scale, zero + cma_es.FIRST_SIGMA, zero + 1, self._rows)
        return Restarts(run, jnp.int32(GLOBAL), zero + 1, zero)

    def ask(self, key: Array, state: Restarts, context: Context) -> Ask:
        return cma_es.ask(key, state.run, self._rows, context.box)

    def tell(self, state: Restarts, answers: Answers, context: Context) -> Restarts:
        return state.replace(run=cma_es.tell(state.run, answers.values, answers.memo))

    def summary(self, state: Restarts, context: Context) -> Summary:
        run = state.run
        runs = Runs(
            x=reflect(run.mean, context.box),
            f=run.lowest,
            has_ended=cma_es.has_ended(run, self._rows, context.best.margin(context.tol)),
            spread=run.spread,
            is_independent=state.regime == GLOBAL,
            is_from_best=state.regime == POLISH,
        )
        return Summary(runs, self._tries)

    def conclude(
        self, state: Restarts, outcome: Outcome, context: Context
    ) -> tuple[Restarts, Needs]:
        if context.task.has_gradient:
            return state, Needs()
        # A global run pays only at its end, so a lone find waits for that.
        is_under_way = (state.regime == GLOBAL) & (state.run.lowest < jnp.inf) & ~outcome.ended[0]
        is_alone = context.evidence.confirmations < 2
        return state, Needs(epoch=is_under_way & is_alone & (context.patience > 0))

    def restart(self, key: Array, state: Restarts, plan: Plan, context: Context) -> Restarts:
        state = state.replace(run=cma_es.normalized(state.run, context.box))
        restarts = plan.ended[0] | (plan.polishes_now & (state.regime != POLISH))
        state = choose(restarts, self._next_run(key, state, plan, context), state)
        owed = plan.takes_part * jnp.where(state.regime == GLOBAL, -1, _GLOBAL_SHARE)
        return state.replace(owed=state.owed + owed.astype(state.owed.dtype))

    def _next_run(self, key: Array, old: Restarts, plan: Plan, context: Context) -> Restarts:
        assert plan.starts is not None
        best, box = context.best, context.box
        size, reach, place = random.uniform(key, (3,), box.dtype)
        polishes = plan.must_polish & (old.regime != POLISH)
        regime = jnp.where(polishes, POLISH, jnp.where(old.owed >= 0, GLOBAL, LOCAL))
        is_global = regime == GLOBAL
        is_fresh = is_global | ((regime == LOCAL) & (place < 0.5))
        scale = jnp.where(is_fresh | ~box.closed, box_scale(box, best.best), best.scale)
        steps = max(1, round(math.log(_LARGEST_POPULATION / self._rows, _GROWTH)) + 1)
        largest = jnp.exp(math.log(_GROWTH) * (old.global_runs % steps))
        batches = jnp.where(is_global, largest, jnp.maximum(largest / 4, 1) ** (size**2))
        sigma = cma_es.FIRST_SIGMA * jnp.where(is_global, 1, _NARROWEST**reach)
        sigma = jnp.where(polishes, epsilon(sigma) ** 0.2, sigma)
        mean = choose(is_fresh, plan.starts.x[:, 0], best.best)
        return old.replace(
            run=cma_es.init(mean, scale, sigma, batches, self._rows),
            regime=regime.astype(jnp.int32),
            global_runs=old.global_runs + is_global,
        )

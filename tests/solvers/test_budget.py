"""How the default solver shares out its epochs, and what it finishes before it stops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.solvers.auto import budget, restarts
from esta_jax.solvers.auto.budget import CMA_ES, EVOLUTION
from esta_jax.solvers.auto.review import Outcome
from esta_jax.solvers.auto.sizes import Sizes

TASK = ej.Task(ej.Box.create(jnp.full(4, -5.0), 5.0), jnp.zeros(()))
SIZES, NONE = Sizes.of(TASK, None), jnp.zeros(4, bool)


def epochs_of_evolution(tries, winner):
    """For each one of CMA-ES."""
    start = budget.init(float).replace(
        tries=jnp.full(4, tries), wins=2 * jnp.eye(4)[winner], epochs=jnp.float64(100)
    )

    def epoch(now, _):
        return budget.scheduled(now, ~NONE, NONE, jnp.asarray(False), TASK, SIZES)

    epochs = jax.lax.scan(epoch, start, length=600)[1].sum(0)
    return float(epochs[EVOLUTION] / epochs[CMA_ES])


def test_differential_evolution_keeps_its_share_for_one_run_and_then_only_by_winning():
    usual = epochs_of_evolution(0.0, CMA_ES)
    assert epochs_of_evolution(1e3, EVOLUTION) == pytest.approx(usual, rel=0.05)
    assert epochs_of_evolution(1e3, CMA_ES) < usual / 5


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("evidence", "has_ended", "stops"), [(1, False, False), (1, True, True), (3, False, True)]
)
def test_a_lone_find_waits_for_the_wide_run_under_way(evidence, has_ended, stops):
    key, yes = jax.random.key_data(jax.random.key(0)), jnp.asarray(True)
    state = ej.Auto().start(key, jnp.zeros(4), jnp.zeros(()), TASK)
    state = state.replace(
        incumbent=state.incumbent.replace(is_probed=yes, finishes_due=jnp.zeros(())),
        budget=state.budget.replace(tries=jnp.full(4, 1e6), evidence=jnp.float64(evidence)),
        strategy=state.strategy.replace(lowest=jnp.ones(())),
        origins=0 * state.origins,
    )
    outcome = Outcome(jnp.asarray((np.arange(4) == CMA_ES) & has_ended), NONE, yes)
    assert (
        jax.jit(lambda s: restarts.go_on(key, s, outcome, TASK, SIZES, 1.0))(state).converged
        == stops
    )

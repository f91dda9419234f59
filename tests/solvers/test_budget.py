"""How the default solver shares out its epochs, and what it finishes before it stops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.solvers.auto import budget, review
from esta_jax.solvers.auto.search import Policy

TASK = ej.Task(ej.Box.create(jnp.full(4, -5.0), 5.0), jnp.zeros(()))


def epochs_of(*policies, wins=(0, 0), tries=0.0, is_costly=True):
    """Of the first search for each one of the second."""
    policy, none = jax.tree.map(lambda *own: np.array(own), *policies), jnp.zeros(2, bool)
    start = budget.init(2, float).replace(tries=jnp.full(2, tries), wins=jnp.array(wins, float))

    def epoch(now, _):
        return budget.scheduled(now, policy, ~none, none, True, is_costly)

    first, second = jax.lax.scan(epoch, start, length=900)[1].sum(0)
    return float(first / second)


def test_shares_are_of_the_points_where_those_are_costly():
    assert epochs_of(Policy(share=3, points=6), Policy()) == pytest.approx(0.5, rel=0.01)
    assert epochs_of(Policy(share=3, points=6), Policy(), is_costly=False) == 1


def test_a_head_start_delays_a_search():
    assert epochs_of(Policy(head_start=300), Policy()) == pytest.approx(2 / 3)


def test_a_search_on_probation_keeps_its_share_only_by_winning():
    pair = Policy(probation=10), Policy()
    assert epochs_of(*pair, wins=(0, 2)) == epochs_of(*pair, wins=(2, 0), tries=11.0) == 1
    assert epochs_of(*pair, wins=(0, 2), tries=11.0) < 0.2


@pytest.mark.thorough
def test_a_lone_find_waits_for_the_global_run_under_way():
    portfolio = ej.Auto(searches=["cma-es"])._portfolio(TASK)
    start, yes = portfolio.start(jnp.zeros(4), jnp.zeros(())), jnp.asarray(True)
    restarts, tested = start.parts

    @jax.jit
    def stops(confirmations, spread):
        run = restarts.run.replace(mean=jnp.ones(4), lowest=jnp.ones(()), spread=spread)
        state = start.replace(
            incumbent=start.incumbent.replace(is_probed=yes, is_polished=yes),
            budget=start.budget.replace(tries=jnp.full(1, 1e6)),
            evidence=start.evidence.replace(confirmations=confirmations),
            parts=(restarts.replace(run=run), tested),
        )
        return review.review(portfolio, jax.random.key(0), state, None).ended

    assert not stops(1.0, 1.0)
    assert stops(1.0, 0.0) and stops(3.0, 1.0)  # The run has converged; or others agree.

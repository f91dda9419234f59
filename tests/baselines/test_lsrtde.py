"""L-SRTDE's own parts. `python -m benchmarks cec_study` matches it with minionpy's."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import esta_jax as ej
from esta_jax.baselines import lsrtde
from esta_jax.baselines.merging import Members, merged
from esta_jax.core import random
from esta_jax.xla.settings import library_settings


def test_the_tournament_draws_by_the_papers_exponential_ranks():
    order = np.random.default_rng(0).permutation(10)
    values = np.append(order, -1.0)  # The last is not alive.
    with library_settings():
        drawn = jax.jit(lsrtde._by_rank, static_argnums=3)(jax.random.key(0), values, 10, 200_000)
    weights = np.exp(-3 * order / 10)
    np.testing.assert_allclose(np.bincount(drawn) / len(drawn), weights / weights.sum(), rtol=0.05)


@library_settings()
def test_new_points_join_the_top_as_a_stable_sort_puts_them():
    values = np.random.default_rng(0).choice([*range(12), np.inf], 46)
    values[:30].sort()
    rows = np.arange(46, dtype=np.int32)
    top, new = (Members(rows[part], values[part]) for part in (np.s_[:30], np.s_[30:]))
    sizes = np.int32([4, 20, 30])
    together = jax.jit(jax.vmap(merged, (None, None, 0)))(top, new, sizes)
    for size, *in_vmap in zip(sizes, *jax.device_get(together), strict=True):
        order = np.argsort(values, kind="stable")[:size]
        for found in (jax.jit(merged)(top, new, size), in_vmap):
            np.testing.assert_array_equal(np.array(found)[:, :size], [order, values[order]])


def test_the_populations_shrink_and_keep_their_points():
    def fun(x):
        return jnp.sum(x**2 - jnp.cos(5 * x))

    solver, box = ej.LSRTDE(), ej.Box.create(np.full(3, -5.0), np.full(3, 5.0))

    @jax.jit
    def run(key):
        def step(state, i):
            state = solver.step(random.fold(key, i), state, fun, box, progress=i / 80.0)
            return state, state

        return lax.scan(step, solver.init(key, fun, box), np.arange(30.0))[1]

    states = jax.tree.map(np.asarray, run(jax.random.key(0)))
    assert np.any(np.diff(states.used) < 0)  # The pool has been compacted.
    np.testing.assert_array_equal(states.size, np.floor(60 - 56 * np.arange(30) / 80))
    for i, size in enumerate(states.size):
        for rows, values in (states.newest, states.next_top):
            points = states.pool[i, rows[i, :size]]
            np.testing.assert_allclose(np.sum(points**2 - np.cos(5 * points), 1), values[i, :size])
        top = states.next_top.values[i, :size]
        assert np.all(np.diff(top) >= 0) and np.all(top <= np.sort(states.newest.values[i, :size]))


def test_the_starts_are_paid_for_once_and_the_rest_is_drawn():
    starts = np.array([[1.0, 2.0], [-3.0, 0.5], [4.0, 4.0]])
    search = ej.AskTell([-5, -5], [5, 5], starts=starts, solver=ej.LSRTDE(population=12))
    search.tell(starts, np.sum(starts**2, axis=1))
    drawn = search.ask()
    assert len(drawn) == 9 and not (drawn[:, None] == starts).all(2).any()

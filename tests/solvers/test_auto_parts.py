"""The parts of the default solver, each against a plain statement of what it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.core import lattice
from esta_jax.solvers.auto import incumbent, line, rotation
from esta_jax.solvers.auto.descents import curvature, population


def bfgs(pairs, gamma):
    inverse = gamma * np.eye(len(pairs[0][0]))
    for s, y in pairs:
        shear = np.eye(len(s)) - np.outer(s, y) / (s @ y)
        inverse = shear @ inverse @ shear.T + np.outer(s, s) / (s @ y)
    return inverse


@pytest.mark.parametrize("n", [5, 40], ids=["dense", "limited"])
def test_the_curvature_model_is_bfgs(n):
    rng = np.random.default_rng(0)
    pairs = [(s, s * np.linspace(1, 9, n)) for s in rng.normal(size=(27, n))]
    yes, no = np.array([True, False]), np.array([False, False])

    @jax.jit
    def learn(model, s, y, when):
        return model.learn(jnp.stack([s, -s], 1), jnp.stack([y, y * np.nan], 1), when, False)

    def first_lane(model, gradient):
        both = model.apply(np.stack([gradient] * 2, 1))
        np.testing.assert_allclose(both[:, 1], gradient)  # The second lane has learned nothing.
        return both[:, 0]

    model = curvature.create(n, 2, float, exact=True)
    for s, y in pairs:
        learned = learn(learn(model, -s, s * np.nan, no).forget(no), s, y, yes)
        model = learned.forget(no)
    kept = pairs if n == 5 else pairs[-len(model.steps) :]
    s, y = pairs[0 if n == 5 else -1]
    gradient = rng.normal(size=n)
    expected = bfgs(kept, s @ y / (y @ y)) @ gradient
    np.testing.assert_allclose(first_lane(learned, gradient), expected, 1e-9)
    np.testing.assert_allclose(first_lane(learn(model, s, y, no), gradient), expected, 1e-9)
    blank = learn(learned.forget(yes), s, y, no)
    np.testing.assert_allclose(first_lane(blank, gradient), gradient)


def test_differences_stay_in_the_box_and_a_rejected_point_costs_one_value():
    box = ej.Box.create([0, 0, 0, 2, 0], [3, 3, 3, 2, 3])
    x, scale = jnp.array([1e-3, 1.5, 3, 2, 1e-9]), (box.upper - box.lower) / 2
    best = incumbent.create(x, jnp.float64(np.inf), scale)

    @jax.jit
    def one_round(lanes, offset):
        ask = population.ask(lanes, best.blur, box)
        batch = ej.Batch.create(ask, jnp.exp(ask.points).sum(1) + offset)
        return *population.tell(lanes, batch, best.f, best, box), ask.points

    lanes, costs = population.create(x, scale, 100, exact=False), []
    for offset in (0, 0, 100, 100):
        lanes, spent, points = one_round(lanes, offset)
        assert np.all((points >= box.lower) & (points <= box.upper))
        costs.append(spent)
    assert costs == [1, 5, 1, 1]
    np.testing.assert_allclose(lanes.descent.gradient[:, 0], np.exp(x) * scale, rtol=1e-4)


def test_an_exchange_can_keep_the_sum_of_every_row_and_column():
    box = ej.Box.create(np.zeros(16), np.ones(16)).replace(whole=np.ones(16, bool))
    keys, x = jax.random.split(jax.random.key(0), 200), jnp.eye(4).ravel()
    tables = jax.vmap(lambda key: lattice.exchange(key, x, box))(keys).reshape(-1, 4, 4)
    kept = np.all(tables.sum(1) == 1, 1) & np.all(tables.sum(2) == 1, 1)
    assert len(np.unique(tables[kept], axis=0)) >= 6  # Every swap of two of the four rows.


def test_the_line_search_closes_in_on_each_minimum():
    minima = jnp.linspace(-0.8, 0.8, 9)

    def fun(x):
        return jnp.exp(x - minima) - (x - minima)

    lines = line.begin(jnp.full(9, 0.05), fun(0.05), jnp.ones(9))
    for _ in range(10):
        x = line.ask(lines)
        lines = line.tell(lines, x, fun(x))
    np.testing.assert_allclose(lines.x, minima, atol=1e-4)


@pytest.mark.parametrize("batches", [1, 3])
def test_the_rotation_learns_the_inverse_hessian(batches):
    n = 6
    root = (
        np.logspace(0, 3, n)[:, None]
        * np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    )
    box, x = ej.Box.create(np.full(n, -50.0), np.full(n, 50.0)), jnp.ones(n)
    start = (x, x, jnp.float64(1), jnp.int32(batches), jnp.float64(np.inf))

    def generation(run, key):
        for part in jax.random.split(key, batches):
            ask = rotation.ask(part, run, box)
            run, _ = rotation.tell(run, jnp.sum((ask.points @ root.T) ** 2, axis=1), ask.memo)
        return jax.lax.fori_loop(0, batches, lambda _, run: rotation.digest(run, 0)[0], run), None

    keys = jax.random.split(jax.random.key(0), 300)
    run, _ = jax.lax.scan(
        generation, rotation.begin(rotation.blank_samples(x, False), *start), keys
    )
    assert np.linalg.cond(root @ run.shape) < 10  # It began at 1,000.
    assert run.flow < 1e-10

"""The parts of the default solver, each against a plain statement of what it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.core import lattice
from esta_jax.core.evaluation import Evaluation
from esta_jax.solvers.auto import local_test
from esta_jax.solvers.auto.descents import curvature
from esta_jax.solvers.auto.descents.search import Descents
from esta_jax.solvers.auto.samplers import cma_es, line_search, sweeps
from esta_jax.solvers.auto.search import BLOCK, Answers


def bfgs(pairs, gamma):
    """Without a `gamma`, it is scaled at first and whenever its steps are too short."""
    inverse = (gamma or 1) * np.eye(len(pairs[0][0]))
    for number, (s, y) in enumerate(pairs):
        ratio = s @ y / (y @ inverse @ y)
        inverse *= ratio if gamma is None and (number == 0 or ratio > 1) else 1
        shear = np.eye(len(s)) - np.outer(s, y) / (s @ y)
        inverse = shear @ inverse @ shear.T + np.outer(s, s) / (s @ y)
    return inverse


@pytest.mark.parametrize("n", [5, 60], ids=["dense", "limited"])
def test_the_curvature_model_is_bfgs(n):
    rng = np.random.default_rng(0)
    pairs = [(s, s * np.linspace(1, 9, n)) for s in rng.normal(size=(27, n))]
    first, neither, both = np.array([[True, False], [False, False], [True, True]])
    gradient = rng.normal(size=n)

    @jax.jit
    def updated(model, s, y, gradient, learns, resets):
        columns = (jnp.stack(pair, 1) for pair in ([s, -s], [y, y * np.nan], [gradient] * 2))
        return model.updated(curvature.Step(*columns, learns, resets, jnp.ones(2)))

    def first_step(model, gradient):
        steps = model.newton_step(jnp.stack([gradient] * 2, 1))
        np.testing.assert_allclose(steps[:, 1], -gradient)  # The second has learned nothing.
        return steps[:, 0]

    model = updated(curvature.init(n, 2, float), *pairs[0], gradient, neither, both)
    for s, y in pairs:
        model = updated(model, -s, s * np.nan, gradient, neither, neither)
        gradient = gradient + y
        model = updated(model, s, y, gradient, first, neither)
    kept = pairs if n == 5 else pairs[-len(model.steps) :]
    expected = bfgs(kept, None if n == 5 else s @ y / (y @ y)) @ gradient
    np.testing.assert_allclose(first_step(model, gradient), -expected, 1e-9)
    reset = updated(model, s, y, gradient, neither, both)
    np.testing.assert_allclose(first_step(reset, gradient), -gradient)


@pytest.mark.thorough
def test_differences_stay_in_the_box_and_a_rejected_point_costs_one_value():
    box, x = ej.Box.create([0, 0, 0, 2, 0], [3, 3, 3, 2, 3]), jnp.array([1e-3, 1.5, 3, 2, 1e-9])
    task = ej.Task(box, jnp.zeros(()))
    portfolio, descents = ej.Auto()._portfolio(task), Descents(task, 1)
    context = portfolio.context(portfolio.start(x, jnp.exp(x).sum()))

    def one_step(state):
        cost = 0
        while state.iterates.steps[0] == 0:
            ask = descents.ask(None, state, context)
            assert np.all((ask.points >= box.lower) & (ask.points <= box.upper))
            values = jnp.where(ask.wanted, jnp.exp(ask.points).sum(1), jnp.inf)
            answers = Answers(ask.points, values, Evaluation(values), None)
            state, cost = descents.tell(state, answers, context), cost + ask.wanted.sum()
        return cost, state.iterates.gradient[:, 0]

    start = descents.init(context)
    cost, gradient = one_step(start)
    assert cost == 5  # The point, and one difference for each coordinate that can move.
    np.testing.assert_allclose(gradient, np.exp(x) * (box.upper - box.lower) / 2, rtol=1e-4)
    lower = start.iterates.replace(f=jnp.zeros(3), is_first=jnp.zeros(3, bool))
    assert one_step(start.replace(iterates=lower))[0] == 1


@pytest.mark.thorough
def test_an_exchange_can_keep_the_sum_of_every_row_and_column():
    box = ej.Box.create(np.zeros(16), np.ones(16)).replace(integer=np.ones(16, bool))
    keys, x = jax.random.split(jax.random.key(0), 200), jnp.eye(4).ravel()
    tables = jax.vmap(lambda key: lattice.exchange(key, x, box))(keys).reshape(-1, 4, 4)
    kept = np.all(tables.sum(1) == 1, 1) & np.all(tables.sum(2) == 1, 1)
    assert len(np.unique(tables[kept], axis=0)) >= 6  # Every swap of two of the four rows.


def test_the_line_search_closes_in_on_each_minimum():
    minima = jnp.linspace(-0.8, 0.8, 9)

    def fun(x):
        return jnp.exp(x - minima) - (x - minima)

    lines = line_search.init(jnp.full(9, 0.05), fun(0.05), jnp.ones(9))
    for _ in range(10):
        x = line_search.ask(lines)
        lines = line_search.tell(lines, x, fun(x))
    np.testing.assert_allclose(lines.x, minima, atol=1e-4)


@pytest.mark.parametrize("batches", [1, 3])
def test_cma_es_learns_the_inverse_hessian(batches):
    n = 6
    root = (
        np.logspace(0, 3, n)[:, None]
        * np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    )
    box, x = ej.Box.create(np.full(n, -50.0), np.full(n, 50.0)), jnp.ones(n)
    start = cma_es.init(x, x, jnp.float64(1), jnp.float64(batches), 16)

    def one_round(run, key):
        ask = cma_es.ask(key, run, 16, box)
        run = cma_es.tell(run, jnp.sum((ask.points @ root.T) ** 2, axis=1), ask.memo)
        return cma_es.normalized(run, box), None

    run, _ = jax.lax.scan(one_round, start, jax.random.split(jax.random.key(0), 220 * batches))
    assert np.linalg.cond(root @ run.root) < 10  # It began at 1,000.
    assert run.lowest < 1e-10


@pytest.mark.parametrize(
    ("fun", "is_smooth", "noise"),
    [
        pytest.param(lambda z: z @ z, True, (0, 1e-13), id="bowl"),
        pytest.param(lambda z: jnp.abs(z).sum(), False, (0, 1e-13), id="the tip of a cusp"),
        pytest.param(lambda z: jnp.float32(1 + z @ z), True, (1e-7, 1e-5), id="float32"),
    ],
)
def test_the_probe_tells_a_kink_from_rounding(fun, is_smooth, noise):
    x, box = jnp.array([1.0, -2.0, 0.5]), ej.Box.create(np.full(3, -5.0), 5)
    line = local_test.probe_at(x, jnp.float64(fun(x - x)), jnp.array([0.7, -1, 0.4]), box, False)
    for turn in range(BLOCK):
        line = local_test.probed(
            line, turn, jnp.float64(fun(local_test.probe_point(line, turn) - x))
        )
    readings = local_test.readings(line)
    assert readings.is_smooth == is_smooth and noise[0] <= readings.noise <= noise[1]


def test_a_plateau_is_left_along_all_idle_coordinates_at_any_magnitude():
    box, inert = ej.Box.create(np.zeros(3), 1e6), np.array([True, False, True])
    points = sweeps.redraws(jax.random.key(0), jnp.full(3, 7.0), inert, 4000, box)
    assert np.all(points[:, 1] == 7) and np.all((points >= 0) & (points <= 1e6))
    assert np.mean((points[:, 0] > 5e5) & (points[:, 2] < 1e3)) > 0.05

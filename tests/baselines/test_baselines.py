"""The comparators. `python -m benchmarks check_comparators` matches them with others' code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import esta_jax as ej
from esta_jax.baselines import population
from esta_jax.baselines.cmaes.gaussian import Rates
from esta_jax.baselines.cmaes.mirror import Mirror
from esta_jax.core import random
from esta_jax.solvers import registry

NAMES = {
    "cma-es": ej.CMAES,
    "lshade": ej.LSHADE,
    "l-srtde": ej.LSRTDE,
    "clpso": ej.CLPSO,
    "gl25": ej.GL25,
    "gwo": ej.GWO,
    "woa": ej.WOA,
    "pga": ej.PGA,
    "kla": ej.KLA,
}
N, BUDGET = 4, 12_007
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
FORMULAS = {
    "sphere": lambda x: jnp.sum((x - 1) ** 2),
    "negative": lambda x: jnp.sum((x - 1) ** 2) - 10,
    "half_nan": lambda x: jnp.where(x[0] < 0, jnp.nan, jnp.sum((x - 1) ** 2)),
    "huge": lambda x: jnp.sum((x * 1e-307 - 1) ** 2),
    "rastrigin": lambda x: jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * x)),
    "ellipsoid_1e20": lambda x: jnp.sum((np.logspace(0, 10, N) * (ROTATION @ x)) ** 2),
}


def chosen(x, index):
    """One objective for every test, so that each solver compiles once."""
    return lax.switch(index, list(FORMULAS.values()), x)


def solve(name, formula, lower=-5.0, upper=5.0, x0=3.0, max_evals=BUDGET):
    lower, upper, x0 = (np.full(N, side, float) for side in (lower, upper, x0))
    index = np.array(list(FORMULAS).index(formula))
    result = ej.minimize(
        chosen, lower, upper, x0=x0, args=(index,), solver=name, trials=3, max_evals=max_evals
    )
    assert np.all((lower <= result.x) & (result.x <= upper))
    assert np.all(result.nfev == max_evals) and np.all(result.status == ej.Status.MAX_EVALS)
    return result


@pytest.fixture(scope="module", params=NAMES)
def name(request):
    return request.param


def tolerance(name):
    """Uniform sampling reaches about 0.4 on these spheres."""
    return {"gwo": 1e-3, "woa": 2e-2, "clpso": 1e-5, "pga": 1e-8}.get(name, 1e-15)


def test_is_known_by_the_name_in_the_papers_tables(name):
    assert registry.resolve(name.upper()) == NAMES[name]()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("formula", "setting", "minimum"),
    [
        ("sphere", {}, 0),
        ("negative", {}, -10),
        ("half_nan", {}, 0),
        ("half_nan", {"x0": -3.0}, 0),
        ("sphere", {"lower": -np.inf, "upper": np.inf, "x0": 0.0}, 0),
        ("sphere", {"lower": 0.0, "upper": np.inf}, 0),
        ("sphere", {"lower": [3, -5, -5, -5], "upper": [3, 5, 5, 5]}, 4),
        ("sphere", {"lower": 3.0, "upper": 3.0}, 16),
        ("sphere", {"lower": 2.0}, 4),
        ("huge", {"lower": -1e308, "upper": 1e308, "x0": -9e307}, 0),
    ],
    ids=str,
)
def test_finds_the_minimum(name, formula, setting, minimum):
    error = np.median(solve(name, formula, **setting).fun) - minimum
    assert abs(error) <= tolerance(name) + 1e-14 * abs(minimum)


@pytest.mark.parametrize("max_evals", [1, 2, 100])
def test_a_budget_may_end_inside_a_population(name, max_evals):
    assert np.all(solve(name, "sphere", max_evals=max_evals).fun <= 16)


def test_cma_es_adapts_past_the_condition_that_a_covariance_matrix_can_hold():
    assert np.all(solve("cma-es", "ellipsoid_1e20").fun < 1e-10)


@pytest.mark.parametrize("global_searcher", ["lshade", "l-srtde", "clpso"])
def test_leaves_the_local_minima_of_rastrigin(global_searcher):
    assert np.median(solve(global_searcher, "rastrigin").fun) < 0.1


def floored(x, floor):
    return jnp.maximum((x - 1) ** 2, floor)


@pytest.mark.parametrize("floor", [100.0, 1e-4])
def test_stall_rule_in_float32_and_one_dimension(name, floor, float32):
    result = ej.minimize(
        floored, -5, 5, args=(floor,), solver=NAMES[name](stall=20), max_evals=10_000
    )
    assert result.status == ej.Status.STALLED and not result.success
    assert result.x.dtype == np.float32
    if floor == 100:  # Constant, so every iteration stalls.
        batch = {"cma-es": 4, "clpso": 40, "gl25": 1, "gwo": 30, "woa": 30, "pga": 150, "kla": 50}
        first = {"cma-es": 1, "gl25": 400, "pga": 50}
        assert result.nit == 20
        if name in batch:  # The others shrink.
            assert result.nfev == first.get(name, batch[name]) + 20 * batch[name]
    else:
        assert result.nit >= 20 and result.fun < 1e-2


def test_only_stalls_in_a_row_count():
    solver, box = ej.KLA(stall=2), ej.Box.create(np.zeros(1), np.ones(1))
    state, ended = solver.init(jax.random.key(0), lambda x: 1.0, box), []
    for lowest in (2.0, 0.5, 0.5, 0.25, 0.25 - 2.0**-52, 1.0):
        state = state.end_iteration(lowest)
        ended.append(bool(solver.done(state)))
    assert ended == [False] * 5 + [True]


def iterate(solver, iterations):
    """The first state and a later one, from a user's own loop."""
    fun, box = FORMULAS["rastrigin"], ej.Box.create(np.full(N, -5.0), np.full(N, 5.0))

    @jax.jit
    def run(key):
        def step(i, state):
            return solver.step(random.fold(key, i), state, fun, box, progress=i / (2 * iterations))

        first = solver.init(key, fun, box, x0=np.full(N, 3.0))
        return first, lax.fori_loop(0, iterations, step, first)

    return jax.tree.map(np.asarray, run(jax.random.key(0)))


def assert_ranked(points, values):
    assert np.all(np.diff(values) >= 0)
    np.testing.assert_allclose(jax.vmap(FORMULAS["rastrigin"])(points), values, atol=1e-9)


def test_lshade_shrinks_and_never_loses_or_shares_a_row():
    first, state = iterate(ej.LSHADE(), 40)
    assert first.size == 18 * N and np.all(first.pool[first.members[0]] == 3)
    assert state.size == round(72 - 68 * 39 / 80) and state.archived == round(2.6 * state.size)
    rows = np.concatenate([state.members, state.trials, state.archive])
    assert sorted(rows) == list(range(len(state.pool)))
    assert_ranked(state.pool[state.members[: state.size]], state.values[: state.size])


def test_gl25_keeps_its_members_ranked_and_mates_the_least_used():
    first, state = iterate(ej.GL25(), 1000)
    assert np.all(first.members[-1] == 3)
    assert sorted(state.rows) == list(range(400))
    assert_ranked(state.members[state.rows], state.values)
    box = ej.Box.create(np.full(N, -5.0), np.full(N, 5.0))
    for progress, females in ((0.2, 200), (0.3, 5)):
        task = ej.Task(box, jnp.asarray(progress))
        mother = jax.jit(ej.GL25().phases(task)[1].ask)(jax.random.key(0), state, task).memo
        assert mother == np.argmin(state.matings[:females])


def test_cma_es_rates_are_those_of_pycma():
    cma = pytest.importorskip("cma")
    for n in (3, 10, 200):
        theirs = cma.CMAEvolutionStrategy(np.ones(n), 1, {"verbose": -9}).sp
        ours = Rates.create(n, theirs.popsize)
        np.testing.assert_allclose(ours.weights, theirs.weights, atol=1e-12)
        np.testing.assert_allclose(
            [ours.c_c, ours.c_1, ours.c_mu], [theirs.cc, theirs.c1, theirs.cmu]
        )


def test_the_mirror_is_continuous_and_covers_the_box():
    mirror = Mirror.of(ej.Box.create(np.array([-2.0]), np.array([6.0])))
    line = np.linspace(-3, 3, 20_001)[:, None] * np.asarray(mirror.width)
    image = np.asarray(mirror.image(line))
    np.testing.assert_allclose([image.min(), image.max()], [-2, 6], atol=1e-4)
    assert np.abs(np.diff(image[:, 0])).max() <= 1.001 * 48 / 20_000
    np.testing.assert_allclose(mirror.image(mirror.source(image)), image, atol=1e-12)


@pytest.mark.parametrize("size", [40, 300])
def test_ranking_is_stable(size):
    values = np.random.default_rng(0).choice([-1.0, 0.5, 2.0, np.inf], size)
    order = np.argsort(values, kind="stable")
    ranks, lowest = jax.jit(lambda v: (population.ranks(v), population.lowest_first(v, 7)))(values)
    assert np.array_equal(ranks, np.argsort(order)) and np.array_equal(lowest, order[:7])


def test_another_is_uniform_over_the_rest():
    taken = [jnp.full(9000, index) for index in (4, 0, 3)]
    counts = np.bincount(population.another(jax.random.key(0), 6, *taken))
    np.testing.assert_allclose(counts, [0, 3000, 3000, 0, 0, 3000], rtol=0.06)


@pytest.mark.parametrize(
    ("solver_class", "setting"),
    [
        *((solver_class, {"stall": 0}) for solver_class in NAMES.values()),
        (ej.GWO, {"stall": "20"}),
        (ej.GWO, {"population": 2}),
        (ej.KLA, {"population": 3}),
        (ej.PGA, {"population": 7.5}),
        (ej.LSHADE, {"population": 3}),
        (ej.LSRTDE, {"population": 3}),
        (ej.CMAES, {"population": 1}),
        (ej.CMAES, {"sigma": 0}),
    ],
)
def test_bad_settings_are_refused_by_name(solver_class, setting):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(setting))} must be"):
        solver_class(**setting)

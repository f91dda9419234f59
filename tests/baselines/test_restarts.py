"""IPOP- and BIPOP-CMA-ES. `python -m benchmarks bbob` sets the second beside pycma's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import esta_jax as ej
from esta_jax.baselines.cmaes import penalty
from esta_jax.baselines.cmaes.gaussian import Rates
from esta_jax.baselines.cmaes.termination import Progress
from esta_jax.storage.identity import describe
from esta_jax.studies.inputs import read_solvers
from esta_jax.xla.settings import library_settings

N, USUAL = 3, 7


def sphere(x):
    return jnp.sum((x - 1) ** 2)


def rastrigin(x):
    return jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * x))


def box():
    return ej.Box.create(np.full(N, -5.0), np.full(N, 5.0))


def runs(restarts, generations):
    """The population, the regime and the evaluations of each run that ended."""
    solver = ej.CMAES(restarts=restarts)

    def step(state, key):
        state = solver.step(key, state, sphere, box())
        return state, (state.population, state.is_small, state.progress.generations)

    keys = jax.random.split(jax.random.key(0), generations)
    notes = jax.jit(lambda: lax.scan(step, solver.init(keys[0], sphere, box()), keys)[1])()
    population, is_small, age = map(np.asarray, notes)
    last = np.flatnonzero(np.diff(age) <= 0)
    return population[last], is_small[last], population[last] * age[last]


def test_ipop_doubles_the_population():
    population, is_small, _ = runs("ipop", 600)
    assert list(population[:6]) == [USUAL * 2**k for k in range(6)] and not is_small.any()


def test_bipop_runs_the_regime_that_has_spent_less():
    population, is_small, spent = runs("bipop", 3000)
    assert list(population[~is_small][:5]) == [USUAL * 2**k for k in range(5)]
    accounts = np.zeros(2)
    for k in range(1, len(population)):
        assert is_small[k] == (accounts[1] < accounts[0])
        if is_small[k]:
            assert USUAL <= population[k] <= population[:k].max() / 2
            assert spent[k] < accounts[0] / 2 + population[k]
        accounts[int(is_small[k])] += spent[k]
    assert np.any(population % USUAL)


@library_settings()
def test_a_generation_in_batches_makes_the_update_of_one_large_batch():
    population, key, x = 9 * USUAL + 2, jnp.uint32([1, 2]), jnp.zeros(N)
    task, solver = ej.Task(box(), jnp.zeros(())), ej.CMAES(restarts="ipop", sigma=0.05)
    run = jax.jit(solver.start)(key, x, sphere(x), task)
    rates = jax.jit(lambda size: Rates.create(N, size, run.values.size))(float(population))
    run = run.replace(population=jnp.int32(population), rates=rates, values=run.values - 1)
    adapt, *_, sample = solver.phases(task)

    @jax.jit
    def one_batch(run):
        ask = sample.ask(key, run, task)
        batch = ej.Batch.create(ask, jnp.round(jax.vmap(sphere)(ask.points)))  # With ties.
        return sample.tell(key, run, batch, task), batch

    batches = []
    for _ in range(10):
        run, batch = one_batch(run)
        batches.append(batch)
    ours = jax.jit(adapt.tell)(key, run, None, task)

    points, values = (np.concatenate([b[i] for b in batches])[:population] for i in (0, 1))
    z = points / 0.5
    whole = ej.Batch.create(ej.Ask(points, memo=(z, run.steps(z))), values)
    single = ej.CMAES(population=population, sigma=0.05)
    theirs = jax.jit(single.phases(task)[0].tell)(
        key, single.start(key, x, sphere(x), task), whole, task
    )
    for name in ("mean", "sigma", "update", "step_path", "shape_path"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-12)


@pytest.mark.parametrize(("drift", "stagnates"), [(0.0, True), (-0.1, False)])
@library_settings()
def test_a_run_stagnates_once_its_values_stop_falling(drift, stagnates):
    def step(progress, values):
        progress = progress.after(values)
        return progress, progress._stagnates(jnp.asarray(130.0))

    noise = np.random.default_rng(0).normal(size=(600, 3))
    values = noise + drift * np.arange(600)[:, None]
    flags = np.asarray(lax.scan(step, Progress.begin(jnp.ones(N)), values)[1])
    assert flags.any() == stagnates and not flags[:160].any()


@library_settings()
def test_a_sample_outside_is_not_reflected_but_ranks_behind_its_bound():
    key, x, task = jnp.uint32([1, 2]), jnp.full(N, 4.0), ej.Task(box(), jnp.zeros(()))
    solver = ej.CMAES(restarts="ipop", population=200)

    @jax.jit
    def first_generation():
        run, sample = solver.start(key, x, x[0], task), solver.phases(task)[-1]
        ask = sample.ask(key, run, task)
        batch = ej.Batch.create(ask, ask.points[:, 0])
        return ask.points, sample.tell(key, run, batch, task).values[0]

    points, values = map(np.asarray, first_generation())
    is_on_bound = np.abs(points) == 5
    # A deviation of 3, and a bound whose parabola ends 1.25 from the mean.
    assert is_on_bound.mean() == pytest.approx(stats.norm.sf(1.25 / 3), abs=0.05)
    np.testing.assert_array_equal(values > points[:, 0], is_on_bound.any(axis=1))


@pytest.mark.parametrize(
    ("values", "expected"),
    [([9, 1, np.inf, 4, 2, 30], 7), ([3, 3, 3, 3], -1), ([np.inf] * 4, -1), ([-1e308, 1e308], -1)],
)
@library_settings()
def test_the_penalties_scale_by_a_finite_spread(values, expected):
    assert jax.jit(penalty.interquartile_range)(np.array(values, float), -1.0) == expected


def test_a_minimum_on_some_bounds_takes_no_longer_than_one_inside():
    def evaluations(side, least):
        options = {"solver": "ipop-cma-es", "trials": 8, "target": least + 1e-9}
        result = ej.minimize(sphere, np.repeat([side, -5], 4), np.full(8, 5), **options)
        assert result.success.all()
        return result.nfev.mean()

    assert evaluations(2.0, 4) < 1.5 * evaluations(-5.0, 0)


def test_restarts_solve_rastrigin_in_float32_under_vmap(float32):
    def solve(key):
        side = np.full(4, 5, np.float32)
        options = {"solver": "bipop-cma-es", "max_evals": 100_000, "target": 1e-4}
        return ej.minimize(rastrigin, -side, side, key=key, **options).fun

    assert np.all(jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), 6)) <= 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("lower", "upper", "minimum"),
    [([3, -5, -5], [3, 5, 5], 4), (3, 3, 12), (2, 5, 3), (-np.inf, np.inf, 0), (0, np.inf, 0)],
)
def test_any_box(lower, upper, minimum):
    lower, upper, x0 = (np.full(N, side, float) for side in (lower, upper, 3))
    result = ej.minimize(sphere, lower, upper, x0=x0, solver="bipop-cma-es", max_evals=20_000)
    assert result.nfev == 20_000 and result.fun == pytest.approx(minimum, abs=1e-11)


def test_names_and_identities():
    before = {"class": "CMAES", "stall": None, "population": None, "sigma": 0.3}
    assert describe(ej.CMAES()) == before
    solvers = ["cma-es", "bipop-cma-es", ej.CMAES(restarts="IPOP", sigma=0.2)]
    assert list(read_solvers(solvers)) == ["cma-es", "bipop-cma-es", "ipop-cma-es(sigma=0.2)"]
    with pytest.raises(ValueError, match="Unknown restarts 9"):
        ej.CMAES(restarts=9)

"""evosax's algorithms as solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import esta_jax as ej
from esta_jax.studies.inputs import read_solvers

evosax = pytest.importorskip("evosax.algorithms")

LOWER, WIDTH = np.array([1000, -1e-3, 0, 2]), np.array([10, 2e-3, 1e6, 0])


def bowl(x):
    """Its sides differ a billionfold, one is fixed, and a tenth of it has no value."""
    shares = (x[:3] - LOWER[:3]) / WIDTH[:3]
    return jnp.where(shares[0] > 0.9, jnp.nan, jnp.sum((shares - np.array([0.3, 0.7, 0])) ** 2))


def solve(algorithm, **options):
    solver = ej.from_evosax(algorithm)
    return ej.minimize(bowl, LOWER, LOWER + WIDTH, solver=solver, max_evals=4001, **options)


@pytest.mark.parametrize("name", ["SNES", "DifferentialEvolution"])
def test_a_distribution_and_a_population_solve_in_any_box(name):
    result = solve(getattr(evosax, name), trials=3)
    assert np.all(result.fun < 1e-10) and np.all(result.nfev == 4001)


@pytest.mark.thorough
@pytest.mark.parametrize("name", evosax.algorithms)
def test_every_algorithm_runs(name):
    """4,000 uniform points reach about 0.003."""
    assert solve(evosax.algorithms[name]).fun < 0.02


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["CMA_ES", "DifferentialEvolution"])
def test_float32_an_open_side_starts_and_python(name):
    def fun(x):
        return ((x - 7) ** 2).sum()

    box = np.float32([0, -np.inf]), np.float32([np.inf, 5])
    options = {"solver": ej.from_evosax(getattr(evosax, name)), "starts": np.float32([[1, 1]])}
    for jit in (True, False):
        result = ej.minimize(fun, *box, max_evals=3000, jit=jit, **options)
        np.testing.assert_allclose(result.x, [7, 5], atol=0.02)


def test_settings_reach_the_algorithm():
    seen = []
    solver = ej.from_evosax(evosax.SNES, 200, std_init=0.01, optimizer=optax.sgd(0.0))

    def fun(points):
        seen.append(np.array(points))
        return points.sum(1)

    options = {"max_evals": 401, "jit": False, "vectorized": True}
    ej.minimize(fun, np.zeros(2), np.full(2, 400.0), x0=[100, 300], solver=solver, **options)
    assert [len(points) for points in seen] == [1, 200, 200]
    np.testing.assert_allclose(seen[2].mean(0), [100, 300], atol=0.3)
    np.testing.assert_allclose(seen[1].std(0), 1, rtol=0.2)


@pytest.mark.thorough
def test_a_folder_knows_the_algorithm_and_its_optimizer(tmp_path):
    def run(rate):
        solver = ej.from_evosax(evosax.SNES, optimizer=optax.sgd(rate))
        options = {"trials": 2, "max_evals": 100, "out": tmp_path, "progress": False}
        return ej.studies.compare([solver], "sphere", 2, **options).cells[0].finished

    assert run(1.0) == run(1.0)
    with pytest.raises(ValueError, match="SNES"):
        run(0.5)


def test_labels_name_the_algorithm_and_its_settings():
    solvers = [ej.from_evosax(evosax.PSO), ej.from_evosax(evosax.PSO, 30, inertia_coeff=0.5)]
    labels = ["evosax.PSO", "evosax.PSO(population=30, inertia_coeff=0.5)"]
    assert list(read_solvers(solvers)) == labels


def test_bad_settings_are_refused_at_once():
    with pytest.raises(TypeError, match="must be a class"):
        ej.from_evosax("PSO")
    with pytest.raises(ValueError, match="Did you mean 'inertia_coeff'"):
        ej.from_evosax(evosax.PSO, inertia=0.5)
    with pytest.raises(ValueError, match="even"):
        ej.from_evosax(evosax.Open_ES, population=7)
    with pytest.raises(TypeError, match="Give population"):
        ej.from_evosax(evosax.PSO, population_size=7)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda one: ej.from_evosax(evosax.PSO, inertia_coeff=one))(0.5)

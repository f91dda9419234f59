"""`minimize` with pytrees and `args`, and inside JAX's transformations."""

import collections
import dataclasses
import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import esta_jax as ej
from tests.landscapes import LOWER, TRIALS, UPPER, assert_solved, assert_status, bowl, solve

Walk = collections.namedtuple("Walk", "phase nit x")


@dataclasses.dataclass(frozen=True)
class RandomSearch(ej.Solver):
    """A user's own solver, and the cheapest one to compile."""

    def start(self, key, x, fx, task):
        return Walk(jnp.int32(0), jnp.int32(0), x)

    def phases(self, task):
        def ask(key, state, task):
            return ej.Ask(task.box.sample(key, (10,)))

        def tell(key, state, batch, task):
            return state._replace(nit=state.nit + 1, x=batch.best)

        return [ej.Phase(ask, tell)]


def distance(x, centre):
    return bowl(x - centre)


@pytest.mark.quick
def test_a_model_is_fitted_to_data_and_new_data_is_not_traced_again(compilations):
    @jax.jit
    @chex.assert_max_traces(n=1)
    def misfit(p, t, y, offset):
        return jnp.sum((p["a"] * (1 - jnp.exp(-p["rate"] * t)) + offset - y) ** 2)

    def fit(a, rate, offset):
        t = np.linspace(0, 50, 20)
        args = (t, a * (1 - np.exp(-rate * t)) + offset, offset)
        result = ej.minimize(misfit, {"a": 0, "rate": 0}, {"a": 1e3, "rate": 1}, args=args)
        chex.assert_trees_all_close(jax.device_get(result.x), {"a": a, "rate": rate}, rtol=1e-6)

    fit(240.0, 0.05, 0.0)
    assert compilations
    compilations.clear()
    fit(17.0, 0.3, 2.5)
    assert compilations == []


def test_scalar_bounds_spread_over_a_nested_float32_x0():
    goal = {"w": np.arange(6.0).reshape(2, 3) / 2, "rest": (np.array(-1.0), [np.array([2.0, -3])])}
    x0 = jax.tree.map(lambda leaf: np.zeros_like(leaf, np.float32), goal)

    def fun(x):
        return sum(jax.tree.leaves(jax.tree.map(distance, x, goal)))

    result = jax.device_get(ej.minimize(fun, -5, 5, x0=x0, trials=2, solver="esta"))
    chex.assert_tree_shape_prefix(result, (2,))
    second = jax.tree.map(lambda leaf: leaf[1], result.x)
    chex.assert_trees_all_equal_shapes_and_dtypes(second, x0)
    chex.assert_trees_all_close(second, goal, atol=1e-3)


@pytest.mark.quick
def test_inside_jit_it_runs_the_same_trials():
    def run(centre, key):
        return ej.minimize(
            distance, LOWER, UPPER, args=(centre,), key=key, trials=TRIALS, solver="esta", **limit
        )

    limit = {"max_evals": 400}
    inside, outside = jax.jit(run)(np.ones(3), jax.random.key(3)), solve("esta", key=3, **limit)
    # Normals are made in float32, which two programs may round differently.
    chex.assert_trees_all_close(jax.device_get(inside), outside, rtol=1e-4)


def test_inside_jit_with_nothing_traced():
    result = jax.jit(lambda: ej.minimize(bowl, LOWER, UPPER, solver=RandomSearch(), target=1))()
    assert_status(result, ej.Status.TARGET_REACHED)


@pytest.mark.thorough
def test_nested_vmaps_over_keys_starts_and_a_closure():
    def run(key, x0, centre):
        return ej.minimize(
            lambda x: distance(x, centre), LOWER, UPPER, x0=x0, key=key, trials=2, solver="esta"
        )

    keys, centres = jax.random.split(jax.random.key(0), 2), np.array([[1.0, 2, 3], [-3, 0, 2]])
    starts = np.array([[0.0, 0, 0], [0, 6, 0]])
    over_starts = jax.vmap(run, (None, 0, None))
    results = jax.device_get(jax.jit(jax.vmap(over_starts, (0, None, 0)))(keys, starts, centres))
    chex.assert_shape(results.x, (2, 2, 2, 3))
    inside, outside = (jax.tree.map(lambda leaf, i=i: leaf[:, i], results) for i in (0, 1))
    assert_solved(inside, ej.ESTA(), centres[:, None])
    assert_status(outside, ej.Status.INVALID_INPUT)


@pytest.mark.quick
@pytest.mark.parametrize("trials", [None, 2])
@pytest.mark.thorough
def test_inside_shard_map(trials):
    def run(centre):
        result = ej.minimize(distance, LOWER, UPPER, args=(centre[0],), trials=trials)
        return jax.tree.map(lambda leaf: leaf[None], result)

    mesh, rows = Mesh(np.array(jax.devices("cpu")), "rows"), PartitionSpec("rows")
    centres = np.array([[1.0, 2, 3], [-3, 0, 2]])
    result = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=rows, out_specs=rows))(centres)
    assert_solved(jax.device_get(result), ej.ESTA(), centres[:, None] if trials else centres)


def test_a_solver_of_your_own_without_a_rule_gets_the_default_budget():
    result = ej.minimize(bowl, LOWER, UPPER, solver=RandomSearch(), history=False)
    assert_status(result, ej.Status.MAX_EVALS)
    assert (result.nfev, result.history) == (10_000, None)
    assert result.fun < 0.5


@pytest.mark.thorough
def test_old_lambdas_and_their_programs_are_released():
    def call(shift, run):
        def fun(x):
            return (x - shift) ** 2

        run(lambda: ej.minimize(fun, -5, 5, solver=RandomSearch(), max_evals=5, history=False))
        return weakref.ref(fun)

    compiled = call(0, lambda solve: solve())
    # Tracing fills the same caches as running does, at a fraction of the cost.
    traced = [call(shift, jax.eval_shape) for shift in range(40)]
    gc.collect()
    assert compiled() is None
    assert traced[0]() is None


def test_the_history_is_the_best_value_within_each_budget():
    result = solve("esta")
    evals, fun = result.history.evals, result.history.fun
    assert evals.shape == fun.shape == (TRIALS, 512)
    assert np.all(np.diff(evals) >= 0)
    assert np.all(np.diff(fun) <= 0)
    np.testing.assert_array_equal([evals[:, -1], fun[:, -1]], [result.nfev, result.fun])
    assert len(np.unique(evals[0])) > 30
    for point in (0, 90, 130, 150):
        assert solve("esta", max_evals=evals[0, point]).fun[0] == fun[0, point]


def test_every_public_name_loads():
    assert all(getattr(ej, name) for name in ej.__all__)
    assert set(ej.__all__) <= set(dir(ej))
    with pytest.raises(AttributeError, match="maximize"):
        _ = ej.maximize

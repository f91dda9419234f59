"""The caller's JAX settings and devices: their code runs under them, and ours in spite of them."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import esta_jax as ej
from esta_jax.runners import chunks, solver_programs
from esta_jax.xla import compiling

DATA = np.linspace(0, 2, 8)


def misfit(x, data):
    return jnp.sum((x[0] - data) ** 2) + x[1] ** 2


def solve(data=DATA, fun=misfit, **options):
    return ej.minimize(fun, [-5, -5], 5, args=(data,), **{"solver": "esta", **options})


def assert_solved(result):
    np.testing.assert_allclose(result.best().x, [1, 0], atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("workers", [1, 2])
def test_the_scipy_front_calls_the_user_under_their_own_settings(float32, workers):
    def drawn(x):
        import jax

        return float(np.sum((x - np.asarray(jax.random.normal(jax.random.key(0), (2,)))) ** 2))

    modes = []
    found = ej.scipy.state_transition(
        drawn,
        [(-5, 5)] * 2,
        rng=0,
        maxfun=300,
        workers=workers,
        callback=lambda intermediate_result: modes.append(jax.config.jax_enable_x64),
    )
    assert found.x.dtype == np.float64 and found.fun == drawn(found.x) < 1e-12
    assert set(modes) == {False}


@pytest.mark.thorough
def test_worker_processes_get_the_callers_precision():
    assert "JAX_ENABLE_X64" not in os.environ

    def bits(x):
        import jax.numpy as jnp

        return jnp.finfo(jnp.asarray(x).dtype).bits

    assert ej.minimize(bits, [0, 0], 1, jit=False, workers=2, max_evals=2).fun == 64


@pytest.mark.quick
def test_strict_promotion_binds_the_users_code_and_not_ours():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert_solved(solve(trials=2))
        with pytest.raises(ValueError, match="rank_promotion"):
            solve(fun=lambda x, data: jnp.sum(x * data.reshape(4, 2)))


def sharded(kind):
    mesh = jax.make_mesh((2,), ("rows",), (kind,))
    return jax.device_put(DATA, NamedSharding(mesh, P("rows")))


@pytest.mark.quick
@pytest.mark.parametrize(
    "place",
    [
        pytest.param(lambda: jax.device_put(DATA, jax.devices()[1]), id="another device"),
        pytest.param(lambda: sharded(AxisType.Auto), id="sharded"),
        pytest.param(lambda: sharded(AxisType.Explicit), id="sharded by type"),
    ],
)
def test_an_array_in_args_may_live_anywhere(place, tmp_path):
    key = jax.device_put(jax.random.key(0), jax.devices()[0])
    assert_solved(solve(place(), trials=3, key=key, checkpoint=tmp_path / "run.npz"))


@pytest.mark.thorough
def test_a_mesh_of_the_users_and_our_devices_do_not_collide():
    data = sharded(AxisType.Explicit)
    assert_solved(solve(data, trials=3, devices=jax.devices()))
    with jax.set_mesh(data.sharding.mesh):
        assert_solved(solve(data, trials=3))
        assert_solved(solve(DATA, jit=False, fun=lambda x, data: np.sum((x - [1, 0]) ** 2)))


def product_precisions(fun, *args):
    text = jax.jit(fun).lower(*args).as_text()
    return {
        re.search(r"precision = \[(\w+)|$", line)[1]
        for line in text.splitlines()
        if "dot_general" in line
    }


@pytest.mark.quick
def test_products_keep_full_precision_unless_the_user_has_chosen(float32):
    def answer(matrix):
        found = ej.minimize(
            lambda x, a: jnp.sum((a @ x - 1) ** 2), [-5, -5], 5, args=(matrix,), solver="sta"
        )
        return jnp.sum(found.x)

    matrix = np.eye(2, dtype=np.float32)
    assert product_precisions(jax.value_and_grad(answer), matrix) == {"HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert "HIGH" in product_precisions(answer, matrix)


@pytest.mark.parametrize("way", ["devices", "default_device", "args"])
def test_a_cpu_on_a_gpu_machine_gets_the_cpus_plan(way, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cpu, built, build = jax.devices()[1], [], chunks.CompiledRunner
    monkeypatch.setattr(
        chunks, "CompiledRunner", lambda *args: built.append(build(*args)) or built[0]
    )
    with jax.default_device(cpu if way == "default_device" else None):
        data = jax.device_put(DATA, cpu) if way == "args" else DATA
        devices = [cpu] if way == "devices" else None
        solve(
            data, lambda x, d: misfit(x, d), solver="gwo", trials=200, max_evals=9, devices=devices
        )
    assert built[0].size <= 64 and built[0]._placement.device == cpu


def test_a_python_objectives_solver_stays_on_the_first_cpu(monkeypatch):
    homes, compile_one = set(), compiling.compile_one

    def spy(*args, **options):
        compiled = compile_one(*args, **options)
        homes.update(*(s.device_set for s in jax.tree.leaves(compiled.output_shardings)))
        return compiled

    monkeypatch.setenv("ESTA_JAX_CACHE", "off")
    for module in (compiling, solver_programs):
        monkeypatch.setattr(module, "compile_one", spy)
    with jax.default_device(jax.devices()[1]):
        ej.minimize(np.sum, np.zeros(11), 1, solver="gwo", jit=False, max_evals=9)
    assert homes == {jax.devices()[0]}


@pytest.mark.quick
@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="an older JAX may refuse explicit axes")
def test_sharded_args_serve_inside_jit_with_their_derivative():
    def location(data):
        return solve(data).x[0]

    mean, slopes = jax.jit(jax.value_and_grad(location))(sharded(AxisType.Explicit))
    assert mean == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(slopes, 1 / len(DATA))


def test_a_sharded_box_is_refused_with_a_remedy_that_works():
    def search(centre):
        return ej.minimize(lambda x: jnp.sum(x**2), centre - 9, centre + 9, solver="esta").x

    with pytest.raises(ValueError, match=r"AxisType\.Auto"):
        jax.jit(search)(sharded(AxisType.Explicit))
    np.testing.assert_allclose(jax.jit(search)(sharded(AxisType.Auto)), 0, atol=1e-5)


@pytest.mark.thorough
def test_a_fit_of_data_sharded_by_type_inside_jit_is_refused_with_the_remedy():
    def fit(t):
        return ej.curve_fit(lambda t, p: p[0] * t + p[1], t, 2 * t + 1, [-9, -9], 9, solver="esta")

    with pytest.raises(ValueError, match=r"AxisType\.Auto"):
        jax.jit(fit)(sharded(AxisType.Explicit))


def test_devices_under_a_mesh_of_the_users_are_refused_with_the_remedy():
    mesh = jax.make_mesh((2,), ("rows",))
    with jax.set_mesh(mesh), pytest.raises(ValueError, match=r"set_mesh.*outside that block"):
        solve(trials=2, devices=jax.devices())


def test_a_python_objectives_result_leaves_the_default_device_alone():
    first, default = jax.devices()[:2]
    with jax.default_device(default):
        before = set(map(id, kept := jax.live_arrays()))
        result = solve(fun=lambda x, data: np.sum((x - [1, 0]) ** 2), jit=False, trials=2)
        best, total = result.best(), result.fun.sum()
        new = [array for array in jax.live_arrays() if id(array) not in before]
    assert {device for array in new for device in array.devices()} == {first}, kept
    assert_solved(best)
    assert total < 1e-9


@pytest.mark.thorough
def test_worker_processes_get_the_callers_platforms_and_default_device():
    def settings(x):
        import jax

        return float(jax.config.jax_platforms == jax.config.jax_default_device == "cpu")

    before = jax.config.jax_platforms
    jax.config.update("jax_platforms", "cpu")
    try:
        with jax.default_device(jax.devices("cpu")[1]):
            assert ej.minimize(settings, [0, 0], 1, jit=False, workers=2, max_evals=2).fun == 1
    finally:
        jax.config.update("jax_platforms", before)

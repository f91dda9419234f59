"""Files that the two releases wrote. Their default solvers have since been replaced."""

import functools
import json
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from benchmarks.problems.textbook import himmelblau
from esta_jax.cli import main
from esta_jax.storage.identity import describe
from tests.api.test_ask_tell import assert_same
from tests.runners.test_long_runs import STORED, solve, valley


def copied(name, folder, version=1):
    return shutil.copy(STORED / f"checkpoint_format_{version}_{name}.npz", folder)


def bowl_with_noise(x, key):
    return ((x - 1) ** 2).sum() + 0.1 * jax.random.normal(key)


def fit(xp, **options):
    times, heights = np.array([1.0, 2, 4, 8, 16]), np.array([44.1, 78.6, 133, 191.2, 230.5])
    return ej.curve_fit(
        lambda t, p: p[0] * (1 - xp.exp(-p[1] * t)), times, heights, [0, 0], [1e3, 1], **options
    )


BALL = ej.Constraint(lambda x: x @ x, upper=2)
auto = functools.partial(solve, solver="auto", trials=None)
# The calls that wrote the files of format 2, and the budgets at which they were stopped.
CALLS = {
    "auto": (functools.partial(auto, trials=3), 900),
    "esta": (solve, 900),
    "cmaes": (functools.partial(auto, solver="cma-es"), 400),
    "constrained_esta": (functools.partial(auto, solver="esta", constraints=BALL), 900),
    "constrained_auto": (functools.partial(auto, constraints=BALL), 900),
    "outside": (functools.partial(auto, jit=False), 400),
    "outside_esta": (functools.partial(auto, solver="esta", jit=False), 400),
    "integer": (functools.partial(auto, integrality=[True, False, False]), 900),
    "minima": (functools.partial(auto, himmelblau, (-5, -5), minima=6), 1800),
    "stochastic": (functools.partial(auto, bowl_with_noise, stochastic=True), 3000),
    "fit": (functools.partial(fit, jnp), 300),
    "fit_outside": (functools.partial(fit, np, jit=False), 120),
}
FINISHED = {"finished": auto, "constrained_finished": CALLS["constrained_auto"][0]} | {
    f"{name}_finished": CALLS[name][0] for name in ("outside", "minima", "stochastic", "fit")
}


def stored_result(name):
    return ej.Result.load(STORED / f"checkpoint_format_2_{name}_result.npz")


def quickly(names, *quick):
    return [pytest.param(n, marks=() if n in quick else pytest.mark.thorough) for n in names]


@pytest.mark.parametrize("name", quickly(FINISHED, "finished", "outside_finished"))
def test_a_finished_run_of_format_2_returns_its_result(name, tmp_path):
    stored, path = stored_result(name), copied(name, tmp_path, 2)
    for _ in range(2):  # The second time, the file is of today's format.
        result = FINISHED[name](checkpoint=path)
        for field in ("x", "fun", "status", "nit", "nfev", "ngev", "hits", "history", "minima"):
            chex.assert_trees_all_close(*(getattr(r, field) for r in (result, stored)), rtol=1e-12)
        chex.assert_trees_all_close(result.fun_stderr, stored.fun_stderr, rtol=1e-12)


@pytest.mark.parametrize("name", quickly(CALLS, "auto", "esta", "outside"))
def test_a_stopped_run_of_format_2_keeps_its_record_and_goes_on(name, tmp_path):
    call, stored, path = CALLS[name][0], stored_result(name), copied(name, tmp_path, 2)
    with np.load(path) as file:
        paid, lowest = file["trial.nfev"], file["trial.fun"]
    same = call(checkpoint=path, max_evals=CALLS[name][1])
    assert np.all(same.nfev >= paid)
    if "esta" in name or name == "cmaes":  # A published solver keeps its state.
        np.testing.assert_allclose(same.fun, stored.fun, 1e-6)
    elif name in ("auto", "outside", "integer", "minima"):
        assert np.all(same.fun <= lowest)
    last, whole = call(checkpoint=path), call()
    assert np.all(last.success == whole.success) and np.all(last.nfev > stored.nfev)
    np.testing.assert_allclose(last.x if name != "minima" else last.minima.fun,
                               whole.x if name != "minima" else whole.minima.fun,
                               atol=0.2 if name == "stochastic" else 1e-4)  # fmt: skip


def test_a_finished_run_returns_its_stored_result(tmp_path):
    stored = ej.Result.load(STORED / "checkpoint_format_1_finished_result.npz")
    path = copied("finished", tmp_path)
    for _ in range(2):
        result = solve(solver="auto", trials=None, checkpoint=path)
        assert result.grad_norm == pytest.approx(stored.grad_norm, abs=1e-10)
        assert_same(result.replace(grad_norm=stored.grad_norm), stored)


@pytest.mark.parametrize("name", ["auto", "constrained_auto"])
@pytest.mark.thorough
def test_the_new_search_goes_on_from_the_best_point(name, tmp_path):
    path, options = copied(name, tmp_path), {}
    if name == "constrained_auto":
        options = {"constraints": ej.Constraint(lambda x: x @ x, upper=2), "trials": None}
    with np.load(path) as file:
        nit, nfev, fun = (file[f"trial.{field}"] for field in ("state.nit", "nfev", "fun"))
    first = solve(solver="auto", checkpoint=path, max_evals=400, **options)
    assert np.all(first.nit >= nit) and np.all(first.nfev > nfev) and np.all(first.fun <= fun)
    last = solve(solver="auto", checkpoint=path, **options)
    assert np.all(last.success) and np.all(last.nit > first.nit)
    np.testing.assert_allclose(last.fun, solve(solver="auto", **options).fun, 1e-6, 1e-12)


@pytest.mark.parametrize(
    ("version", "name", "options"),
    [
        *((1, name, {}) for name in ("waiting", "sweeping", "rotating")),
        *((2, name, {}) for name in ("waiting", "owed")),
        (2, "waiting_esta", {"solver": "esta"}),
        pytest.param(2, "waiting_constrained", {"constraints": BALL}, marks=pytest.mark.thorough),
    ],
)
def test_no_measurement_under_way_is_lost(version, name, options, tmp_path):
    path = copied(name, tmp_path, version)
    points = np.load(STORED / f"checkpoint_format_{version}_{name}_points.npy")
    with np.load(path) as file:
        paid = file["trial.nfev"][0] + len(file["journal"])

    def opened():
        return ej.AskTell((-5, -5, -5), 5, checkpoint=path, **options)

    search = opened()
    assert search.result().nfev == paid
    if version == 2:
        assert search.result().fun == stored_result(name).fun
    if name in ("owed", "waiting_esta"):  # These files hold the points, or the means to draw them.
        np.testing.assert_allclose(search.ask(), points, atol=1e-5)
        points = search.ask()
    search.tell(points[0], valley(points[0]))
    search = opened()
    search.tell(points[1:], [-1.0] + [valley(x) for x in points[2:]])
    result = opened().result()
    assert result.nfev == paid + len(points) and len(search.ask()) > 0
    if "constraints" not in options:
        assert result.fun == -1
        np.testing.assert_array_equal(result.x, points[1])
    with pytest.raises(ValueError, match="does not wait"):
        search.tell([6.0, 0, 0], 0.0)


CURVES = """
import jax.numpy as jnp, numpy as np
def compiled(x, p): return p["a"] * (1 - jnp.exp(-p["rate"] * x))
def plain(x, p): return float(p["a"]) * (1 - np.exp(-float(p["rate"]) * x))
"""


@pytest.mark.thorough
@pytest.mark.parametrize("curve", ["compiled", "plain"])
def test_the_fit_command_goes_on(curve, tmp_path, capsys):
    (tmp_path / "model.py").write_text(CURVES)
    (tmp_path / "data.csv").write_text("x,y\n1,44.1\n2,78.6\n4,133\n8,191.2\n16,230.5\n")
    files = [f"{tmp_path}/model.py:{curve}", f"{tmp_path}/data.csv"]
    options = [
        "--param",
        "a=0:1e3",
        "--param",
        "rate=0:1",
        "--trials",
        "2",
        "--json",
        "--checkpoint",
    ]
    main(["fit", *files, *options, copied(f"fit_{curve}", tmp_path)])
    report = json.loads(capsys.readouterr().out)
    assert report["success"]
    assert report["parameters"] == pytest.approx({"a": 240.04099, "rate": 0.20037188})
    assert report["standard_errors"] == pytest.approx({"a": 0.8881871, "rate": 0.001776193})


def test_a_missing_patience_means_1():
    assert describe(ej.Auto()) == {"class": "Auto", "tol": 1e-10}
    assert describe(ej.Auto(patience=2))["patience"] == 2
